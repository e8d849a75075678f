"""Usage: DATABASE_URL=... python producer.py ann@example.com"""

import os
import sys

import psycopg
from tasks import send_welcome

with psycopg.connect(os.environ.get("DATABASE_URL", "")) as connection:
    connection.execute("CREATE TABLE IF NOT EXISTS signups (email text PRIMARY KEY)")
    for email in sys.argv[1:]:
        # One transaction: the signup and its job are both stored, or neither is.
        send_welcome.using(connection).enqueue(email)
        connection.execute("INSERT INTO signups VALUES (%s)", [email])
        connection.commit()
