CREATE FUNCTION scheduler._worker_status(
    OUT has_launcher boolean, OUT has_ticker boolean, OUT last_pass_at timestamptz, OUT executors integer,
    OUT max_executors integer, OUT waiting_queues integer, OUT is_short_of_slots boolean
) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_worker_status';

CREATE FUNCTION scheduler._library_version() RETURNS text
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_library_version';

CREATE FUNCTION scheduler._duties()
RETURNS TABLE (name text, place integer, succeeded_at timestamptz, due_since timestamptz)
ROWS 20 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_duties';

CREATE FUNCTION scheduler._troubles() RETURNS TABLE (duty text, is_grave boolean, since timestamptz, detail text)
ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_troubles';

-- Runs with the caller's rights, so it names only what the caller may see.
CREATE FUNCTION scheduler.health() RETURNS TABLE (name text, status text, detail text)
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
WITH pool AS (
    SELECT *, scheduler._now() AS now, pg_is_in_recovery() AS is_standby,
           current_setting('pg_scheduler.enabled')::boolean AS is_enabled
    FROM scheduler._worker_status(), LATERAL (
        SELECT extversion, (SELECT datistemplate FROM pg_database WHERE datname = current_database()) AS is_template,
               EXISTS (SELECT FROM pg_locks l JOIN pg_database d ON d.oid = l.database AND d.datname = current_database()
                       WHERE l.locktype = 'advisory' AND l.objsubid = 23555 AND l.mode = 'RowExclusiveLock') AS is_restoring,
               EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = 'scheduler._job'::regclass) AS is_subscriber
        FROM pg_extension WHERE extname = 'pg_scheduler'
    ) here
),
stuck AS (
    SELECT array_agg(subject || ': ' || detail ORDER BY subject) FILTER (WHERE invariant = 'blocked_job') AS jobs,
           array_agg(subject ORDER BY subject) FILTER (WHERE invariant = 'unplanned_schedule') AS schedules
    FROM scheduler.stuck_work
),
duty AS (
    SELECT 'duty_' || name AS name, 100 + 10 * max(place) AS place, min(due_since) AS due_since,
           coalesce('last succeeded at ' || max(succeeded_at), 'has not run since the server started') AS record
    FROM scheduler._duties() GROUP BY name
),
trouble AS (
    SELECT 'duty_' || duty AS name, bool_or(is_grave) AS is_grave,
           array_agg(detail ORDER BY is_grave DESC, since) AS details
    FROM scheduler._troubles() GROUP BY duty
),
schedule AS (
    SELECT count(*) FILTER (WHERE next_run_at < now - interval '5 seconds') AS late,
           max(now - next_run_at) AS lateness,
           array_agg(name || ': ' || last_error ORDER BY name) FILTER (WHERE state = 'broken') AS broken,
           array_agg(name ORDER BY name) FILTER (
               WHERE state = 'active'
                 AND greatest(last_success_at, created_at, starts_at) + expect_success_every < now
           ) AS overdue
    FROM scheduler.schedules, pool
),
queue AS (
    SELECT array_agg(name ORDER BY name) AS unconsumed FROM scheduler.unconsumed_queues
),
holder AS (
    SELECT array_agg(who) AS old FROM pool, LATERAL (
        SELECT 'process ' || pid, xact_start, greatest(age(backend_xmin), age(backend_xid))
        FROM pg_stat_activity
        WHERE (datname = current_database() OR datname IS NULL) AND pid <> pg_backend_pid()
          AND coalesce(backend_xmin, backend_xid) IS NOT NULL AND backend_type IS DISTINCT FROM 'autovacuum worker'
        UNION ALL
        SELECT 'a prepared transaction of ' || owner, prepared, age(transaction)
        FROM pg_prepared_xacts WHERE database = current_database()
        UNION ALL
        SELECT 'replication slot ' || slot_name, NULL, age(xmin) FROM pg_replication_slots
    ) holders (who, since, transactions)
    WHERE since < now - interval '5 minutes' OR transactions > 100000
),
-- For each check, the first finding that applies is reported.
finding (place, name, applies, status, detail) AS (
    SELECT f.* FROM pool, schedule, queue, holder, stuck,
    LATERAL (VALUES
        (10, 'worker', extversion <> scheduler._library_version(), 'error',
         format('the library is %s and the schema %s: run ALTER EXTENSION pg_scheduler UPDATE',
                scheduler._library_version(), extversion)),
        (11, 'worker', is_standby OR is_subscriber, 'ok',
         CASE WHEN is_standby THEN 'this is a standby: workers start when it is promoted'
              ELSE 'a subscription writes these tables: workers start when it is dropped' END),
        (12, 'worker', NOT has_launcher, 'error', 'the launcher is not running: see the server log'),
        (13, 'worker', is_template, 'warning', 'no worker runs in a template database'),
        (14, 'worker', NOT has_ticker AND is_short_of_slots
                       AND coalesce(last_pass_at < now - interval '2 minutes', true), 'error',
         'no ticker can start: raise max_worker_processes'),
        (15, 'worker', has_ticker AND last_pass_at < now - interval '1 minute', 'error',
         'the ticker has been stuck since ' || last_pass_at),
        (16, 'worker', is_restoring, 'warning', 'workers wait for the session that is restoring this database to end'),
        (17, 'worker', NOT is_enabled, 'warning', 'pg_scheduler.enabled is off: no schedule fires and no SQL job runs'),
        (18, 'worker', has_ticker, 'ok', 'running'),
        (19, 'worker', true, 'ok', 'running; this database gets a ticker when it has work'),
        (20, 'ticks', is_standby OR is_subscriber OR NOT is_enabled, 'ok', 'schedules are not meant to fire here'),
        (21, 'ticks', late > 0, CASE WHEN lateness > interval '1 minute' THEN 'error' ELSE 'warning' END,
         format('%s late, by up to %s', late, date_trunc('second', lateness))),
        (22, 'ticks', true, 'ok', 'on time'),
        (30, 'broken_schedules', broken IS NOT NULL, 'error',
         format('%s broken: %s', cardinality(broken), array_to_string(broken[:5], '; '))),
        (31, 'broken_schedules', true, 'ok', 'none'),
        (40, 'overdue_schedules', overdue IS NOT NULL, 'error',
         format('%s past expect_success_every: %s', cardinality(overdue), array_to_string(overdue[:10], ', '))),
        (41, 'overdue_schedules', true, 'ok', 'none'),
        (50, 'unconsumed_queues', unconsumed IS NOT NULL, 'warning',
         format('%s with jobs ready for over a minute and no consumer: %s',
                cardinality(unconsumed), array_to_string(unconsumed[:10], ', '))),
        (51, 'unconsumed_queues', true, 'ok', 'none'),
        (60, 'worker_slots', is_short_of_slots, 'warning',
         'no worker slot is free, so tickers or SQL jobs wait: raise max_worker_processes'),
        (61, 'worker_slots', waiting_queues > 0 AND executors >= max_executors, 'warning',
         format('SQL jobs wait for a worker slot: pg_scheduler.max_executors is %s and all are busy', max_executors)),
        (62, 'worker_slots', true, 'ok', format('%s of %s executors running', executors, max_executors)),
        (70, 'old_transactions', old IS NOT NULL, 'warning', 'vacuum is held back by ' || array_to_string(old[:10], ', ')),
        (71, 'old_transactions', true, 'ok', 'none'),
        (80, 'stuck_jobs', jobs IS NOT NULL, 'error',
         format('%s blocked on nothing, until a superuser calls scheduler.repair(): %s',
                cardinality(jobs), array_to_string(jobs[:5], '; '))),
        (81, 'stuck_jobs', true, 'ok', 'none'),
        (90, 'stuck_schedules', schedules IS NOT NULL, 'error',
         format('%s that will never fire, until a superuser calls scheduler.repair(): %s',
                cardinality(schedules), array_to_string(schedules[:10], ', '))),
        (91, 'stuck_schedules', true, 'ok', 'none')
    ) f
    UNION ALL
    SELECT place + f.rank, name, f.applies, f.status, concat_ws('; ', f.problem, record)
    FROM pool, duty LEFT JOIN trouble USING (name),
    LATERAL (VALUES
        (0, is_standby OR is_subscriber OR is_template OR is_restoring, 'ok', 'no work is expected here now'),
        (1, due_since < now - interval '1 minute', 'error', 'no progress on work that has been due since ' || due_since),
        (2, details IS NOT NULL, CASE WHEN is_grave THEN 'error' ELSE 'warning' END, array_to_string(details[:5], '; ')),
        (3, true, 'ok', NULL)
    ) f (rank, applies, status, problem)
)
SELECT DISTINCT ON (place / 10) name, status, detail FROM finding WHERE applies ORDER BY place / 10, place
$$;
COMMENT ON FUNCTION scheduler.health IS 'One row for each check, with the status ok, warning or error.';
