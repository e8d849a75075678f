"""Steps as data, and their text: `7 a alice cancel(id='#3')` is step 7, in session a, as role alice.

`'#3'` is the job that step 3 made, and `'#3.1'` its second. Numbers stay when steps are taken out.
"""

import ast
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    number: int
    session: str
    role: str
    call: str
    args: dict

    def __str__(self):
        args = ", ".join(f"{name}={value!r}" for name, value in self.args.items())
        return f"{self.number} {self.session} {self.role} {self.call}({args})"


def parse(text):
    steps = []
    for line in map(str.strip, text.splitlines()):
        if line and not line.startswith("--"):
            number, session, role, source = line.split(maxsplit=3)
            call = ast.parse(source, mode="eval").body
            args = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
            steps.append(Step(int(number), session, role, call.func.id, args))
    return steps


def show(steps):
    return "\n".join(map(str, steps))
