"""Usage: DATABASE_URL=... python -m pgscheduler worker tasks:app"""

import time

from pgscheduler import App, DoNotRetry, current_job

app = App()


@app.task(queue="welcome")
def send_welcome(email: str) -> dict[str, str]:
    if "@" not in email:
        raise DoNotRetry("not an email address")
    for step in range(4):
        current_job().progress(step / 4)
        time.sleep(0.2)
    return {"sent_to": email}
