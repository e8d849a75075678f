"""Usage: DATABASE_URL=... python producer.py ann@example.com"""

import os
import sys

import psycopg
from psycopg.types.json import Jsonb

with psycopg.connect(os.environ.get("DATABASE_URL", "")) as connection:
    connection.execute("CREATE TABLE IF NOT EXISTS signups (email text PRIMARY KEY)")
    for email in sys.argv[1:]:
        # One transaction: the signup and its job are both stored, or neither is.
        connection.execute("SELECT scheduler.enqueue('welcome', %s)", [Jsonb({"email": email})])
        connection.execute("INSERT INTO signups VALUES (%s)", [email])
        connection.commit()
