//! `/metrics` for Prometheus, and `/healthz` for probes.

use super::State;
use crate::database::Problem;
use axum::http::{StatusCode, header::CONTENT_TYPE};
use axum::response::IntoResponse;
use std::fmt::Write;

/// Each row is a sample: name, help, label names and values in turn, and value.
const SAMPLES: &str = "
    SELECT * FROM (
        SELECT m.* FROM scheduler.queues q, LATERAL (
            SELECT 'jobs', 'Jobs by state.', ARRAY['queue', q.name, 'state', state], jobs::float8
            FROM unnest('{scheduled,blocked,ready,running,dead}'::text[], ARRAY[scheduled, blocked, ready, running, dead]) s (state, jobs)
            UNION ALL
            SELECT metric, help, ARRAY['queue', q.name], value FROM (VALUES
                ('queue_paused', 'Whether the queue is paused.', paused::int::float8),
                ('oldest_ready_age_seconds', 'How long the oldest ready job has waited.', coalesce(extract(epoch FROM oldest_ready_age), 0)),
                ('jobs_completed_total', 'Jobs completed.', completed_total),
                ('attempts_failed_total', 'Attempts that failed.', failed_total)
            ) v (metric, help, value)
        ) m (metric, help, labels, value)
        UNION ALL
        SELECT metric, help, ARRAY['schedule', s.name], value FROM scheduler.schedules s, LATERAL (VALUES
            ('schedule_runs_total', 'Runs enqueued.', runs::float8),
            ('schedule_succeeded_total', 'Runs that completed.', succeeded),
            ('schedule_failed_total', 'Runs that became dead letters.', failed),
            ('schedule_missed_total', 'Fires dropped for being late.', missed),
            ('schedule_last_success_timestamp_seconds', 'When a run last completed.', extract(epoch FROM last_success_at))
        ) v (metric, help, value)
        UNION ALL
        SELECT 'stream_lag', 'Events after the saved position.', ARRAY['topic', topic, 'consumer', consumer], lag
        FROM scheduler.stream_consumers
        UNION ALL
        SELECT 'health', '0 is ok, 1 a warning and 2 an error.', ARRAY['check', name],
               array_position('{ok,warning,error}', status) - 1
        FROM scheduler.health()
    ) samples WHERE value IS NOT NULL ORDER BY metric";

fn label(pair: &[String]) -> String {
    format!("{}=\"{}\"", pair[0], pair[1].replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

pub(super) async fn metrics(shared: State) -> Result<impl IntoResponse, Problem> {
    let (mut page, mut last_name) = (String::new(), String::new());
    for row in shared.database.query(SAMPLES, &[]).await? {
        let name = format!("pg_scheduler_{}", row.try_get::<_, &str>(0)?);
        if name != last_name {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            let _ = writeln!(page, "# HELP {name} {}\n# TYPE {name} {kind}", row.try_get::<_, &str>(1)?);
        }
        let labels: Vec<_> = row.try_get::<_, Vec<String>>(2)?.chunks_exact(2).map(label).collect();
        let _ = writeln!(page, "{name}{{{}}} {}", labels.join(","), row.try_get::<_, f64>(3)?);
        last_name = name;
    }
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], page))
}

/// Says only whether the database and the extension answer, because it asks for no password.
pub(super) async fn healthz(shared: State) -> impl IntoResponse {
    match shared.database.check().await {
        Ok(()) => (StatusCode::OK, "ok\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "the database does not answer\n"),
    }
}
