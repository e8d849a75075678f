import os
from importlib.util import find_spec

from psycopg.conninfo import conninfo_to_dict

address = conninfo_to_dict(os.environ["DATABASE_URL"])
FRAMEWORK = "django.tasks" if find_spec("django.tasks") else "django_tasks"
SECRET_KEY = "only for tests"
USE_TZ = True
INSTALLED_APPS = ["pgscheduler.django", "shop"] + ["django_tasks"] * (FRAMEWORK == "django_tasks")
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": address["dbname"],
        **{name.upper(): address[name] for name in ("user", "host", "port")},
    }
}
BACKEND = "pgscheduler.django.backend.Backend"
TASKS = {
    "default": {"BACKEND": BACKEND, "QUEUES": ["default", "alone"]},
    "atomic": {"BACKEND": BACKEND, "QUEUES": ["atomic"], "OPTIONS": {"ATOMIC": True, "max_attempts": 2}},
}
