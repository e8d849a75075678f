// W3C trace context in a job's metadata, if the application has OpenTelemetry.
/** @import { Job } from "./api.js" */
import { createRequire } from "node:module";
import { asError } from "./errors.js";

/** @returns {typeof import("@opentelemetry/api") | undefined} */
function load() {
  try {
    return createRequire(import.meta.url)("@opentelemetry/api");
  } catch {
    return undefined;
  }
}

const otel = load();
const TRACEPARENT = /^[\da-f]{2}-([\da-f]{32})-([\da-f]{16})-([\da-f]{2})/;

/** Written here and not by the application's propagator, which may use another format or add baggage. */
export function traceContext() {
  const span = otel?.trace.getSpanContext(otel.context.active());
  if (!span || !otel?.isSpanContextValid(span)) return undefined;
  const traceparent = `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}`;
  return { traceparent, tracestate: span.traceState?.serialize() || undefined };
}

/**
 * Runs a handler in a span whose parent is the one that enqueued the job.
 * @param {Job} job
 * @param {() => unknown} run
 * @param {(error: unknown) => boolean} isFailure
 */
export function traced(job, run, isFailure) {
  const { traceparent, tracestate } = job.metadata ?? {};
  const match = typeof traceparent === "string" && TRACEPARENT.exec(traceparent);
  if (!otel || !match) return run();
  const parent = otel.trace.setSpanContext(otel.ROOT_CONTEXT, {
    traceId: match[1],
    spanId: match[2],
    traceFlags: parseInt(match[3], 16),
    traceState: typeof tracestate === "string" ? otel.createTraceState(tracestate) : undefined,
    isRemote: true,
  });
  const attributes = {
    "messaging.system": "pg_scheduler",
    "messaging.destination.name": job.queue,
    "messaging.message.id": job.id,
  };
  const options = { kind: otel.SpanKind.CONSUMER, attributes };
  return otel.trace.getTracer("pg-scheduler").startActiveSpan(`process ${job.queue}`, options, parent, async (span) => {
    try {
      return await run();
    } catch (error) {
      if (isFailure(error)) {
        span.recordException(asError(error));
        span.setStatus({ code: otel.SpanStatusCode.ERROR });
      }
      throw error;
    } finally {
      span.end();
    }
  });
}

/**
 * Keeps long-lived work out of the trace that happened to start it.
 * @template T
 * @param {() => T} run
 */
export const untraced = (run) => (otel ? otel.context.with(otel.ROOT_CONTEXT, run) : run());
