from django.db import connection
from pgscheduler.django.framework import base


@base.task
def add(a, /, b=0, *more, **named):
    return a + b + sum(more) + sum(named.values())


@base.task(queue_name="alone")
async def greet(name):
    return f"hello {name}"


@base.task
def fail():
    raise KeyError("out of stock")


@base.task(backend="atomic", queue_name="atomic", takes_context=True)
def write(context, fails):
    with connection.cursor() as cursor:
        cursor.execute("INSERT INTO effects VALUES (%s)", [context.attempt])
    if context.attempt <= fails:
        raise ValueError("not yet")
    return context.task_result.id
