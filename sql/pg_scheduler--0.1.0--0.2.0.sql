SET LOCAL search_path = pg_catalog, pg_temp;

-- A reader locks a view and then its tables. Taking them in the same order keeps it from a deadlock with us.
ALTER VIEW scheduler.jobs SET (security_barrier);
ALTER VIEW scheduler.dead_letters SET (security_barrier);
ALTER VIEW scheduler.job_errors SET (security_barrier);
ALTER VIEW scheduler.job_dependencies SET (security_barrier);
ALTER VIEW scheduler.schedules SET (security_barrier);
ALTER VIEW scheduler.queues SET (security_barrier);
ALTER VIEW scheduler.workers SET (security_barrier);
ALTER VIEW scheduler.stream_consumers SET (security_barrier);

-- Such a function has the view's old columns in its body, and the new ones in its result.
DO $$
DECLARE
    function regprocedure;
BEGIN
    FOR function IN
        SELECT p.oid FROM pg_proc p JOIN pg_class c ON c.reltype = p.prorettype
        WHERE p.prosqlbody IS NOT NULL AND c.relnamespace = 'scheduler'::regnamespace
          AND c.relname NOT IN ('stream_consumers', 'job_errors')
    LOOP
        RAISE WARNING 'function % returns the rows of a view that gains columns', function
            USING HINT = 'If its body has SELECT *, create it again.';
    END LOOP;
END
$$;

-- Tables. New columns are added at the end and without a rewrite.

DROP INDEX scheduler._job_ready, scheduler._job_command, scheduler._job_blocked, scheduler._job_expiring,
    scheduler._job_unique, scheduler._job_serial, scheduler._done_shelf;
ALTER INDEX scheduler._job_pkey SET (deduplicate_items = off, fillfactor = 98);
ALTER INDEX scheduler._job_running SET (fillfactor = 98);

ALTER TABLE scheduler._job RENAME payload TO old_payload;
ALTER TABLE scheduler._job
    ALTER created_at DROP NOT NULL, ALTER attempt DROP NOT NULL, ALTER old_payload DROP NOT NULL,
    ADD tally_id bigint, ADD payload jsonb,
    ADD ready_at timestamptz, ADD inherits_attempts boolean, ADD replacements bigint, ADD superseded_by bigint,
    ADD database text, ADD trigger smallint,
    ADD group_id bigint, ADD group_key text COLLATE "C", ADD cost integer, ADD batch_id bigint,
    ADD due_by timestamptz, ADD runs_on_failure boolean, ADD awaited_signal text COLLATE "C",
    ADD awaited_batch bigint, ADD wake jsonb, ADD payload_is_apart boolean;
CREATE INDEX _job_ready ON scheduler._job (queue_id, priority DESC, run_at, id) WITH (fillfactor = 98)
WHERE state = 0 AND runner = 0 AND group_id IS NULL;
CREATE INDEX _job_command ON scheduler._job (queue_id, runner, priority DESC, run_at, id)
WHERE state = 0 AND runner <> 0 AND group_id IS NULL;
CREATE INDEX _job_grouped ON scheduler._job (queue_id, runner, run_at, id, priority, group_id)
WHERE state = 0 AND group_id IS NOT NULL;
CREATE INDEX _job_group_ready ON scheduler._job (queue_id, runner, group_id, priority DESC, run_at, id)
WHERE state = 0 AND group_id IS NOT NULL;
CREATE INDEX _job_group_running ON scheduler._job (queue_id, group_id, lease_until) WHERE state = 1 AND group_id IS NOT NULL;
CREATE INDEX _job_group_blocked ON scheduler._job (queue_id, group_id) WHERE state <> 0 AND state <> 1 AND group_id IS NOT NULL;
CREATE INDEX _job_blocked ON scheduler._job (queue_id, id) WHERE state = 2;
CREATE INDEX _job_suspended ON scheduler._job (queue_id, id) WHERE state = -1;
CREATE INDEX _job_batch ON scheduler._job (batch_id, state) WHERE batch_id IS NOT NULL;
CREATE INDEX _job_awaits_batch ON scheduler._job (awaited_batch) WHERE awaited_batch IS NOT NULL;
CREATE INDEX _job_serial ON scheduler._job (serial_key, queue_id, state, id) WHERE serial_key IS NOT NULL;
CREATE INDEX _job_expiring ON scheduler._job (queue_id, expires_at, id) WHERE expires_at IS NOT NULL;
CREATE INDEX _job_unique ON scheduler._job (unique_key, queue_id, run_at) WHERE unique_key IS NOT NULL;
CREATE INDEX _job_fire ON scheduler._job (schedule_id, scheduled_for) WHERE schedule_id IS NOT NULL;
CREATE INDEX _job_schedule ON scheduler._job (schedule, state, id) WHERE schedule IS NOT NULL;
CREATE INDEX _job_tags ON scheduler._job USING gin (tags) WITH (fastupdate = off) WHERE tags IS NOT NULL;

ALTER TABLE scheduler._done RENAME payload TO old_payload;
ALTER TABLE scheduler._done
    ALTER created_at DROP NOT NULL, ALTER attempt DROP NOT NULL, ALTER old_payload DROP NOT NULL,
    ADD tally_id bigint, ADD payload jsonb,
    ADD ready_at timestamptz, ADD inherits_attempts boolean, ADD replacements bigint, ADD superseded_by bigint,
    ADD database text, ADD trigger smallint,
    ADD group_id bigint, ADD group_key text COLLATE "C", ADD cost integer, ADD batch_id bigint,
    ADD due_by timestamptz, ADD runs_on_failure boolean, ADD awaited_signal text COLLATE "C",
    ADD awaited_batch bigint, ADD wake jsonb, ADD payload_is_apart boolean;
CREATE INDEX _done_shelf ON scheduler._done (queue_id, shelf, state, finished_at) WITH (fillfactor = 98);
CREATE INDEX _done_batch ON scheduler._done (batch_id) WHERE batch_id IS NOT NULL;
CREATE INDEX _done_pinned ON scheduler._done (schedule_id, run_id) WHERE schedule_id IS NOT NULL AND shelf >= 3;
CREATE INDEX _done_ended ON scheduler._done (state, queue_id, id) WHERE state <> 3;
CREATE INDEX _done_dead ON scheduler._done (id) WHERE shelf <> 0 AND shelf IN (1, 4);
CREATE INDEX _done_unique ON scheduler._done (unique_key) WHERE unique_key IS NOT NULL;
CREATE INDEX _done_serial ON scheduler._done (serial_key) WHERE serial_key IS NOT NULL;
CREATE INDEX _done_fire ON scheduler._done (schedule_id, scheduled_for) WHERE schedule_id IS NOT NULL;
CREATE INDEX _done_schedule ON scheduler._done (schedule, state, id) WHERE schedule IS NOT NULL;
CREATE INDEX _done_tags ON scheduler._done USING gin (tags) WITH (fastupdate = off) WHERE tags IS NOT NULL;

ALTER TABLE scheduler._queue ADD group_concurrency integer, ADD group_rate_limit integer, ADD schedule_events boolean;

SET LOCAL default_table_access_method = heap;

CREATE TABLE scheduler._payload (
    job_id bigint PRIMARY KEY,
    payload jsonb NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = false);

CREATE TABLE scheduler._group (
    queue_id bigint,
    weight integer NOT NULL,
    paused boolean NOT NULL,
    key text COLLATE "C",
    concurrency integer,
    rate_limit integer,
    PRIMARY KEY (queue_id, key)
);

CREATE TABLE scheduler._key (
    queue_id bigint,
    until timestamptz,
    job_id bigint,
    key text COLLATE "C" NOT NULL,
    PRIMARY KEY (queue_id, until, job_id)
) WITH (vacuum_truncate = false);
CREATE INDEX _key_name ON scheduler._key (queue_id, key, until);

CREATE TABLE scheduler._signal (
    job_id bigint,
    id bigint,
    name text COLLATE "C",
    payload jsonb NOT NULL,
    PRIMARY KEY (job_id, name, id)
) WITH (vacuum_truncate = false);

CREATE TABLE scheduler._batch (
    id bigint PRIMARY KEY,
    owner bigint NOT NULL,
    created_at timestamptz NOT NULL,
    total bigint NOT NULL,
    completed bigint NOT NULL,
    failed bigint NOT NULL,
    holds bigint NOT NULL,
    changes_from bigint NOT NULL,
    closed boolean NOT NULL,
    finished_at timestamptz,
    prune_at timestamptz,
    description text,
    on_success jsonb,
    on_failure jsonb,
    on_finish jsonb,
    holding bigint[]
) WITH (fillfactor = 70);
CREATE INDEX _batch_prune ON scheduler._batch (prune_at, id) WHERE prune_at IS NOT NULL;

CREATE TABLE scheduler._batch_change (
    batch_id bigint,
    id bigint,
    total bigint NOT NULL,
    completed bigint NOT NULL,
    failed bigint NOT NULL,
    holds bigint NOT NULL,
    PRIMARY KEY (batch_id, id)
) WITH (vacuum_truncate = false);

ALTER TABLE scheduler._edge ADD lingers boolean;
DROP INDEX scheduler._edge_open;
CREATE INDEX _edge_open ON scheduler._edge (child) WHERE outcome IS NULL OR lingers;

ALTER TABLE scheduler._chore
    ADD lane bigint DEFAULT 0, ADD successor bigint, DROP CONSTRAINT _chore_pkey, ADD PRIMARY KEY (lane, id);
CREATE INDEX _chore_superseded ON scheduler._chore (subject) WHERE successor IS NOT NULL;

ALTER TABLE scheduler._tally
    ADD is_open boolean, ADD stands_in_for bigint, ADD lowest_id bigint, ADD highest_id bigint,
    DROP CONSTRAINT _tally_pkey, ADD PRIMARY KEY (queue_id, id);
