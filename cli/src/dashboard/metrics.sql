-- The samples of /metrics. "labels" has names and values in turn. Only a histogram's samples have a suffix.
WITH plain (metric, help, labels, value) AS (
    SELECT m.* FROM scheduler.queues q, LATERAL (
        SELECT 'jobs', 'Jobs by state.', ARRAY['queue', q.name, 'state', state], jobs::numeric
        FROM unnest('{scheduled,blocked,ready,running,dead}'::text[], ARRAY[scheduled, blocked, ready, running, dead]) s (state, jobs)
        UNION ALL
        SELECT metric, help, ARRAY['queue', q.name], value FROM (VALUES
            ('queue_paused', 'Whether the queue is paused.', paused::int::numeric),
            ('oldest_ready_age_seconds', 'How long the oldest ready job has waited.', coalesce(extract(epoch FROM oldest_ready_age), 0)),
            ('jobs_completed_total', 'Jobs completed.', completed_total),
            ('attempts_failed_total', 'Attempts that failed.', failed_total)
        ) v (metric, help, value)
    ) m
    UNION ALL
    SELECT metric, help, ARRAY['schedule', s.name], value FROM scheduler.schedules s, LATERAL (VALUES
        ('schedule_runs_total', 'Runs enqueued.', runs::numeric),
        ('schedule_succeeded_total', 'Runs that completed.', succeeded),
        ('schedule_failed_total', 'Runs that became dead letters.', failed),
        ('schedule_missed_total', 'Fires dropped for being late.', missed),
        ('schedule_skipped_total', 'Fires dropped because an earlier run had not finished.', skipped),
        ('schedule_overdue', 'Whether no run has succeeded within expect_success_every.', (@is_overdue)::int),
        ('schedule_last_success_timestamp_seconds', 'When a run last completed.', extract(epoch FROM last_success_at)),
        ('schedule_next_run_timestamp_seconds', 'When it fires next.', extract(epoch FROM next_run_at))
    ) v (metric, help, value)
    UNION ALL
    SELECT 'stream_lag', 'Events after the saved position.', ARRAY['topic', topic, 'consumer', consumer], lag
    FROM scheduler.stream_consumers
    UNION ALL
    SELECT 'health', '0 is ok, 1 a warning and 2 an error.', ARRAY['check', name], array_position('{ok,warning,error}', status) - 1
    FROM scheduler.health()
),
sample AS (
    SELECT *, '' AS suffix, 0::float8 AS bound FROM plain WHERE value IS NOT NULL
    UNION ALL
    SELECT measure || '_seconds',
           CASE measure WHEN 'wait' THEN 'From falling due to the start of an attempt.'
                        ELSE 'From the start of an attempt to its ack or failure.' END,
           ARRAY['queue', queue] || more_labels, value, suffix, up_to_seconds
    FROM scheduler.queue_histograms, LATERAL (VALUES
        ('_bucket', ARRAY['le', replace(up_to_seconds::text, 'Infinity', '+Inf')], attempts::numeric),
        ('_count', NULL, attempts),
        ('_sum', NULL, total_seconds::numeric)
    ) v (suffix, more_labels, value)
    WHERE suffix = '_bucket' OR up_to_seconds = 'Infinity'
)
SELECT json_agg(
    json_build_object('metric', metric, 'suffix', suffix, 'help', help, 'labels', labels, 'value', trim_scale(value)::text)
    ORDER BY metric, labels[2], suffix, bound
)::text FROM sample
