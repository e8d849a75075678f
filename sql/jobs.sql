-- Jobs and queues. No function is STRICT: NULL for a required argument is an error.

CREATE FUNCTION scheduler.enqueue(
    queue text DEFAULT NULL, payload jsonb DEFAULT '{}', run_at timestamptz DEFAULT NULL,
    delay interval DEFAULT NULL, priority integer DEFAULT 0, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, unique_key text DEFAULT NULL,
    on_conflict text DEFAULT 'keep', serial_key text DEFAULT NULL, depends_on bigint[] DEFAULT NULL,
    run_if text DEFAULT 'succeeded', tags text[] DEFAULT NULL, metadata jsonb DEFAULT NULL,
    command text DEFAULT NULL, group_key text DEFAULT NULL, cost integer DEFAULT 1,
    unique_for interval DEFAULT NULL, max_delay interval DEFAULT NULL, batch bigint DEFAULT NULL
)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue';
COMMENT ON FUNCTION scheduler.enqueue IS
    'Adds a job, as part of the current transaction, and returns its id.';

CREATE FUNCTION scheduler.enqueue_many(
    queue text, payloads jsonb[], run_at timestamptz DEFAULT NULL, delay interval DEFAULT NULL,
    priority integer DEFAULT 0, max_attempts integer DEFAULT NULL, timeout interval DEFAULT NULL,
    expires_in interval DEFAULT NULL, tags text[] DEFAULT NULL, metadata jsonb DEFAULT NULL,
    group_key text DEFAULT NULL, cost integer DEFAULT 1, batch bigint DEFAULT NULL
)
RETURNS SETOF bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue_many';
COMMENT ON FUNCTION scheduler.enqueue_many IS
    'Adds one job for each payload, and returns their ids in order.';

CREATE FUNCTION scheduler.enqueue_jobs(jobs jsonb)
RETURNS TABLE (id bigint, duplicate boolean) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue_jobs';
COMMENT ON FUNCTION scheduler.enqueue_jobs IS
    'Adds jobs from a JSON array of objects with the arguments of enqueue. All go in, or none.';

CREATE FUNCTION scheduler.claim(
    queue text, max_jobs integer DEFAULT 1, lease interval DEFAULT NULL, worker text DEFAULT NULL
)
RETURNS TABLE (
    id bigint, token bigint, queue text, payload jsonb, attempt integer, max_attempts integer,
    lease_until timestamptz, schedule text, scheduled_for timestamptz, metadata jsonb, checkpoint jsonb,
    inputs jsonb
)
ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_claim';
COMMENT ON FUNCTION scheduler.claim IS
    'Takes due jobs for the length of a lease. Never waits for another consumer.';