CREATE INDEX _tally_stand_in ON scheduler._tally (stands_in_for) WHERE stands_in_for IS NOT NULL;
ALTER TABLE scheduler._total ADD completed_ids bigint[];
ALTER TABLE scheduler._outbox DROP CONSTRAINT _outbox_pkey, ADD PRIMARY KEY (topic_id, seq);

ALTER TABLE scheduler._schedule
    ADD database text, ADD calendar text, ADD keep_runs integer, ADD group_key text, ADD cost integer;

ALTER TABLE scheduler._job ALTER queue_id SET (n_distinct = 100);
ALTER TABLE scheduler._done ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._group ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._tally ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._worker ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._batch_change ALTER batch_id SET (n_distinct = 1000);
ALTER TABLE scheduler._position ALTER topic_id SET (n_distinct = 1000);
ALTER TABLE scheduler._start ALTER scope SET (n_distinct = 1000);
ALTER TABLE scheduler._edge ALTER child SET (n_distinct = -0.5), ALTER parent SET (n_distinct = -0.5);

CREATE TABLE scheduler._calendar (
    version bigint NOT NULL,
    owner bigint NOT NULL,
    name text COLLATE "C" PRIMARY KEY,
    dates date[] NOT NULL
) USING heap;

ALTER TABLE scheduler._run ADD revived boolean;
CREATE INDEX _run_held ON scheduler._run (schedule_id, id) WHERE held;

CREATE INDEX _resource_id ON scheduler._resource (id);
DROP INDEX scheduler._start_expiry;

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

SET LOCAL default_table_access_method TO DEFAULT;

-- Functions and views.

-- No statement changes a function's arguments, and dropping it would take users' views and grants along.
-- The definitions below fill in the rest.
UPDATE pg_proc
SET pronargs = cardinality(types), pronargdefaults = 0, proargdefaults = NULL, proargnames = NULL,
    proargtypes = array_to_string(types::oid[], ' ')::oidvector
FROM (VALUES
    ('enqueue', '{text,jsonb,timestamptz,interval,integer,integer,interval,interval,text,text,text,bigint[],text,text[],jsonb,text,text,integer,interval,interval,bigint}'::regtype[]),
    ('enqueue_many', '{text,jsonb[],timestamptz,interval,integer,integer,interval,interval,text[],jsonb,text,integer,bigint}'),
    ('find_jobs', '{text,text,text,text,bigint,integer,jsonb,text,timestamptz,timestamptz}'),
    ('configure_queue', '{text,interval,integer,interval,text,interval,interval,interval,interval,integer,integer,interval,bigint,text,text[],integer,integer,boolean}'),
    ('register', '{text,text,text,jsonb,text,integer,integer,interval,interval,text,interval,text,interval,timestamptz,timestamptz,bigint,text,boolean,interval,text,text[],jsonb,text,jsonb,text,text,integer,text,integer}'),
    ('alter_schedule', '{text,text,text,jsonb,text,integer,integer,interval,interval,text,interval,text,interval,timestamptz,timestamptz,bigint,text,boolean,interval,text,text[],jsonb,text,jsonb,text[],text,text,integer,text,integer}'),
    ('next_runs', '{text,text,integer,timestamptz,text,text,text}')
) AS changed (name, types)
WHERE pronamespace = 'scheduler'::regnamespace AND proname = name;

CREATE OR REPLACE FUNCTION scheduler.enqueue(
    queue text DEFAULT NULL, payload jsonb DEFAULT '{}', run_at timestamptz DEFAULT NULL,
    delay interval DEFAULT NULL, priority integer DEFAULT 0, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, unique_key text DEFAULT NULL,
    on_conflict text DEFAULT 'keep', serial_key text DEFAULT NULL, depends_on bigint[] DEFAULT NULL,
    run_if text DEFAULT 'succeeded', tags text[] DEFAULT NULL, metadata jsonb DEFAULT NULL,
    command text DEFAULT NULL, group_key text DEFAULT NULL, cost integer DEFAULT 1,
    unique_for interval DEFAULT NULL, max_delay interval DEFAULT NULL, batch bigint DEFAULT NULL
)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue';

CREATE OR REPLACE FUNCTION scheduler.enqueue_many(
    queue text, payloads jsonb[], run_at timestamptz DEFAULT NULL, delay interval DEFAULT NULL,
    priority integer DEFAULT 0, max_attempts integer DEFAULT NULL, timeout interval DEFAULT NULL,
    expires_in interval DEFAULT NULL, tags text[] DEFAULT NULL, metadata jsonb DEFAULT NULL,
    group_key text DEFAULT NULL, cost integer DEFAULT 1, batch bigint DEFAULT NULL
)
RETURNS SETOF bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue_many';

CREATE FUNCTION scheduler.enqueue_jobs(jobs jsonb)
RETURNS TABLE (id bigint, duplicate boolean) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue_jobs';

COMMENT ON FUNCTION scheduler.enqueue_jobs IS
    'Adds jobs from a JSON array of objects with the arguments of enqueue. All go in, or none.';

COMMENT ON FUNCTION scheduler.fail IS
    'Ends an attempt in failure, and returns the new state: scheduled, ready, dead or cancelled.';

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

CREATE FUNCTION scheduler._find_jobs(
    queue text, state text, schedule text, tag text, before bigint, max_jobs integer, payload jsonb, error text,
    created_after timestamptz, created_before timestamptz
)
RETURNS SETOF bigint ROWS 50 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_find_jobs';

