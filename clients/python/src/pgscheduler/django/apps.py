from django.apps import AppConfig


class SchedulerConfig(AppConfig):
    name = "pgscheduler.django"
    label = "pgscheduler"
    verbose_name = "pg_scheduler"