CREATE FUNCTION scheduler.ack(id bigint, token bigint, result jsonb DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_ack';
COMMENT ON FUNCTION scheduler.ack IS 'Completes a claimed job. Raises 55000 if the token no longer holds it.';

CREATE FUNCTION scheduler.ack_many(ids bigint[], tokens bigint[])
RETURNS SETOF bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_ack_many';
COMMENT ON FUNCTION scheduler.ack_many IS 'Completes claimed jobs, and returns the ids that were accepted.';

CREATE FUNCTION scheduler.fail(id bigint, token bigint, error text, retry_in interval DEFAULT NULL)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_fail';
COMMENT ON FUNCTION scheduler.fail IS
    'Ends an attempt in failure, and returns the new state: scheduled, ready, dead or cancelled.';

CREATE FUNCTION scheduler.dead_letter(id bigint, token bigint, error text)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_dead_letter';
COMMENT ON FUNCTION scheduler.dead_letter IS 'Makes a claimed job a dead letter at once.';

CREATE FUNCTION scheduler.release(id bigint, token bigint, delay interval DEFAULT '0')
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_release';
COMMENT ON FUNCTION scheduler.release IS 'Gives a claimed job back without spending an attempt.';

CREATE FUNCTION scheduler.heartbeat(
    id bigint, token bigint, lease interval DEFAULT NULL, progress real DEFAULT NULL,
    message text DEFAULT NULL, checkpoint jsonb DEFAULT NULL
)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_heartbeat';
COMMENT ON FUNCTION scheduler.heartbeat IS
    'Extends the lease and records progress. False means: stop working on the job.';

CREATE FUNCTION scheduler.suspend(
    id bigint, token bigint, signal text DEFAULT NULL, batch bigint DEFAULT NULL, timeout interval DEFAULT NULL,
    checkpoint jsonb DEFAULT NULL
)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_suspend';
COMMENT ON FUNCTION scheduler.suspend IS
    'Ends a claim without spending an attempt, until a signal comes, a batch finishes or the timeout passes.';

CREATE FUNCTION scheduler.signal(id bigint, name text, payload jsonb DEFAULT '{}')
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_signal';
COMMENT ON FUNCTION scheduler.signal IS 'Wakes a job that waits for this name, now or later. False if it has finished.';

CREATE FUNCTION scheduler.current_job()
RETURNS TABLE (
    id bigint, token bigint, queue text, payload jsonb, attempt integer, max_attempts integer,
    lease_until timestamptz, schedule text, scheduled_for timestamptz, metadata jsonb, checkpoint jsonb,
    inputs jsonb
)
ROWS 1 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_current_job';
COMMENT ON FUNCTION scheduler.current_job IS 'Inside a SQL job, the row that claim would give. Elsewhere, no row.';

CREATE FUNCTION scheduler.set_result(result jsonb)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_set_result';
COMMENT ON FUNCTION scheduler.set_result IS 'Inside a SQL job, sets its result, which its children get as input.';

CREATE FUNCTION scheduler.cancel(id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_cancel';
COMMENT ON FUNCTION scheduler.cancel IS 'Cancels an unfinished job. True if it did.';

CREATE FUNCTION scheduler.redrive(id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_redrive';
COMMENT ON FUNCTION scheduler.redrive IS
    'Makes a dead, cancelled or expired job ready again, with fresh attempts.';

CREATE FUNCTION scheduler.reschedule(
    id bigint, run_at timestamptz DEFAULT NULL, priority integer DEFAULT NULL
)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_reschedule';
COMMENT ON FUNCTION scheduler.reschedule IS 'Changes a waiting job''s time or priority. True if it did.';

CREATE FUNCTION scheduler.purge(queue text, states text[] DEFAULT '{dead}', older_than interval DEFAULT '0')
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_purge';
COMMENT ON FUNCTION scheduler.purge IS
    'Deletes a queue''s finished jobs in these states, and returns how many.';

CREATE FUNCTION scheduler.purge_job(id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_purge_job';
COMMENT ON FUNCTION scheduler.purge_job IS 'Deletes one finished job. True if it did.';

CREATE FUNCTION scheduler._find_jobs(
    queue text, state text, schedule text, tag text, before bigint, max_jobs integer, payload jsonb, error text,
    created_after timestamptz, created_before timestamptz
)
RETURNS SETOF bigint ROWS 50 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_find_jobs';

-- A search looks among the newest jobs first, and reads the rest in whichever way is quickest.
CREATE FUNCTION scheduler.find_jobs(
    queue text DEFAULT NULL, state text DEFAULT NULL, schedule text DEFAULT NULL, tag text DEFAULT NULL,
    before bigint DEFAULT NULL, max_jobs integer DEFAULT 50, payload jsonb DEFAULT NULL, error text DEFAULT NULL,
    created_after timestamptz DEFAULT NULL, created_before timestamptz DEFAULT NULL
)
RETURNS SETOF bigint ROWS 50 LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    is_search boolean := num_nonnulls(tag, payload, error, created_after, created_before) > 0;
    wanted bigint := coalesce(max_jobs, 50);
    high bigint := coalesce(before, 9223372036854775807);
    newest bigint;
    low bigint;
    found_count bigint;
BEGIN
    -- For a search, this only checks the arguments.
    RETURN QUERY SELECT scheduler._find_jobs(queue, state, schedule, tag, CASE WHEN is_search THEN 0 ELSE before END,
                                             max_jobs, payload, error, created_after, created_before);
    IF is_search THEN
        newest := coalesce((SELECT scheduler._find_jobs(queue, state, schedule, NULL, before, 1, NULL, NULL, NULL, NULL)), -1);
        -- An older snapshot may have newer matches.
        IF current_setting('transaction_isolation') = 'read committed' THEN
            high := least(high, newest + 1);
        END IF;
    END IF;
    WHILE is_search AND wanted > 0 AND high > 0 LOOP
        low := CASE WHEN low IS NULL THEN newest - 1000 - 4 * wanted ELSE 0 END;
        -- The sum keeps the planner from walking the history backwards for something that may not be there.
        RETURN QUERY EXECUTE concat(
            'SELECT id FROM scheduler.jobs WHERE id < $2',
            CASE WHEN low > 0 THEN ' AND id >= $1' END,
            CASE WHEN queue IS NOT NULL THEN ' AND queue = $4' END,
            CASE WHEN state IS NOT NULL THEN ' AND state = $5' END,
            CASE WHEN schedule IS NOT NULL THEN ' AND schedule = $6' END,
            CASE WHEN tag IS NOT NULL THEN ' AND $7 = ANY (tags)' END,
            CASE WHEN payload IS NOT NULL THEN ' AND payload @> $8' END,
            CASE WHEN error IS NOT NULL THEN ' AND strpos(lower(last_error), lower($9)) > 0' END,
            CASE WHEN created_after IS NOT NULL THEN ' AND created_at > $10' END,
            CASE WHEN created_before IS NOT NULL THEN ' AND created_at < $11' END,
            ' ORDER BY id + 0 DESC LIMIT $3'
        ) USING low, high, wanted, queue, state, schedule, tag, payload, error, created_after, created_before;
        GET DIAGNOSTICS found_count = ROW_COUNT;
        wanted := wanted - found_count;
        high := low;
    END LOOP;
END
$$;
COMMENT ON FUNCTION scheduler.find_jobs IS 'Returns one page of job ids, newest first.';

CREATE PROCEDURE scheduler.wait(queues text[], timeout interval DEFAULT '30s', INOUT ready text DEFAULT NULL)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wait';
COMMENT ON PROCEDURE scheduler.wait IS
    'Sleeps until one of the queues has a claimable job, and names it. NULL at the timeout.';

CREATE PROCEDURE scheduler.wait_claim(
    queues text[], timeout interval DEFAULT '30s', lease interval DEFAULT NULL, worker text DEFAULT NULL,
    INOUT id bigint DEFAULT NULL, INOUT token bigint DEFAULT NULL, INOUT queue text DEFAULT NULL,
    INOUT payload jsonb DEFAULT NULL, INOUT attempt integer DEFAULT NULL, INOUT max_attempts integer DEFAULT NULL,
    INOUT lease_until timestamptz DEFAULT NULL, INOUT schedule text DEFAULT NULL,
    INOUT scheduled_for timestamptz DEFAULT NULL, INOUT metadata jsonb DEFAULT NULL,
    INOUT checkpoint jsonb DEFAULT NULL, INOUT inputs jsonb DEFAULT NULL
)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wait_claim';
COMMENT ON PROCEDURE scheduler.wait_claim IS
    'Sleeps until it can claim one job from one of the queues, and returns it. NULLs at the timeout.';

CREATE PROCEDURE scheduler.wait_job(
    id bigint, timeout interval DEFAULT '30s', INOUT state text DEFAULT NULL,
    INOUT result jsonb DEFAULT NULL
)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wait_job';
COMMENT ON PROCEDURE scheduler.wait_job IS
    'Sleeps until a job has finished, and gives its state and result. NULL at the timeout.';

CREATE FUNCTION scheduler.configure_queue(
    queue text, lease interval DEFAULT NULL, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, backoff text DEFAULT NULL, backoff_base interval DEFAULT NULL,
    backoff_max interval DEFAULT NULL, keep_completed interval DEFAULT NULL,
    keep_dead interval DEFAULT NULL, concurrency integer DEFAULT NULL, rate_limit integer DEFAULT NULL,
    rate_period interval DEFAULT NULL, max_pending bigint DEFAULT NULL, events_topic text DEFAULT NULL,
    reset text[] DEFAULT NULL, group_concurrency integer DEFAULT NULL, group_rate_limit integer DEFAULT NULL,
    schedule_events boolean DEFAULT NULL
)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_queue';
COMMENT ON FUNCTION scheduler.configure_queue IS
    'Changes a queue''s settings. NULL leaves one as it is, and reset names those to restore.';

CREATE FUNCTION scheduler.pause_queue(queue text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_pause_queue';
COMMENT ON FUNCTION scheduler.pause_queue IS 'Stops claims from a queue. True if it changed.';

CREATE FUNCTION scheduler.resume_queue(queue text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_resume_queue';
COMMENT ON FUNCTION scheduler.resume_queue IS 'Lets claims from a paused queue go on. True if it changed.';

CREATE FUNCTION scheduler.drop_queue(queue text, force boolean DEFAULT false)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_drop_queue';
COMMENT ON FUNCTION scheduler.drop_queue IS
    'Deletes a queue and its history. With force, also one that is in use.';

CREATE FUNCTION scheduler.grant_queue(queue text, role name, rights text[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_grant_queue';
COMMENT ON FUNCTION scheduler.grant_queue IS
    'Gives a role rights on a queue: enqueue, consume, read, manage.';

CREATE FUNCTION scheduler.revoke_queue(queue text, role name, rights text[] DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_revoke_queue';
COMMENT ON FUNCTION scheduler.revoke_queue IS 'Takes rights on a queue from a role. NULL takes all.';

CREATE FUNCTION scheduler.reassign_owned(old_role name, new_role name)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_reassign_owned';
COMMENT ON FUNCTION scheduler.reassign_owned IS
    'Gives all that one role owns, its commands included, to another. For superusers.';