CREATE OR REPLACE FUNCTION scheduler.find_jobs(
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

CREATE OR REPLACE FUNCTION scheduler.configure_queue(
    queue text, lease interval DEFAULT NULL, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, backoff text DEFAULT NULL, backoff_base interval DEFAULT NULL,
    backoff_max interval DEFAULT NULL, keep_completed interval DEFAULT NULL,
    keep_dead interval DEFAULT NULL, concurrency integer DEFAULT NULL, rate_limit integer DEFAULT NULL,
    rate_period interval DEFAULT NULL, max_pending bigint DEFAULT NULL, events_topic text DEFAULT NULL,
    reset text[] DEFAULT NULL, group_concurrency integer DEFAULT NULL, group_rate_limit integer DEFAULT NULL,
    schedule_events boolean DEFAULT NULL
)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_queue';

CREATE OR REPLACE FUNCTION scheduler.register(
    name text, schedule text, queue text DEFAULT NULL, payload jsonb DEFAULT '{}',
    timezone text DEFAULT 'UTC', priority integer DEFAULT 0, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, catch_up text DEFAULT 'latest',
    grace interval DEFAULT NULL, overlap text DEFAULT NULL, jitter interval DEFAULT NULL,
    starts_at timestamptz DEFAULT NULL, ends_at timestamptz DEFAULT NULL, max_runs bigint DEFAULT NULL,
    exclude text DEFAULT NULL, run_immediately boolean DEFAULT false,
    expect_success_every interval DEFAULT NULL, description text DEFAULT NULL, tags text[] DEFAULT NULL,
    metadata jsonb DEFAULT NULL, command text DEFAULT NULL, flow jsonb DEFAULT NULL,
    database text DEFAULT NULL, calendar text DEFAULT NULL, keep_runs integer DEFAULT NULL,
    group_key text DEFAULT NULL, cost integer DEFAULT NULL
)
RETURNS timestamptz LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_register';

CREATE OR REPLACE FUNCTION scheduler.alter_schedule(
    name text, schedule text DEFAULT NULL, queue text DEFAULT NULL, payload jsonb DEFAULT NULL,
    timezone text DEFAULT NULL, priority integer DEFAULT NULL, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, catch_up text DEFAULT NULL,
    grace interval DEFAULT NULL, overlap text DEFAULT NULL, jitter interval DEFAULT NULL,
    starts_at timestamptz DEFAULT NULL, ends_at timestamptz DEFAULT NULL, max_runs bigint DEFAULT NULL,
    exclude text DEFAULT NULL, run_immediately boolean DEFAULT NULL,
    expect_success_every interval DEFAULT NULL, description text DEFAULT NULL, tags text[] DEFAULT NULL,
    metadata jsonb DEFAULT NULL, command text DEFAULT NULL, flow jsonb DEFAULT NULL,
    reset text[] DEFAULT NULL, database text DEFAULT NULL, calendar text DEFAULT NULL,
    keep_runs integer DEFAULT NULL, group_key text DEFAULT NULL, cost integer DEFAULT NULL
)
RETURNS timestamptz LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_alter_schedule';

CREATE FUNCTION scheduler.backfill(
    name text, first_time timestamptz, last_time timestamptz, again boolean DEFAULT false
)
RETURNS TABLE (scheduled_for timestamptz, job_id bigint) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_backfill';

COMMENT ON FUNCTION scheduler.backfill IS 'Enqueues a schedule''s runs for the fire times in a range.';

CREATE FUNCTION scheduler.configure_calendar(name text, dates date[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_calendar';

COMMENT ON FUNCTION scheduler.configure_calendar IS
    'Creates or replaces a list of dates on which the schedules that name it do not fire.';

CREATE FUNCTION scheduler.drop_calendar(name text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_drop_calendar';

COMMENT ON FUNCTION scheduler.drop_calendar IS 'Deletes a calendar that no schedule names. True if there was one.';

CREATE OR REPLACE FUNCTION scheduler.next_runs(
    schedule text, timezone text DEFAULT 'UTC', count integer DEFAULT 5, after timestamptz DEFAULT NULL,
    exclude text DEFAULT NULL, calendar text DEFAULT NULL, name text DEFAULT NULL
)
RETURNS SETOF timestamptz ROWS 5 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_next_runs';

CREATE PROCEDURE scheduler.wait_stream(
    topic text, consumer text DEFAULT NULL, after bigint DEFAULT NULL, timeout interval DEFAULT '30s',
    INOUT seq bigint DEFAULT NULL
)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wait_stream';

COMMENT ON PROCEDURE scheduler.wait_stream IS
    'Sleeps until read_stream would give a row, and gives that row''s seq. NULL at the timeout.';

CREATE FUNCTION scheduler._state(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_state';

CREATE FUNCTION scheduler._shelf(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_shelf';

CREATE FUNCTION scheduler._chore_kind(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_chore_kind';

CREATE FUNCTION scheduler._right(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_right';

CREATE FUNCTION scheduler._wanted(column_name text) RETURNS text[] IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wanted';

CREATE FUNCTION scheduler._queue_ids(names text[]) RETURNS bigint[] STABLE STRICT PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_queue_ids';

CREATE FUNCTION scheduler._object(keys text[], "values" jsonb[]) RETURNS jsonb IMMUTABLE STRICT PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_object';

CREATE FUNCTION scheduler._with_wake(inputs jsonb, wake jsonb) RETURNS jsonb IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_with_wake';

CREATE FUNCTION scheduler._has_neglected_job(queue_id bigint, since timestamptz) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_has_neglected_job';

CREATE FUNCTION scheduler._sleepers() RETURNS TABLE (queue_id bigint, worker text)
ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_sleepers';

CREATE OR REPLACE VIEW scheduler._rights AS
SELECT o.id, o.name,
       CASE WHEN (SELECT is_superuser FROM scheduler._caller)
              OR o.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[]) THEN ~0
            ELSE (SELECT coalesce(bit_or(g.rights), 0) FROM scheduler._grant g
                  WHERE g.object = o.id AND g.grantee = ANY ((SELECT roles FROM scheduler._caller)::bigint[]))
       END AS rights
FROM (SELECT id, owner, name FROM scheduler._queue UNION ALL SELECT id, owner, name FROM scheduler._topic) o;

CREATE VIEW scheduler._readable_ids AS
SELECT range_agg(int8range(h.id, h.id, '[]')) AS ids
FROM (SELECT id, owner FROM scheduler._queue
      UNION ALL
      SELECT object, grantee FROM scheduler._grant WHERE rights & scheduler._right('read') <> 0) h
LEFT JOIN scheduler._role r ON r.id = h.owner
-- A superuser has the privileges of any role, even of none.
WHERE pg_catalog.pg_has_role(coalesce(r.role::oid, 0), 'USAGE');

CREATE OR REPLACE VIEW scheduler._readable_queue AS
SELECT id, name, max_attempts FROM scheduler._queue WHERE coalesce((TABLE scheduler._readable_ids) @> id, false);

CREATE OR REPLACE VIEW scheduler._readable_job AS
SELECT j.id, q.name AS queue,
       CASE WHEN j.state = scheduler._state('ready') AND j.run_at > scheduler._now() THEN 'scheduled'
            ELSE ('{blocked,ready,running,blocked,completed,dead,cancelled,expired,skipped}'::text[])[j.state + 2]
       END AS state,
       CASE WHEN j.payload_is_apart THEN p.payload ELSE coalesce(j.payload, j.old_payload) END AS payload,
       j.priority, coalesce(j.attempt, 0) AS attempt, coalesce(j.max_attempts, q.max_attempts) AS max_attempts, j.run_at,
       -- Unlike coalesce, this counts as leakproof, so a condition on it can come before the costlier check of rights.
       CASE WHEN j.created_at IS NULL THEN j.run_at ELSE j.created_at END AS created_at,
       j.started_at, j.finished_at, j.lease_until, j.worker, j.schedule, j.scheduled_for,
       j.progress, j.message, j.result, j.last_error,
       CASE WHEN j.unique_key IS NULL
              OR NOT EXISTS (SELECT FROM scheduler._chore WHERE subject = j.id AND successor IS NOT NULL)
            THEN j.unique_key END AS unique_key,
       j.serial_key, j.depends_on, j.tags, j.metadata, j.command, j.step,
       scheduler._with_wake(CASE WHEN j.inputs IS NULL AND j.depends_on IS NOT NULL AND j.awaits_parents IS NULL THEN (
           -- Large results stay in their own jobs' rows.
           SELECT scheduler._object(array_agg(input), array_agg(coalesce(e.result, (
               SELECT result FROM scheduler._done WHERE id = e.parent AND e.outcome = scheduler._state('completed')))))
           FROM scheduler._edge e WHERE child = j.id
       ) ELSE j.inputs END, j.wake) AS inputs,
       j.checkpoint, CASE WHEN j.state <> scheduler._state('suspended') THEN j.expires_at END AS expires_at,
       j.schedule_id,
       (SELECT name FROM scheduler._owner WHERE id = j.runner AND j.runner <> 0) AS run_as, j.shelf, j.database,
       CASE WHEN j.schedule_id IS NOT NULL THEN coalesce(('{manual,backfill}'::text[])[j.trigger + 1], 'schedule') END AS trigger,
       j.group_key, coalesce(j.cost, 1) AS cost, j.batch_id AS batch,
       CASE WHEN j.state = scheduler._state('suspended')
                THEN concat_ws(' or ', 'signal ' || j.awaited_signal, 'batch ' || j.awaited_batch, 'the time ' || j.expires_at)
            WHEN j.state <> scheduler._state('blocked') THEN NULL
            WHEN j.awaits_parents IS NULL THEN 'its turn for serial_key ' || j.serial_key
            ELSE coalesce((SELECT string_agg('job ' || parent, ', ') FROM (
                               SELECT parent FROM scheduler._edge WHERE child = j.id AND (outcome IS NULL OR lingers)
                               ORDER BY parent LIMIT 10) open),
                          'an earlier run of schedule ' || j.schedule, 'the jobs that it depends on')
       END COLLATE "default" AS waiting_for, j.is_done, j.state AS stored_state
FROM (
    SELECT *, false AS is_done FROM scheduler._job
    WHERE coalesce((TABLE scheduler._readable_ids) @> queue_id, false)
      AND CASE WHEN coalesce(scheduler._wanted('one queue')) IS NULL
               THEN coalesce(scheduler._wanted('queue')) IS NULL OR cardinality(coalesce(scheduler._wanted('queue'))) > 32
                    OR queue_id = ANY (scheduler._queue_ids(coalesce(scheduler._wanted('queue'))))
               ELSE queue_id = (scheduler._queue_ids(coalesce(scheduler._wanted('queue'))))[1] END
      AND (coalesce(scheduler._wanted('unique_key')) IS NULL OR unique_key = ANY (coalesce(scheduler._wanted('unique_key'))))
      AND (coalesce(scheduler._wanted('tags')) IS NULL OR tags @> coalesce(scheduler._wanted('tags')))
      AND (coalesce(scheduler._wanted('state')) IS NULL
           OR coalesce(scheduler._wanted('state')) && '{ready,scheduled}' AND state = scheduler._state('ready')
              -- Before version 18, only equality on the column before run_at lets a scan stop at the present.
              AND (group_id IS NULL AND runner = 0 AND (priority = 0 OR priority > 0 OR priority < 0)
                   OR group_id IS NULL AND runner <> 0 OR group_id IS NOT NULL AND (runner = 0 OR runner > 0))
              AND ('ready' = ANY (coalesce(scheduler._wanted('state'))) OR run_at > scheduler._now())
              AND ('scheduled' = ANY (coalesce(scheduler._wanted('state'))) OR run_at <= scheduler._now())
           OR 'running' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('running')
           OR 'blocked' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('blocked')
           OR 'blocked' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('suspended'))
      -- A queue without a state: every row passes, by one index or another.
      AND (coalesce(scheduler._wanted('queue')) IS NULL OR NOT coalesce(scheduler._wanted('state')) IS NULL
           OR state = scheduler._state('ready')
              AND (group_id IS NULL AND runner = 0 OR group_id IS NULL AND runner <> 0 OR group_id IS NOT NULL)
           OR state = scheduler._state('running') OR state = scheduler._state('blocked')
           OR state = scheduler._state('suspended'))
    UNION ALL
    SELECT *, true FROM scheduler._done
    WHERE coalesce((TABLE scheduler._readable_ids) @> queue_id, false)
      AND CASE WHEN coalesce(scheduler._wanted('one queue')) IS NULL
               THEN coalesce(scheduler._wanted('queue')) IS NULL OR cardinality(coalesce(scheduler._wanted('queue'))) > 32
                    OR queue_id = ANY (scheduler._queue_ids(coalesce(scheduler._wanted('queue'))))
               ELSE queue_id = (scheduler._queue_ids(coalesce(scheduler._wanted('queue'))))[1] END
      AND (coalesce(scheduler._wanted('unique_key')) IS NULL OR unique_key = ANY (coalesce(scheduler._wanted('unique_key'))))
      AND (coalesce(scheduler._wanted('tags')) IS NULL OR tags @> coalesce(scheduler._wanted('tags')))
      AND (coalesce(scheduler._wanted('state')) IS NULL
           -- By shelf, the planner would take the index of all dead letters to be as good as a queue's or a schedule's.
           OR 'dead' = ANY (coalesce(scheduler._wanted('state')))
              AND CASE WHEN coalesce(scheduler._wanted('one queue')) IS NULL AND coalesce(scheduler._wanted('one schedule')) IS NULL
                       THEN shelf IN (scheduler._shelf('dead'), scheduler._shelf('pinned dead'))
                       ELSE state = scheduler._state('dead') END
           OR 'completed' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('completed')
           OR 'cancelled' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('cancelled')
           OR 'expired' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('expired')
           OR 'skipped' = ANY (coalesce(scheduler._wanted('state'))) AND state = scheduler._state('skipped'))
      -- With a queue, its shelves and a state, an index has the jobs by finished_at.
      AND (coalesce(scheduler._wanted('queue')) IS NULL OR coalesce(scheduler._wanted('state')) IS NULL
           OR shelf IN (scheduler._shelf('kept'), scheduler._shelf('dead'),
                        scheduler._shelf('pinned kept'), scheduler._shelf('pinned dead')))
) j
-- The sum keeps jobs that are named by id from being sought among their queue's.
LEFT JOIN scheduler._readable_queue q ON CASE
    WHEN NOT coalesce(scheduler._wanted('id')) IS NULL THEN q.id = j.queue_id + 0
    WHEN coalesce(scheduler._wanted('one queue')) IS NULL THEN q.id = j.queue_id
    ELSE (q.id = j.queue_id)::integer <> 0 END
LEFT JOIN scheduler._payload p ON p.job_id = j.id AND j.payload_is_apart
WHERE coalesce(scheduler._wanted('state')) IS NULL
   OR NOT j.is_done AND coalesce(scheduler._wanted('state')) && '{ready,scheduled,running,blocked}'
   OR j.is_done AND coalesce(scheduler._wanted('state')) && '{dead,completed,cancelled,expired,skipped}';

CREATE OR REPLACE VIEW scheduler.jobs WITH (security_barrier) AS
SELECT id, queue, state, payload, priority, attempt, max_attempts, run_at, created_at, started_at, finished_at,
       lease_until, worker, schedule, scheduled_for, progress, message, result, last_error, unique_key,
       serial_key, depends_on, tags, metadata, command, step, inputs, checkpoint, expires_at, schedule_id, run_as,
       database, trigger, group_key, cost, batch, waiting_for
FROM scheduler._readable_job WHERE shelf IS NULL OR shelf <> scheduler._shelf('hidden');

CREATE OR REPLACE VIEW scheduler.dead_letters WITH (security_barrier) AS
SELECT id, queue, state, payload, priority, attempt, max_attempts, run_at, created_at, started_at, finished_at,
       lease_until, worker, schedule, scheduled_for, progress, message, result, last_error, unique_key,
       serial_key, depends_on, tags, metadata, command, step, inputs, checkpoint, expires_at, schedule_id, run_as,
       database, trigger, group_key, cost, batch, waiting_for
FROM scheduler._readable_job
-- The two forms have the same rows, and different indexes.
WHERE is_done AND CASE WHEN coalesce(scheduler._wanted('one queue')) IS NULL AND coalesce(scheduler._wanted('one schedule')) IS NULL
                       THEN shelf IN (scheduler._shelf('dead'), scheduler._shelf('pinned dead'))
                       ELSE stored_state = scheduler._state('dead')
                            AND shelf IN (scheduler._shelf('kept'), scheduler._shelf('dead'),
                                          scheduler._shelf('pinned kept'), scheduler._shelf('pinned dead')) END;

CREATE OR REPLACE VIEW scheduler.job_dependencies WITH (security_barrier) AS
SELECT child AS job_id, parent AS depends_on,
       ('{completed,dead,cancelled,expired,skipped}'::text[])[outcome - scheduler._state('completed') + 1] AS outcome
FROM scheduler._edge
WHERE coalesce((SELECT queue_id FROM scheduler._job WHERE id = child),
               (SELECT queue_id FROM scheduler._done WHERE id = child AND shelf <> scheduler._shelf('hidden')))
      IN (SELECT id FROM scheduler._readable_queue);

CREATE OR REPLACE VIEW scheduler.schedules WITH (security_barrier) AS
SELECT s.name, s.expression AS schedule, s.timezone,
       coalesce(s.queue, CASE WHEN s.command IS NOT NULL THEN 'sql:' || o.name END) AS queue,
       CASE WHEN s.broken IS NOT NULL THEN 'broken' WHEN s.finished THEN 'finished'
            WHEN s.paused OR s.held THEN 'paused' ELSE 'active' END AS state,
       s.next_run_at, s.last_run_at, t.last_success_at, s.runs, coalesce(t.succeeded, 0) AS succeeded,
       coalesce(t.failed, 0) AS failed, s.missed, s.skipped,
       interval '1 microsecond' * (t.duration / nullif(t.succeeded, 0)) AS avg_duration,
       coalesce(s.broken, CASE WHEN is_own THEN t.last_error END) AS last_error, o.name AS owner,
       CASE WHEN is_own THEN s.payload END AS payload, s.priority, s.max_attempts, s.timeout, s.expires_in,
       c.catch_up, s.grace,
       coalesce(('{allow,skip,queue,replace}'::text[])[s.overlap + 1],
                CASE WHEN s.command IS NULL THEN 'allow' WHEN c.catch_up = 'all' THEN 'queue' ELSE 'skip' END) AS overlap,
       s.jitter, s.starts_at, s.ends_at, s.max_runs, s.exclude, s.run_immediately, s.expect_success_every,
       s.description, s.tags, CASE WHEN is_own THEN s.metadata END AS metadata,
       CASE WHEN is_own THEN s.command END AS command, CASE WHEN is_own THEN s.flow END AS flow,
       s.created_at, s.id, s.database, s.calendar, coalesce(s.keep_runs, 20) AS keep_runs,
       CASE WHEN is_own THEN s.group_key END AS group_key, coalesce(s.cost, 1) AS cost
FROM scheduler._schedule s
CROSS JOIN LATERAL (
    SELECT (SELECT is_superuser FROM scheduler._caller)
        OR s.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[]) AS is_own,
        ('{latest,all,none}'::text[])[s.catch_up + 1] AS catch_up
) c
LEFT JOIN scheduler._owner o ON o.id = s.owner
LEFT JOIN scheduler._total t ON t.id = s.id
WHERE is_own OR (SELECT is_monitor FROM scheduler._caller);

CREATE VIEW scheduler.calendars WITH (security_barrier) AS
SELECT c.name, c.dates, o.name AS owner
FROM scheduler._calendar c
LEFT JOIN scheduler._owner o ON o.id = c.owner
WHERE (SELECT is_superuser OR is_monitor FROM scheduler._caller)
   OR c.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[])
   OR o.name IN (SELECT rolname FROM pg_catalog.pg_roles WHERE rolsuper);

COMMENT ON VIEW scheduler.calendars IS 'Lists of dates on which schedules do not fire.';

CREATE OR REPLACE VIEW scheduler._estimate AS
WITH job AS (SELECT fraction FROM scheduler._sampling WHERE relation = 'scheduler._job'::regclass),
     done AS (SELECT fraction FROM scheduler._sampling WHERE relation = 'scheduler._done'::regclass),
     sample AS (
         SELECT queue_id, state, run_at, ready_at, ctid, (TABLE job) AS fraction
         FROM scheduler._job TABLESAMPLE SYSTEM (100 * (TABLE job)) REPEATABLE (0) WHERE (TABLE job) > 0
         UNION ALL
         SELECT queue_id, state, run_at, ready_at, ctid, (TABLE done)
         FROM scheduler._done TABLESAMPLE SYSTEM (100 * (TABLE done)) REPEATABLE (0)
         WHERE (TABLE done) > 0 AND state = scheduler._state('dead')
     ),
     page AS (
         SELECT queue_id, state, sum(1 / fraction) AS jobs, min(greatest(run_at, ready_at)) AS oldest,
                sum((run_at <= scheduler._now())::integer / fraction) AS due
         FROM sample GROUP BY queue_id, state, (ctid::text::point)[0]
     )
SELECT queue_id, state, sum(jobs)::bigint AS jobs, sum(due)::bigint AS due, min(oldest) AS oldest
FROM page GROUP BY queue_id, state HAVING count(*) >= 10;

CREATE OR REPLACE VIEW scheduler.queues WITH (security_barrier) AS
WITH estimate AS MATERIALIZED (TABLE scheduler._estimate)
SELECT q.name, q.paused, coalesce(w.jobs - w.due, waiting.jobs - waiting.due) AS scheduled,
       coalesce(b.jobs, (SELECT count(*) FROM scheduler._job
                         WHERE queue_id = q.id AND state = scheduler._state('blocked')))
       + coalesce(s.jobs, (SELECT count(*) FROM scheduler._job
                           WHERE queue_id = q.id AND state = scheduler._state('suspended'))) AS blocked,
       coalesce(w.due, waiting.due) AS ready,
       (SELECT count(*) FROM scheduler._job WHERE queue_id = q.id AND state = scheduler._state('running')) AS running,
       coalesce(d.jobs, (SELECT count(*) FROM scheduler._done WHERE queue_id = q.id
                         AND shelf IN (scheduler._shelf('dead'), scheduler._shelf('pinned dead')))) AS dead,
       CASE WHEN coalesce(w.due, waiting.due) > 0 THEN scheduler._now() - least(w.oldest, waiting.oldest) END
           AS oldest_ready_age,
       coalesce(t.succeeded, 0) AS completed_total, coalesce(t.failed, 0) AS failed_total,
       (SELECT name FROM scheduler._owner WHERE id = q.owner) AS owner,
       q.lease, q.max_attempts, q.timeout, ('{exponential,linear,fixed}'::text[])[q.backoff + 1] AS backoff,
       q.backoff_base, q.backoff_max, q.keep_completed, q.keep_dead, q.concurrency, q.rate_limit, q.rate_period,
       q.max_pending, (SELECT name FROM scheduler._topic WHERE id = q.events_topic_id) AS events_topic,
       coalesce(w.jobs, b.jobs, s.jobs, d.jobs) IS NOT NULL AS estimated, q.group_concurrency, q.group_rate_limit,
       coalesce(q.schedule_events, false) AS schedule_events
FROM scheduler._queue q
LEFT JOIN scheduler._total t ON t.id = q.id
LEFT JOIN estimate w ON w.queue_id = q.id AND w.state = scheduler._state('ready')
LEFT JOIN estimate b ON b.queue_id = q.id AND b.state = scheduler._state('blocked')
LEFT JOIN estimate s ON s.queue_id = q.id AND s.state = scheduler._state('suspended')
LEFT JOIN estimate d ON d.queue_id = q.id AND d.state = scheduler._state('dead')
LEFT JOIN LATERAL (
    SELECT count(*) AS jobs, count(*) FILTER (WHERE run_at <= (SELECT scheduler._now())) AS due,
           min(greatest(run_at, ready_at)) AS oldest
    FROM ((SELECT run_at, ready_at FROM scheduler._job
           WHERE queue_id = q.id AND state = scheduler._state('ready') AND runner = 0 AND group_id IS NULL
           ORDER BY priority DESC, run_at LIMIT CASE WHEN w.jobs IS NOT NULL THEN 1 END)
          UNION ALL
          (SELECT run_at, ready_at FROM scheduler._job
           WHERE queue_id = q.id AND state = scheduler._state('ready') AND runner <> 0 AND group_id IS NULL
           ORDER BY runner, priority DESC, run_at LIMIT CASE WHEN w.jobs IS NOT NULL THEN 1 END)
          UNION ALL
          (SELECT run_at, ready_at FROM scheduler._job
           WHERE queue_id = q.id AND state = scheduler._state('ready') AND group_id IS NOT NULL
           ORDER BY runner, run_at LIMIT CASE WHEN w.jobs IS NOT NULL THEN 1 END)) line
) waiting ON true
WHERE (SELECT is_monitor FROM scheduler._caller)
   OR q.id = ANY (ARRAY(SELECT id FROM scheduler._rights WHERE rights <> 0));

CREATE VIEW scheduler.unconsumed_queues WITH (security_barrier) AS
SELECT q.name
FROM scheduler._queue q, (SELECT scheduler._now() - interval '1 minute') recently (since)
WHERE CASE
    WHEN NOT ((SELECT is_monitor FROM scheduler._caller) OR q.id IN (SELECT id FROM scheduler._rights WHERE rights <> 0))
    THEN false
    WHEN q.paused OR q.group_rate_limit IS NOT NULL
      OR EXISTS (SELECT FROM scheduler._worker WHERE queue_id = q.id AND last_seen_at > since)
      OR (SELECT lease_until FROM scheduler._job WHERE queue_id = q.id AND state = scheduler._state('running')
          ORDER BY lease_until DESC LIMIT 1) IS NOT NULL
      OR EXISTS (SELECT FROM scheduler._tally WHERE queue_id = q.id AND worker IS NOT NULL)
      OR q.rate_limit IS NOT NULL AND q.rate_limit <= (
          SELECT sum(count) FROM scheduler._start WHERE scope = q.id AND at > since - q.rate_period)
    THEN false
    ELSE scheduler._has_neglected_job(q.id, since) END;
COMMENT ON VIEW scheduler.unconsumed_queues IS 'Queues with jobs ready for over a minute, and no consumer in that time.';

CREATE OR REPLACE VIEW scheduler.workers WITH (security_barrier) AS
WITH sleeper AS MATERIALIZED (SELECT * FROM scheduler._sleepers())
SELECT w.worker, q.name AS queue, sum(w.running)::bigint AS running, max(w.last_seen_at) AS last_seen_at,
       sum(w.waiting)::bigint AS waiting
FROM scheduler._readable_queue q,
LATERAL (
    SELECT worker, 1 AS running, greatest(started_at, lease_until - lease * interval '1 microsecond') AS last_seen_at,
           0 AS waiting
    FROM scheduler._job WHERE queue_id = q.id AND state = scheduler._state('running')
    UNION ALL
    SELECT worker, 0, last_seen_at, 0 FROM scheduler._worker WHERE queue_id = q.id
    UNION ALL
    SELECT worker, 0, scheduler._now(), 1 FROM sleeper WHERE queue_id = q.id
) w
GROUP BY w.worker, q.name;

COMMENT ON VIEW scheduler.workers IS 'Consumers that hold a job, sleep until there is one, or settled one within the last hour.';

CREATE OR REPLACE VIEW scheduler.stream_consumers WITH (security_barrier) AS
SELECT t.name AS topic, p.consumer, p.seq, coalesce(h.last_seq, 0) - p.seq AS lag
FROM scheduler._position p
JOIN scheduler._rights t
  ON t.id = p.topic_id AND (t.rights & scheduler._right('read') <> 0 OR (SELECT is_monitor FROM scheduler._caller))
LEFT JOIN scheduler._topic_head h ON h.topic_id = p.topic_id;

CREATE VIEW scheduler.topics WITH (security_barrier) AS
SELECT t.name, o.name AS owner, t.keep, coalesce(h.last_seq - h.pruned_through, 0) AS events,
       coalesce(h.last_seq, 0) AS last_seq, (SELECT count(*) FROM scheduler._position WHERE topic_id = t.id) AS consumers
FROM scheduler._topic t
LEFT JOIN scheduler._owner o ON o.id = t.owner
LEFT JOIN scheduler._topic_head h ON h.topic_id = t.id
WHERE (SELECT is_monitor FROM scheduler._caller) OR t.id = ANY (ARRAY(SELECT id FROM scheduler._rights WHERE rights <> 0));

COMMENT ON VIEW scheduler.topics IS 'Topics, with how many events each keeps and how many consumers have a position.';

CREATE VIEW scheduler.locks WITH (security_barrier) AS
SELECT r.name, r.holder AS owner, r.fence, r.held_until AS expires_at, o.name AS role
FROM scheduler._resource r LEFT JOIN scheduler._owner o ON o.id = r.owner
-- The key begins with the kind.
WHERE r.kind = 0 AND r.holder IS NOT NULL AND r.held_until > scheduler._now()
  AND ((SELECT is_superuser FROM scheduler._caller) OR r.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[]));

COMMENT ON VIEW scheduler.locks IS 'The named locks that are held.';

CREATE VIEW scheduler.grants WITH (security_barrier) AS
SELECT o.kind, o.name, r.name AS role,
       ARRAY(SELECT CASE WHEN (o.kind, word) = ('topic', 'enqueue') THEN 'publish' ELSE word END
             FROM unnest('{enqueue,consume,read,manage}'::text[]) word WHERE g.rights & scheduler._right(word) <> 0) AS rights
FROM scheduler._grant g
JOIN (SELECT 'queue' AS kind, id, owner, name FROM scheduler._queue
      UNION ALL
      SELECT 'topic', id, owner, name FROM scheduler._topic) o ON o.id = g.object
JOIN scheduler._owner r ON r.id = g.grantee
WHERE (SELECT is_superuser FROM scheduler._caller) OR ARRAY[o.owner, g.grantee] && (SELECT roles FROM scheduler._caller);

COMMENT ON VIEW scheduler.grants IS 'The rights that have been given on the caller''s queues and topics, or to the caller.';

CREATE FUNCTION scheduler.configure_group(
    queue text, group_key text, weight integer DEFAULT NULL, concurrency integer DEFAULT NULL,
    rate_limit integer DEFAULT NULL, paused boolean DEFAULT NULL, reset text[] DEFAULT NULL
)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_group';

COMMENT ON FUNCTION scheduler.configure_group IS
    'Changes one group''s settings. NULL leaves one as it is, and reset names those to restore.';

CREATE FUNCTION scheduler._group_ids(keys text[]) RETURNS bigint[] IMMUTABLE STRICT PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_group_ids';

-- The conditions on jobs are in the terms of the partial indexes.
CREATE VIEW scheduler.groups WITH (security_barrier) AS
SELECT q.name AS queue, g.key AS group_key, sum(g.waiting)::bigint AS waiting, sum(g.running)::bigint AS running,
       coalesce(max(g.weight), 1) AS weight, coalesce(max(g.concurrency), q.group_concurrency) AS concurrency,
       coalesce(max(g.rate_limit), q.group_rate_limit) AS rate_limit, bool_or(g.paused) AS paused
FROM scheduler._queue q
CROSS JOIN LATERAL (
    SELECT key, 0 AS waiting, 0 AS running, weight, concurrency, rate_limit, paused
    FROM scheduler._group WHERE queue_id = q.id
    UNION ALL
    SELECT group_key, (state <> scheduler._state('running'))::integer,
           (state = scheduler._state('running'))::integer, NULL, NULL, NULL, false
    FROM scheduler._job
    WHERE queue_id = q.id AND group_id IS NOT NULL
      AND (coalesce(scheduler._wanted('group_key')) IS NULL
           OR group_id = ANY (scheduler._group_ids(coalesce(scheduler._wanted('group_key')))))
      AND (state = scheduler._state('ready') AND runner = 0 OR state = scheduler._state('ready') AND runner > 0
           OR state = scheduler._state('running')
           OR state <> scheduler._state('ready') AND state <> scheduler._state('running'))
) g
WHERE q.id IN (SELECT id FROM scheduler._readable_queue)
GROUP BY q.name, q.group_concurrency, q.group_rate_limit, g.key;

COMMENT ON VIEW scheduler.groups IS 'The groups that have unfinished jobs or settings of their own.';

CREATE FUNCTION scheduler.open_batch(
    description text DEFAULT NULL, on_success jsonb DEFAULT NULL, on_failure jsonb DEFAULT NULL,
    on_finish jsonb DEFAULT NULL
)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_open_batch';

COMMENT ON FUNCTION scheduler.open_batch IS 'Creates a batch, and returns its id. Each callback is a job, as in enqueue_jobs.';

CREATE FUNCTION scheduler.close_batch(id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_close_batch';

COMMENT ON FUNCTION scheduler.close_batch IS 'Lets a batch finish once its members have. True if it was open.';

CREATE FUNCTION scheduler.cancel_batch(id bigint)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_cancel_batch';

COMMENT ON FUNCTION scheduler.cancel_batch IS 'Closes a batch and cancels its unfinished members. Returns how many.';

CREATE VIEW scheduler.batches WITH (security_barrier) AS
SELECT id, description,
       CASE WHEN finished_at IS NOT NULL AND unfinished = 0 THEN 'finished' WHEN closed THEN 'closed' ELSE 'open' END AS state,
       c.total, unfinished, c.completed, c.failed, created_at, CASE WHEN unfinished = 0 THEN finished_at END AS finished_at
FROM (
    -- The barrier is lifted, as for jobs.
    SELECT * FROM scheduler._batch
    WHERE (SELECT is_superuser FROM scheduler._caller) OR owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[])
) b, LATERAL (
    SELECT b.total + coalesce(sum(total), 0)::bigint AS total, b.completed + coalesce(sum(completed), 0)::bigint AS completed,
           b.failed + coalesce(sum(failed), 0)::bigint AS failed
    FROM scheduler._batch_change WHERE batch_id = b.id AND id >= b.changes_from
) c, LATERAL (SELECT c.total - c.completed - c.failed AS unfinished) rest;
COMMENT ON VIEW scheduler.batches IS 'Batches, with the counts of their members.';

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

CREATE FUNCTION scheduler._is_reboot(schedule text) RETURNS boolean IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_is_reboot';

CREATE VIEW scheduler._visible_scope AS
SELECT id FROM scheduler._rights WHERE rights & scheduler._right('read') <> 0
UNION ALL
SELECT id FROM scheduler._schedule WHERE owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[])
UNION ALL
SELECT id FROM scheduler._batch WHERE owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[]);

CREATE VIEW scheduler.stuck_work WITH (security_barrier) AS
WITH rechecked AS (SELECT subject AS id FROM scheduler._chore WHERE kind = scheduler._chore_kind('check parents')),
     telling AS (SELECT subject AS id FROM scheduler._chore WHERE kind = scheduler._chore_kind('tell children')),
     finishing AS (SELECT subject AS id FROM scheduler._chore WHERE kind = scheduler._chore_kind('check batch')),
     advancing AS (
         SELECT subject AS id FROM scheduler._chore WHERE kind = scheduler._chore_kind('advance schedule')
         UNION
         SELECT schedule_id FROM scheduler._tally WHERE schedule_id IS NOT NULL
     ),
     open_edge AS NOT MATERIALIZED (SELECT * FROM scheduler._edge WHERE outcome IS NULL OR lingers),
     failed_edge AS NOT MATERIALIZED (
         SELECT * FROM scheduler._edge WHERE required AND outcome <> scheduler._state('completed')
     ),
     awaiting AS NOT MATERIALIZED (
         SELECT * FROM scheduler._job j WHERE state = scheduler._state('blocked') AND awaits_parents
           AND NOT EXISTS (SELECT FROM rechecked WHERE id = j.id)
     ),
     in_line AS NOT MATERIALIZED (
         SELECT * FROM scheduler._job WHERE serial_key IS NOT NULL
           AND (run_id IS NULL OR (schedule_id, run_id) NOT IN (SELECT schedule_id, id FROM scheduler._run WHERE held AND revived))
     ),
     first_blocked AS (
         SELECT DISTINCT ON (serial_key, queue_id) id, queue_id, serial_key, awaits_parents
         FROM in_line WHERE state = scheduler._state('blocked') ORDER BY serial_key, queue_id, id
     ),
     finding (scope, invariant, subject, detail) AS (
    SELECT queue_id, 'blocked_job', 'job ' || id, 'its parents have all finished'
    FROM awaiting j
    WHERE NOT EXISTS (SELECT FROM open_edge WHERE child = j.id) AND NOT EXISTS (SELECT FROM failed_edge WHERE child = j.id)
      AND NOT EXISTS (SELECT FROM scheduler._run WHERE held AND (schedule_id, id) = (j.schedule_id, j.run_id))
    UNION ALL
    SELECT queue_id, 'blocked_job', 'job ' || id, 'it was not skipped when job ' || parent || ' failed'
    FROM awaiting JOIN failed_edge ON child = id
    UNION ALL
    SELECT coalesce((SELECT queue_id FROM scheduler._job WHERE id = child),
                    (SELECT queue_id FROM scheduler._done WHERE id = child)),
           'blocked_job', 'job ' || child, 'it waits for job ' || parent || ', which has finished'
    FROM open_edge e
    WHERE NOT EXISTS (SELECT FROM scheduler._job WHERE id = e.parent)
      AND (outcome IS NULL OR NOT EXISTS (SELECT FROM open_edge WHERE child = e.parent))
      AND NOT EXISTS (SELECT FROM rechecked WHERE id = e.child)
      AND NOT EXISTS (SELECT FROM rechecked WHERE id = e.parent AND e.outcome IS NOT NULL)
      AND NOT EXISTS (SELECT FROM telling WHERE id = e.parent)
    UNION ALL
    SELECT queue_id, 'blocked_job', 'job ' || id, 'it is first in line for its serial_key'
    FROM first_blocked j
    WHERE awaits_parents IS NULL AND NOT EXISTS (
        SELECT FROM in_line WHERE (serial_key, queue_id) = (j.serial_key, j.queue_id) AND state < scheduler._state('blocked')
    ) AND NOT EXISTS (
        SELECT FROM scheduler._chore
        WHERE kind = scheduler._chore_kind('advance key') AND subject = j.queue_id AND key COLLATE "C" = j.serial_key)
    UNION ALL
    SELECT queue_id, 'blocked_job', 'job ' || id, 'it has neither parents to wait for nor a serial_key'
    FROM scheduler._job WHERE state = scheduler._state('blocked') AND awaits_parents IS NULL AND serial_key IS NULL
    UNION ALL
    SELECT r.schedule_id, 'blocked_job', 'job ' || (
               SELECT coalesce(min(id), r.id) FROM scheduler._job WHERE (schedule_id, run_id) = (r.schedule_id, r.id)),
           'its run is held, and no run before it is open'
    FROM (SELECT DISTINCT ON (schedule_id) * FROM scheduler._run WHERE held ORDER BY schedule_id, id) r
    WHERE NOT EXISTS (SELECT FROM scheduler._job WHERE schedule_id = r.schedule_id AND run_id < r.id)
      AND NOT EXISTS (
          SELECT FROM scheduler._job j WHERE r.revived AND schedule_id = r.schedule_id AND run_id > r.id
            AND NOT EXISTS (SELECT FROM scheduler._run WHERE held AND (schedule_id, id) = (j.schedule_id, j.run_id)))
      AND NOT EXISTS (SELECT FROM advancing WHERE id = r.schedule_id)
    UNION ALL
    SELECT DISTINCT j.queue_id, 'blocked_job', 'job ' || j.id, 'what it is suspended for has come'
    FROM (SELECT j.id, j.queue_id FROM scheduler._signal s JOIN scheduler._job j ON (j.id, j.awaited_signal) = (s.job_id, s.name)
          UNION ALL
          SELECT j.id, j.queue_id FROM scheduler._job j LEFT JOIN scheduler._batch b ON b.id = j.awaited_batch
          WHERE j.awaited_batch IS NOT NULL AND (b.id IS NULL OR b.finished_at IS NOT NULL AND NOT EXISTS (
                    SELECT FROM scheduler._batch_change WHERE batch_id = b.id AND id >= b.changes_from))
            AND NOT EXISTS (SELECT FROM finishing WHERE id = b.id)) j
    WHERE NOT EXISTS (SELECT FROM scheduler._chore WHERE kind = scheduler._chore_kind('check wait') AND subject = j.id)
    UNION ALL
    SELECT id, 'blocked_job', 'batch ' || id, 'it is closed, and its members have all finished'
    FROM scheduler._batch b
    WHERE closed AND finished_at IS NULL AND total = completed + failed AND holds = 0
      AND NOT EXISTS (SELECT FROM scheduler._batch_change WHERE batch_id = b.id AND id >= b.changes_from)
      AND NOT EXISTS (SELECT FROM finishing WHERE id = b.id)
    UNION ALL
    SELECT id, 'unplanned_schedule', 'schedule ' || name, 'it is active, with nothing planned and no run open'
    FROM scheduler._schedule s
    WHERE next_run_at IS NULL AND NOT (paused OR held OR finished) AND broken IS NULL
      AND NOT scheduler._is_reboot(expression)
      AND NOT EXISTS (SELECT FROM scheduler._job WHERE schedule_id = s.id)
      AND NOT EXISTS (SELECT FROM advancing WHERE id = s.id)
    UNION ALL
    SELECT id, 'unplanned_schedule', 'schedule ' || name, 'it is paused by a pause_all that has ended'
    FROM scheduler._schedule
    WHERE held AND NOT EXISTS (TABLE scheduler._pause)
      AND NOT EXISTS (SELECT FROM scheduler._chore WHERE kind = scheduler._chore_kind('apply pauses'))
)
SELECT invariant, subject COLLATE "default", detail FROM finding
WHERE (SELECT is_monitor FROM scheduler._caller) OR scope IN (TABLE scheduler._visible_scope);

COMMENT ON VIEW scheduler.stuck_work IS 'The half of verify() that health() runs: what waits for nothing.';

CREATE VIEW scheduler.inconsistencies WITH (security_barrier) AS
WITH any_job AS NOT MATERIALIZED (SELECT id FROM scheduler._job UNION ALL SELECT id FROM scheduler._done),
     finding (scope, invariant, subject, detail) AS (
    SELECT queue_id, 'job_state', 'job ' || id, 'it is both finished and unfinished'
    FROM scheduler._job WHERE id IN (SELECT id FROM scheduler._done)
    UNION ALL
    SELECT queue_id, 'job_state', 'job ' || id, 'its columns do not fit its state'
    FROM scheduler._job
    WHERE state NOT BETWEEN scheduler._state('suspended') AND scheduler._state('blocked')
       OR num_nonnulls(finished_at, shelf) > 0 OR attempt < 0 OR num_nonnulls(payload, old_payload) <> 1
       OR num_nonnulls(token, lease_until) <> CASE state WHEN scheduler._state('running') THEN 2 ELSE 0 END
       OR (lease IS NOT NULL AND token IS NULL)
       OR (awaits_parents AND state <> scheduler._state('blocked'))
       OR (runner = 0) <> (command IS NULL) OR (group_id IS NULL) <> (group_key IS NULL)
       OR CASE state WHEN scheduler._state('suspended') THEN num_nonnulls(awaited_signal, awaited_batch, expires_at) = 0
                     ELSE num_nonnulls(awaited_signal, awaited_batch) > 0 END
    UNION ALL
    SELECT queue_id, 'job_state', 'job ' || id, 'its columns do not fit its state'
    FROM scheduler._done
    WHERE state NOT BETWEEN scheduler._state('completed') AND scheduler._state('skipped')
       OR num_nulls(finished_at, shelf) > 0 OR token IS NOT NULL
       OR (shelf <> scheduler._shelf('hidden') AND (state = scheduler._state('dead'))
           <> (shelf IN (scheduler._shelf('dead'), scheduler._shelf('pinned dead'))))
    UNION ALL
    SELECT j.queue_id, 'payload', 'job ' || coalesce(j.id, p.job_id),
           CASE WHEN j.id IS NULL THEN 'it has no use for the payload that is stored for it' ELSE 'its payload is missing' END
    FROM (SELECT id, queue_id FROM scheduler._job WHERE payload_is_apart
          UNION ALL
          SELECT id, queue_id FROM scheduler._done WHERE payload_is_apart) j
    FULL JOIN scheduler._payload p ON p.job_id = j.id
    WHERE j.id IS NULL OR p.job_id IS NULL
    UNION ALL
    SELECT queue_id, 'job_state', 'job ' || id, 'its completion was not counted, so find_jobs can miss it'
    FROM scheduler._done j
    LEFT JOIN (SELECT queue_id, range_agg(numrange(low, high, '[]')) AS ids FROM (
        -- NULL stands for every id.
        SELECT id, completed_ids[n], completed_ids[n + 1]
        FROM scheduler._total, generate_series(1, coalesce(cardinality(completed_ids), 1), 2) n
        UNION ALL
        SELECT queue_id, lowest_id, highest_id FROM scheduler._tally
        WHERE lowest_id IS NOT NULL OR (completed > 0 AND stands_in_for IS NULL)
    ) counted (queue_id, low, high) WHERE (low > high) IS NOT TRUE GROUP BY queue_id) c USING (queue_id)
    WHERE state = scheduler._state('completed') AND shelf <> scheduler._shelf('hidden') AND (c.ids @> id::numeric) IS NOT TRUE
      AND EXISTS (SELECT FROM scheduler._queue WHERE id = j.queue_id)
      AND NOT EXISTS (SELECT FROM scheduler._tally WHERE (queue_id, id) = (j.queue_id, j.tally_id))
    UNION ALL
    SELECT queue_id, 'job_queue', 'job ' || id, 'its queue does not exist'
    FROM scheduler._job j WHERE NOT EXISTS (SELECT FROM scheduler._queue WHERE id = j.queue_id)
    UNION ALL
    SELECT queue_id, 'job_queue', 'job ' || id, 'its queue was dropped, and nothing will delete it'
    FROM scheduler._done j
    WHERE shelf <> scheduler._shelf('hidden') AND NOT EXISTS (SELECT FROM scheduler._queue WHERE id = j.queue_id)
      AND NOT EXISTS (SELECT FROM scheduler._chore WHERE kind = scheduler._chore_kind('forget queue') AND subject = j.queue_id)
    UNION ALL
    SELECT id, 'schedule_calendar', 'schedule ' || name, 'its calendar does not exist'
    FROM scheduler._schedule s
    WHERE calendar IS NOT NULL AND NOT EXISTS (SELECT FROM scheduler._calendar WHERE name = s.calendar COLLATE "C")
    UNION ALL
    SELECT queue_id, 'unique_key', 'job ' || min(id), 'job ' || max(id) || ' has the same unique_key'
    FROM scheduler._job j
    WHERE unique_key IS NOT NULL
      AND NOT EXISTS (SELECT FROM scheduler._chore WHERE subject = j.id AND successor IS NOT NULL)
    GROUP BY queue_id, unique_key HAVING count(*) > 1
    UNION ALL
    SELECT queue_id, 'serial_key', 'job ' || min(id), 'job ' || max(id) || ' has the same serial_key, and neither is blocked'
    FROM scheduler._job WHERE serial_key IS NOT NULL AND state <> scheduler._state('blocked')
    GROUP BY queue_id, serial_key HAVING count(*) > 1
    UNION ALL
    SELECT queue_id, 'dependency', 'job ' || id, 'it has got past job ' || parent || ', which does not allow that'
    FROM scheduler._job JOIN scheduler._edge ON child = id
    WHERE awaits_parents IS NULL AND (outcome IS NULL OR (required AND outcome <> scheduler._state('completed')))
    UNION ALL
    SELECT queue_id, 'dependency', 'job ' || id, 'its dependency on job ' || p.parent || ' is missing'
    FROM scheduler._job j, unnest(depends_on) p (parent)
    WHERE NOT EXISTS (SELECT FROM scheduler._edge e WHERE (e.child, e.parent) = (j.id, p.parent))
    UNION ALL
    SELECT NULL, 'leftover', 'job ' || child, 'it is gone, and its dependency on job ' || parent || ' is not'
    FROM scheduler._edge WHERE NOT EXISTS (SELECT FROM any_job WHERE id = child)
    UNION ALL
    SELECT DISTINCT queue_id, 'leftover', 'job ' || job_id, 'it is gone, and its errors are not'
    FROM scheduler._error e WHERE NOT EXISTS (SELECT FROM any_job j WHERE j.id = e.job_id)
    UNION ALL
    SELECT DISTINCT NULL::bigint, 'leftover', 'job ' || job_id, 'it is gone, and its signals are not'
    FROM scheduler._signal s
    WHERE NOT EXISTS (SELECT FROM any_job j WHERE j.id = s.job_id)
      AND NOT EXISTS (SELECT FROM scheduler._chore WHERE kind = scheduler._chore_kind('check wait') AND subject = s.job_id)
    UNION ALL
    SELECT DISTINCT NULL::bigint, 'leftover', 'queue ' || queue_id, 'it is gone, and the settings of its groups are not'
    FROM scheduler._group g WHERE NOT EXISTS (SELECT FROM scheduler._queue WHERE id = g.queue_id)
    UNION ALL
    SELECT id, 'batch', 'batch ' || id, format('it counts %s unfinished members and %s holds, and has %s and %s',
                                               b.unfinished, b.holds, coalesce(m.members, 0), coalesce(h.holds, 0))
    FROM (SELECT b.id, b.total - b.completed - b.failed + coalesce(sum(c.total - c.completed - c.failed), 0) AS unfinished,
                 b.holds + coalesce(sum(c.holds), 0) AS holds
          FROM scheduler._batch b LEFT JOIN scheduler._batch_change c ON c.batch_id = b.id AND c.id >= b.changes_from
          GROUP BY b.id, b.total, b.completed, b.failed, b.holds) b
    FULL JOIN (SELECT batch_id, count(*) FROM scheduler._job WHERE batch_id IS NOT NULL GROUP BY 1) m (id, members) USING (id)
    LEFT JOIN (SELECT held, count(*) FROM scheduler._batch, unnest(holding) held GROUP BY 1) h (id, holds) USING (id)
    WHERE (b.unfinished, b.holds) IS DISTINCT FROM (coalesce(m.members, 0), coalesce(h.holds, 0))
    UNION ALL
    SELECT DISTINCT queue_id, 'job_queue', 'queue ' || queue_id, 'it is gone, and its statistics are not'
    FROM scheduler._stat s WHERE NOT EXISTS (SELECT FROM scheduler._queue WHERE id = s.queue_id)
      AND NOT EXISTS (SELECT FROM scheduler._chore WHERE kind = scheduler._chore_kind('forget queue') AND subject = s.queue_id)
    UNION ALL
    SELECT r.schedule_id, 'run', 'run ' || id, 'its jobs have all finished, and it will not be counted'
    FROM scheduler._run r
    WHERE NOT held AND NOT EXISTS (SELECT FROM scheduler._job WHERE (schedule_id, run_id) = (r.schedule_id, r.id))
      AND NOT EXISTS (SELECT FROM scheduler._tally WHERE flow_run_id = r.id)
    UNION ALL
    SELECT DISTINCT j.schedule_id, 'run', 'run ' || run_id, 'it has unfinished steps, and is not listed as open'
    FROM scheduler._job j JOIN scheduler._schedule s ON s.id = j.schedule_id
    WHERE step IS NOT NULL AND NOT EXISTS (SELECT FROM scheduler._run WHERE (schedule_id, id) = (j.schedule_id, j.run_id))
    UNION ALL
    SELECT id, 'schedule_state', 'schedule ' || name, 'it has a next run, and is not active'
    FROM scheduler._schedule WHERE next_run_at IS NOT NULL AND (paused OR held OR finished OR broken IS NOT NULL)
    UNION ALL
    SELECT t.id, 'stream', 'topic ' || name,
           format('its events should be %s to %s, and it has %s of %s to %s', first, last, e.events, e.lowest, e.highest)
    FROM scheduler._topic t LEFT JOIN scheduler._topic_head h ON h.topic_id = t.id,
         LATERAL (SELECT coalesce(h.pruned_through, 0) + 1, coalesce(h.last_seq, 0)) kept (first, last),
         LATERAL (SELECT count(*), min(seq), max(seq) FROM scheduler._event WHERE topic_id = t.id) e (events, lowest, highest)
    WHERE e.events <> last - first + 1 OR e.lowest <> first OR e.highest <> last
    UNION ALL
    SELECT NULL, 'ids', 'job ' || max(id), 'its id has not been handed out yet'
    FROM any_job HAVING max(id) > (SELECT last_value FROM scheduler._job_id_seq)
)
SELECT invariant, subject COLLATE "default", detail FROM finding
WHERE (SELECT is_monitor FROM scheduler._caller) OR scope IN (TABLE scheduler._visible_scope);

COMMENT ON VIEW scheduler.inconsistencies IS 'The other half of verify(): rows that contradict each other.';

CREATE FUNCTION scheduler.verify() RETURNS TABLE (invariant text, subject text, detail text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    TABLE scheduler.stuck_work UNION ALL TABLE scheduler.inconsistencies
$$;

COMMENT ON FUNCTION scheduler.verify IS 'Reads the tables, and returns one row for each broken invariant.';

CREATE FUNCTION scheduler.repair() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_repair';

COMMENT ON FUNCTION scheduler.repair IS 'Sets going the jobs and schedules that wait for nothing. For superusers.';

CREATE FUNCTION scheduler._duties()
RETURNS TABLE (name text, place integer, succeeded_at timestamptz, due_since timestamptz)
ROWS 20 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_duties';

CREATE FUNCTION scheduler._troubles() RETURNS TABLE (duty text, is_grave boolean, since timestamptz, detail text)
ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_troubles';

CREATE OR REPLACE FUNCTION scheduler.health() RETURNS TABLE (name text, status text, detail text)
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

CREATE OR REPLACE FUNCTION scheduler._from_pg_cron(schedule text, OUT expression text, OUT remark text)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_from_pg_cron';

CREATE FUNCTION scheduler._pg_cron_command(command text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
SELECT CASE WHEN command ~ '^\s*$' THEN ';' ELSE command END
$$;

CREATE FUNCTION scheduler._report_pg_cron_load() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    peak bigint;
    executors constant integer := current_setting('pg_scheduler.max_executors');
    advice text[];
BEGIN
    SELECT coalesce(max(running), 0) INTO peak FROM (
        SELECT sum(step) OVER (ORDER BY at, step) AS running
        FROM cron.job_run_details,
             LATERAL (VALUES (start_time, 1), (greatest(end_time, start_time + interval '1 microsecond'), -1)) edge (at, step)
        WHERE start_time IS NOT NULL
    ) moments;
    advice := array_remove(ARRAY[
        CASE WHEN peak > executors THEN format('Raise pg_scheduler.max_executors to %s.', least(peak, 64)) END,
        CASE WHEN 3 * (peak - 4) > current_setting('max_connections')::integer
            THEN format('Raise max_connections to %s.', 3 * (peak - 4)) END,
        CASE WHEN peak > 4 AND peak + 4 > current_setting('max_worker_processes')::integer
            THEN format('Unless pg_hba.conf lets the jobs'' roles in from this host, raise max_worker_processes to %s.', peak + 4) END
    ], NULL);
    RAISE NOTICE 'pg_cron''s history shows up to % % running at once, and pg_scheduler.max_executors is %. %',
        peak, CASE peak WHEN 1 THEN 'job' ELSE 'jobs' END, executors,
        coalesce(nullif(array_to_string(advice, ' '), ''), 'No setting needs to be raised.');
END
$$;

CREATE OR REPLACE FUNCTION scheduler.import_pg_cron(dry_run boolean DEFAULT false)
RETURNS TABLE (jobid bigint, name text, outcome text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    job record;
    timing record;
    schedule_id bigint;
    imported jsonb;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_cron') OR to_regnamespace('scheduler_cron') IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_cron is not installed in this database',
            HINT = 'Run the import in the database that cron.database_name names.';
    END IF;
    -- Of equal keys, the last stays.
    imported := (SELECT jsonb_object_agg(origin, s.name ORDER BY s.name DESC)
                 FROM scheduler.schedules s, textcat(s.metadata #>> '{pg_cron,jobid}', ' ' || s.owner) origin
                 WHERE origin IS NOT NULL);
    FOR job IN SELECT * FROM cron.job j ORDER BY j.jobid LOOP
        jobid := job.jobid;
        name := imported ->> (job.jobid || ' ' || job.username);
        outcome := CASE
            WHEN name IS NOT NULL THEN 'already imported'
            WHEN job.nodename !~ '^(localhost|127\.0\.0\.1|::1|/.*|)$'
             AND job.nodename IS DISTINCT FROM current_setting('cron.host', true)
              OR job.nodeport <> current_setting('port')::integer
                THEN format('left: it runs on %s:%s', job.nodename, job.nodeport)
        END;
        IF outcome IS NULL THEN
            BEGIN
                timing := scheduler._from_pg_cron(job.schedule);
                IF timing.expression IS NULL THEN
                    RAISE invalid_parameter_value USING MESSAGE = format('schedule "%s" never fires', job.schedule);
                END IF;
                schedule_id := scheduler._register_like_pg_cron(
                    job.username, coalesce(nullif(job.jobname::text, ''), 'cron-' || job.jobid), timing.expression,
                    coalesce(current_setting('cron.timezone', true), 'GMT'), scheduler._pg_cron_command(job.command),
                    jsonb_build_object('pg_cron', jsonb_build_object('jobid', job.jobid, 'jobname', job.jobname))
                );
                name := (SELECT s.name FROM scheduler.schedules s WHERE s.id = schedule_id);
                PERFORM scheduler.alter_schedule(name, database => job.database) WHERE job.database <> current_database();
                IF job.active THEN
                    PERFORM cron.alter_job(job.jobid, active => false);
                ELSE
                    PERFORM scheduler.pause(name);
                END IF;
                outcome := concat(CASE WHEN dry_run THEN 'would be ' END, 'imported', CASE WHEN NOT job.active THEN ' paused' END,
                                  ' as "' || timing.expression || '": ' || timing.remark);
                -- A dry run does it all, to meet the same errors, and then rolls this block back.
                IF dry_run THEN
                    RAISE SQLSTATE 'PSDRY';
                END IF;
            EXCEPTION
                WHEN SQLSTATE 'PSDRY' THEN NULL;
                WHEN OTHERS THEN
                    name := NULL;
                    outcome := 'left: ' || SQLERRM;
            END;
        END IF;
        name := coalesce(name, job.jobname);
        RETURN NEXT;
    END LOOP;
    PERFORM scheduler._report_pg_cron_load();
END
$$;

COMMENT ON FUNCTION scheduler.import_pg_cron IS
    'Copies pg_cron''s jobs, deactivates the originals, and reports on each.';

-- ALTER DEFAULT PRIVILEGES may have granted or withheld something on the new objects.
DO $$
DECLARE
    object record;
BEGIN
    FOR object IN
        SELECT 'TABLE' AS kind, c.oid::regclass::text AS name, a.grantee
        FROM pg_class c, aclexplode(c.relacl) a
        WHERE c.relnamespace = 'scheduler'::regnamespace AND a.grantee <> c.relowner AND c.relname IN (
            '_readable_ids', 'calendars', 'unconsumed_queues', 'topics', 'locks', 'grants', 'groups',
            'batches', '_watched_queue', 'queue_stats', 'queue_histograms', '_visible_scope',
            'stuck_work', 'inconsistencies', '_payload', '_group', '_key', '_signal', '_batch', '_batch_change',
            '_calendar', '_stat', '_stat_spill')
        UNION
        SELECT 'ROUTINE', p.oid::regprocedure::text, a.grantee
        FROM pg_proc p, aclexplode(p.proacl) a
        WHERE p.pronamespace = 'scheduler'::regnamespace AND a.grantee <> p.proowner AND p.proname IN (
            'enqueue_jobs', 'suspend', 'signal', 'current_job', 'set_result', '_find_jobs', 'backfill',
            'configure_calendar', 'drop_calendar', 'wait_stream', '_state', '_shelf', '_chore_kind', '_right',
            '_group_ids', '_queue_ids', '_wanted', '_object', '_with_wake', '_sleepers', 'configure_group', 'open_batch',
            'close_batch', 'cancel_batch', '_histograms', '_is_reboot', 'verify', 'repair', '_duties', '_troubles',
            '_has_neglected_job', '_pg_cron_command', '_report_pg_cron_load')
    LOOP
        EXECUTE format('REVOKE ALL ON %s %s FROM %s', object.kind, object.name,
            CASE WHEN object.grantee = 0 THEN 'PUBLIC' ELSE object.grantee::regrole::text END);
    END LOOP;

    -- As the install script does for every table.
    FOR object IN
        SELECT oid::regclass AS name, relkind FROM pg_class WHERE relnamespace = 'scheduler'::regnamespace AND relname IN (
            '_payload', '_group', '_key', '_signal', '_batch', '_batch_change', '_calendar', '_stat', '_stat_spill')
    LOOP
        PERFORM pg_extension_config_dump(object.name, '');
        CONTINUE WHEN object.relkind <> 'r';
        EXECUTE format('CREATE TRIGGER hold_off_workers BEFORE INSERT ON %s '
                       'EXECUTE FUNCTION scheduler._hold_off_workers()', object.name);
        EXECUTE format('ALTER TABLE %s SET (autovacuum_vacuum_cost_delay = 0)', object.name);
    END LOOP;
END
$$;
GRANT EXECUTE ON ROUTINE
    scheduler.enqueue_jobs, scheduler.suspend, scheduler.signal, scheduler.current_job, scheduler.set_result,
    scheduler._find_jobs, scheduler.backfill, scheduler.configure_calendar, scheduler.drop_calendar,
    scheduler.wait_stream, scheduler._state, scheduler._shelf, scheduler._chore_kind, scheduler._right,
    scheduler._group_ids, scheduler._queue_ids,
    scheduler._wanted, scheduler._object, scheduler._with_wake, scheduler._sleepers, scheduler.configure_group,
    scheduler.open_batch, scheduler.close_batch, scheduler.cancel_batch, scheduler._histograms,
    scheduler._is_reboot, scheduler.verify, scheduler.repair, scheduler._duties, scheduler._troubles,
    scheduler._has_neglected_job, scheduler._pg_cron_command, scheduler._report_pg_cron_load
TO PUBLIC;
GRANT SELECT ON
    scheduler.groups, scheduler.batches, scheduler.topics, scheduler.locks, scheduler.grants, scheduler.calendars,
    scheduler.stuck_work, scheduler.inconsistencies, scheduler.unconsumed_queues, scheduler.queue_stats,
    scheduler.queue_histograms
TO PUBLIC;

-- Until then the planner takes each new column for full, and goes by none of the n_distinct settings.
ANALYZE scheduler._job, scheduler._done, scheduler._edge, scheduler._tally, scheduler._worker, scheduler._position,
    scheduler._start;

-- A later library cannot read these tables yet. Its ticker repairs them once they are current.
SELECT scheduler.repair() WHERE scheduler._library_version() = '0.2.0';

SELECT scheduler._installed();
