"""Carries the W3C trace context in a job's metadata, if OpenTelemetry is installed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .errors import Snooze

if TYPE_CHECKING:
    from .job import Job

try:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
except ImportError:
    IS_INSTALLED = False
else:
    IS_INSTALLED = True

KEYS = "traceparent", "tracestate"
NO_SPAN = contextlib.nullcontext()


def traced(job: dict[str, Any]) -> dict[str, Any]:
    """Adds the current context, unless the job names its own."""
    metadata = job.get("metadata") or {}
    if IS_INSTALLED and "traceparent" not in metadata:
        carrier: dict[str, str] = {}
        TraceContextTextMapPropagator().inject(carrier)
        if carrier:
            job["metadata"] = {**metadata, **carrier}
    return job


def span(job: Job) -> contextlib.AbstractContextManager[None]:
    if IS_INSTALLED and (
        ("traceparent" in (job._raw_metadata or "") and "traceparent" in job.metadata)
        or not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider)
    ):
        return _span(job)
    return NO_SPAN


@contextlib.contextmanager
def _span(job: Job) -> Iterator[None]:
    carrier = {key: value for key in KEYS if isinstance(value := job.metadata.get(key), str)}
    with trace.get_tracer("pgscheduler").start_as_current_span(
        f"process {job.queue}",
        TraceContextTextMapPropagator().extract(carrier),
        trace.SpanKind.CONSUMER,
        {
            "messaging.system": "pg_scheduler",
            "messaging.operation.type": "process",
            "messaging.destination.name": job.queue,
            "messaging.message.id": str(job.id),
        },
        record_exception=False,
        set_status_on_exception=False,
    ) as current:
        try:
            yield
        except Exception as error:
            if not isinstance(error, Snooze):
                current.record_exception(error)
                current.set_status(trace.StatusCode.ERROR, type(error).__name__)
            raise
