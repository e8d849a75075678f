-- Rollups for queue_stats. src/hints/stats/figures.rs says what "figures" holds. Period 0 is all time.
CREATE TABLE scheduler._stat (
    queue_id bigint,
    period bigint,
    starts_at timestamptz,
    kept_until timestamptz NOT NULL,
    started bigint NOT NULL,
    completed bigint NOT NULL,
    failed bigint NOT NULL,
    dead bigint NOT NULL,
    wait_median bigint,
    wait_p95 bigint,
    run_median bigint,
    run_p95 bigint,
    figures bigint[] NOT NULL,
    PRIMARY KEY (queue_id, period, starts_at)
) USING heap WITH (fillfactor = 70);

CREATE TABLE scheduler._stat_spill (
    queue_id bigint,
    id bigint,
    at timestamptz NOT NULL,
    figures bigint[] NOT NULL,
    PRIMARY KEY (queue_id, id)
) USING heap WITH (vacuum_truncate = false);

CREATE FUNCTION scheduler._histograms(figures bigint[])
RETURNS TABLE (measure text, up_to bigint, attempts bigint, total bigint)
IMMUTABLE ROWS 52 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_histograms';

CREATE VIEW scheduler._watched_queue AS
SELECT id, name FROM scheduler._queue
WHERE (SELECT is_monitor FROM scheduler._caller) OR id IN (SELECT id FROM scheduler._rights WHERE rights <> 0);

CREATE VIEW scheduler.queue_stats WITH (security_barrier) AS
SELECT q.name AS queue, period * interval '1 microsecond' AS period, starts_at, started, completed, failed, dead,
       wait_median * interval '1 microsecond' AS wait_median, wait_p95 * interval '1 microsecond' AS wait_p95,
       run_median * interval '1 microsecond' AS run_median, run_p95 * interval '1 microsecond' AS run_p95
FROM scheduler._stat s JOIN scheduler._watched_queue q ON q.id = s.queue_id
WHERE period > 0 AND kept_until > (SELECT scheduler._now());
COMMENT ON VIEW scheduler.queue_stats IS 'Counts, waiting time and run time of each queue, by the minute, 15 minutes and 6 hours.';

CREATE VIEW scheduler.queue_histograms WITH (security_barrier) AS
SELECT q.name AS queue, h.measure, coalesce(h.up_to::float8 / 1000000, 'Infinity') AS up_to_seconds, h.attempts,
       h.total::float8 / 1000000 AS total_seconds
FROM scheduler._watched_queue q LEFT JOIN scheduler._stat s ON s.queue_id = q.id AND s.period = 0,
     scheduler._histograms(coalesce(s.figures, '{}')) h;
COMMENT ON VIEW scheduler.queue_histograms IS 'How many of a queue''s attempts have waited, or run, for at most so long.';
