"""Run by Django's test runner, from ../../test_python_django.py."""

from datetime import timedelta

from django.db import connection, transaction
from django.test import TestCase, override_settings
from django.utils import timezone
from pgscheduler.django.framework import exceptions, signals, task_backends
from pgscheduler.testing import Sandbox

from shop.tasks import add, fail, greet, write


def drain(backend="default", **options):
    return Sandbox(task_backends[backend].app, connection).drain(raise_errors=False, **options)


class BackendTests(TestCase):
    def test_a_result_follows_its_job_and_signals_are_sent(self):
        seen = []

        def receive(task_result, **_):
            seen.append(task_result.status)

        for signal in signals.task_enqueued, signals.task_started, signals.task_finished:
            signal.connect(receive)
        result = add.using(priority=7).enqueue(1, 2, 3, 4, tip=5)
        assert Sandbox(task_backends["default"].app, connection).assert_enqueued(add, a=1, tip=5).priority == 7
        found = add.get_result(result.id)
        assert (found.status, found.args, found.kwargs, found.attempts) == ("READY", [1, 2, 3, 4], {"tip": 5}, 0)
        assert found.task == result.task
        drain()
        result.refresh()
        assert (result.return_value, result.attempts, seen) == (15, 1, ["READY", "RUNNING", "SUCCESSFUL"])
        assert result.enqueued_at <= result.started_at <= result.finished_at

    def test_a_rollback_takes_the_task_back(self):
        with transaction.atomic():
            result = add.enqueue(1)
            transaction.set_rollback(True)
        for id in result.id, "nonsense", "9" * 30:
            with self.assertRaises(exceptions.TaskResultDoesNotExist):
                add.get_result(id)

    def test_an_exception_is_final_and_keeps_its_class(self):
        result = fail.enqueue()
        drain()
        result.refresh()
        [error] = result.errors
        assert (result.status, error.exception_class, result.attempts) == ("FAILED", KeyError, 1)
        assert error.traceback.startswith("Traceback") and "out of stock" in error.traceback

    def test_a_task_waits_for_run_after_and_can_be_cancelled(self):
        tomorrow = timezone.now() + timedelta(days=1)
        result = add.using(run_after=tomorrow).enqueue(1)
        assert (drain(), add.get_result(result.id).task.run_after) == ([], tomorrow)
        task_backends["default"].app.cancel(int(result.id))
        result.refresh()
        assert (result.status, result.errors[0].traceback) == ("FAILED", "the job was cancelled")

    def test_max_attempts_turns_retries_on(self):
        results = [write.enqueue(fails) for fails in (1, 2)]
        drain("atomic", skip_delays=True)
        found = [write.get_result(result.id) for result in results]
        assert [(one.status, one.attempts, len(one.errors)) for one in found] == [
            ("SUCCESSFUL", 2, 1),
            ("FAILED", 2, 2),
        ]

    def test_only_a_task_can_be_named(self):
        for path in "os.getcwd", "shop.tasks.connection", "shop.missing.task", "django.__main__.x", "", 5:
            task_backends["default"].app.enqueue("default", metadata={"task": path})
        assert [type(run.error) for run in drain()] == [LookupError] * 6

    async def test_the_asynchronous_calls(self):
        result = await greet.aenqueue("ann")
        assert (await greet.aget_result(result.id)).args == ["ann"]

    def test_the_settings_are_checked(self):
        backend = {"BACKEND": "pgscheduler.django.backend.Backend", "OPTIONS": {"DATABASE": "none", "atomic": 1}}
        with override_settings(TASKS={"default": backend}):
            assert [error.id for error in task_backends["default"].check()] == [
                "pgscheduler.E001",
                "pgscheduler.E002",
            ]
