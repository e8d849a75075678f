-- The library reads and writes these tables directly and checks their columns against src/store,
-- where the numbers that stand for states and choices are listed. Durations in bigint are microseconds.

SET LOCAL search_path = pg_catalog, pg_temp;

CREATE SCHEMA scheduler;
COMMENT ON SCHEMA scheduler IS 'Scheduler and job queue. USAGE on it lets a role in.';

SET LOCAL default_table_access_method = heap;

CREATE SEQUENCE scheduler._id_seq;
CREATE SEQUENCE scheduler._job_id_seq;

CREATE TABLE scheduler._role (
    id bigint PRIMARY KEY,
    role regrole NOT NULL UNIQUE
);

CREATE TABLE scheduler._grant (
    object bigint,
    grantee bigint,
    rights integer NOT NULL,
    PRIMARY KEY (object, grantee)
);

CREATE TABLE scheduler._queue (
    id bigint PRIMARY KEY,
    owner bigint NOT NULL,
    lease interval NOT NULL,
    backoff_base interval NOT NULL,
    backoff_max interval NOT NULL,
    keep_completed interval NOT NULL,
    rate_period interval NOT NULL,
    max_attempts integer NOT NULL,
    backoff smallint NOT NULL,
    paused boolean NOT NULL,
    name text COLLATE "C" NOT NULL UNIQUE,
    timeout interval,
    keep_dead interval,
    concurrency integer,
    rate_limit integer,
    max_pending bigint,
    events_topic_id bigint,
    group_concurrency integer,
    group_rate_limit integer,
    schedule_events boolean
);

-- Unfinished jobs. Every index but the key is partial, so a job pays only for what it uses.
-- Trailing NULLs are not stored. A dump made with --inserts goes by position, so a released column keeps its place.
CREATE TABLE scheduler._job (
    -- Merging a job's two entries frees too little to save a split.
    id bigint PRIMARY KEY WITH (deduplicate_items = off, fillfactor = 98),
    queue_id bigint NOT NULL,
    runner bigint NOT NULL,
    run_at timestamptz NOT NULL,
    -- NULL while it equals run_at.
    created_at timestamptz,
    priority integer NOT NULL,
    -- NULL for 0.
    attempt integer,
    state smallint NOT NULL,
    -- The payload of a row that 0.1.0 wrote, or that its dump inserted by position.
    old_payload jsonb,
    worker text COLLATE "C",
    started_at timestamptz,
    token bigint,
    lease bigint,
    lease_until timestamptz,
    finished_at timestamptz,
    shelf smallint,
    max_attempts integer,
    result jsonb,
    deadline timestamptz,
    timeout bigint,
    expires_at timestamptz,
    schedule_id bigint,
    run_id bigint,
    scheduled_for timestamptz,
    schedule text COLLATE "C",
    progress real,
    awaits_parents boolean,
    step text,
    message text,
    checkpoint jsonb,
    inputs jsonb,
    last_error text,
    unique_key text COLLATE "C",
    serial_key text COLLATE "C",
    depends_on bigint[],
    tags text[],
    metadata jsonb,
    command text,
    tally_id bigint,
    -- An update logs a row from its first changed byte to its last, so this follows all that a claim changes.
    payload jsonb,
    ready_at timestamptz,
    inherits_attempts boolean,
    replacements bigint,
    superseded_by bigint,
    database text,
    trigger smallint,
    group_id bigint,
    group_key text COLLATE "C",
    cost integer,
    batch_id bigint,
    due_by timestamptz,
    runs_on_failure boolean,
    awaited_signal text COLLATE "C",
    awaited_batch bigint,
    wake jsonb,
    payload_is_apart boolean
-- Vacuum would truncate under load too, only for the table to grow again. The ticker does it once all is quiet.
) WITH (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = false);
-- Jobs join this one, the key, _job_running and _done_shelf at the end, so room that a split left behind would stay empty.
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
CREATE INDEX _job_suspended ON scheduler._job (queue_id, id) WHERE state = -1;
CREATE INDEX _job_batch ON scheduler._job (batch_id, state) WHERE batch_id IS NOT NULL;
CREATE INDEX _job_awaits_batch ON scheduler._job (awaited_batch) WHERE awaited_batch IS NOT NULL;
CREATE INDEX _job_running ON scheduler._job (queue_id, lease_until) WITH (fillfactor = 98) WHERE state = 1;
CREATE INDEX _job_blocked ON scheduler._job (queue_id, id) WHERE state = 2;
CREATE INDEX _job_expiring ON scheduler._job (queue_id, expires_at, id) WHERE expires_at IS NOT NULL;
CREATE INDEX _job_unique ON scheduler._job (unique_key, queue_id, run_at) WHERE unique_key IS NOT NULL;
CREATE INDEX _job_serial ON scheduler._job (serial_key, queue_id, state, id) WHERE serial_key IS NOT NULL;
CREATE INDEX _job_run ON scheduler._job (schedule_id, run_id) WHERE schedule_id IS NOT NULL;
CREATE INDEX _job_fire ON scheduler._job (schedule_id, scheduled_for) WHERE schedule_id IS NOT NULL;
-- For the views and `find_jobs`.
CREATE INDEX _job_schedule ON scheduler._job (schedule, state, id) WHERE schedule IS NOT NULL;
CREATE INDEX _job_tags ON scheduler._job USING gin (tags) WITH (fastupdate = off) WHERE tags IS NOT NULL;

-- Finished jobs.
CREATE TABLE scheduler._done (LIKE scheduler._job, PRIMARY KEY (id))
WITH (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = false);
CREATE INDEX _done_shelf ON scheduler._done (queue_id, shelf, state, finished_at) WITH (fillfactor = 98);
CREATE INDEX _done_run ON scheduler._done (schedule_id, run_id) WHERE schedule_id IS NOT NULL;
CREATE INDEX _done_fire ON scheduler._done (schedule_id, scheduled_for) WHERE schedule_id IS NOT NULL;
CREATE INDEX _done_batch ON scheduler._done (batch_id) WHERE batch_id IS NOT NULL;
CREATE INDEX _done_pinned ON scheduler._done (schedule_id, run_id) WHERE schedule_id IS NOT NULL AND shelf >= 3;
-- For the views and `find_jobs`.
CREATE INDEX _done_ended ON scheduler._done (state, queue_id, id) WHERE state <> 3;
CREATE INDEX _done_dead ON scheduler._done (id) WHERE shelf <> 0 AND shelf IN (1, 4);
CREATE INDEX _done_unique ON scheduler._done (unique_key) WHERE unique_key IS NOT NULL;
CREATE INDEX _done_serial ON scheduler._done (serial_key) WHERE serial_key IS NOT NULL;
CREATE INDEX _done_schedule ON scheduler._done (schedule, state, id) WHERE schedule IS NOT NULL;
CREATE INDEX _done_tags ON scheduler._done USING gin (tags) WITH (fastupdate = off) WHERE tags IS NOT NULL;

-- A large payload is written once, here, and not with each version of its job.
CREATE TABLE scheduler._payload (
    job_id bigint PRIMARY KEY,
    payload jsonb NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.05, vacuum_truncate = false);

CREATE TABLE scheduler._error (
    job_id bigint,
    id bigint,
    queue_id bigint NOT NULL,
    failed_at timestamptz NOT NULL,
    attempt integer NOT NULL,
    worker text,
    error text NOT NULL,
    PRIMARY KEY (job_id, id)
);

CREATE TABLE scheduler._edge (
    child bigint,
    parent bigint,
    outcome smallint,
    required boolean NOT NULL,
    input text NOT NULL,
    result jsonb,
    lingers boolean,
    PRIMARY KEY (child, parent)
);
CREATE INDEX _edge_parent ON scheduler._edge (parent);
CREATE INDEX _edge_open ON scheduler._edge (child) WHERE outcome IS NULL OR lingers;
CREATE INDEX _edge_failed ON scheduler._edge (child) WHERE required AND outcome <> 3;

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

CREATE TABLE scheduler._chore (
    id bigint,
    subject bigint NOT NULL,
    kind smallint NOT NULL,
    key text,
    -- The default is for the dumps of 0.1.0.
    lane bigint DEFAULT 0,
    successor bigint,
    PRIMARY KEY (lane, id)
) WITH (vacuum_truncate = false);
CREATE INDEX _chore_superseded ON scheduler._chore (subject) WHERE successor IS NOT NULL;

CREATE TABLE scheduler._tally (
    id bigint,
    queue_id bigint NOT NULL,
    at timestamptz NOT NULL,
    completed bigint NOT NULL,
    failed bigint NOT NULL,
    worker text,
    schedule_id bigint,
    flow_run_id bigint,
    duration bigint,
    outcome smallint,
    error text,
    is_open boolean,
    stands_in_for bigint,
    lowest_id bigint,
    highest_id bigint,
    PRIMARY KEY (queue_id, id)
) WITH (vacuum_truncate = false);
CREATE INDEX _tally_stand_in ON scheduler._tally (stands_in_for) WHERE stands_in_for IS NOT NULL;

CREATE TABLE scheduler._total (
    id bigint PRIMARY KEY,
    succeeded bigint NOT NULL,
    failed bigint NOT NULL,
    duration bigint NOT NULL,
    last_success_at timestamptz,
    last_error text,
    completed_ids bigint[]
) WITH (fillfactor = 70);

CREATE TABLE scheduler._worker (
    queue_id bigint,
    last_seen_at timestamptz NOT NULL,
    worker text COLLATE "C",
    PRIMARY KEY (queue_id, worker)
) WITH (fillfactor = 70);

CREATE TABLE scheduler._schedule (
    id bigint PRIMARY KEY,
    owner bigint NOT NULL,
    anchor timestamptz NOT NULL,
    planned_at timestamptz NOT NULL,
    created_at timestamptz NOT NULL,
    runs bigint NOT NULL,
    fires bigint NOT NULL,
    missed bigint NOT NULL,
    skipped bigint NOT NULL,
    priority integer NOT NULL,
    catch_up smallint NOT NULL,
    paused boolean NOT NULL,
    held boolean NOT NULL,
    finished boolean NOT NULL,
    run_immediately boolean NOT NULL,
    next_run_at timestamptz,
    last_run_at timestamptz,
    name text COLLATE "C" NOT NULL UNIQUE,
    expression text NOT NULL,
    timezone text NOT NULL,
    payload jsonb NOT NULL,
    queue text COLLATE "C",
    overlap smallint,
    max_attempts integer,
    timeout interval,
    expires_in interval,
    grace interval,
    jitter interval,
    starts_at timestamptz,
    ends_at timestamptz,
    max_runs bigint,
    exclude text,
    expect_success_every interval,
    description text,
    tags text[],
    metadata jsonb,
    command text,
    flow jsonb,
    broken text,
    database text,
    calendar text,
    keep_runs integer,
    group_key text,
    cost integer
) WITH (vacuum_truncate = false);
CREATE INDEX _schedule_due ON scheduler._schedule (owner, next_run_at, id) WHERE next_run_at IS NOT NULL;

CREATE TABLE scheduler._calendar (
    version bigint NOT NULL,
    owner bigint NOT NULL,
    name text COLLATE "C" PRIMARY KEY,
    dates date[] NOT NULL
);

CREATE TABLE scheduler._pause (role_id bigint PRIMARY KEY);

CREATE TABLE scheduler._run (
    schedule_id bigint,
    id bigint,
    held boolean NOT NULL,
    revived boolean,
    PRIMARY KEY (schedule_id, id)
);
CREATE INDEX _run_held ON scheduler._run (schedule_id, id) WHERE held;

CREATE TABLE scheduler._topic (
    id bigint PRIMARY KEY,
    owner bigint NOT NULL,
    keep interval NOT NULL,
    name text COLLATE "C" NOT NULL UNIQUE
);

CREATE TABLE scheduler._outbox (
    topic_id bigint,
    seq bigint,
    published_at timestamptz NOT NULL,
    payload jsonb NOT NULL,
    key text,
    PRIMARY KEY (topic_id, seq)
) WITH (vacuum_truncate = false);

CREATE TABLE scheduler._event (LIKE scheduler._outbox, PRIMARY KEY (topic_id, seq));

CREATE TABLE scheduler._topic_head (
    topic_id bigint PRIMARY KEY,
    last_seq bigint NOT NULL,
    pruned_through bigint NOT NULL
) WITH (fillfactor = 70);

CREATE TABLE scheduler._position (
    topic_id bigint,
    seq bigint NOT NULL,
    consumer text COLLATE "C",
    PRIMARY KEY (topic_id, consumer)
) WITH (fillfactor = 70);

-- Named locks and rate limits.
CREATE TABLE scheduler._resource (
    id bigint NOT NULL,
    owner bigint NOT NULL,
    fence bigint NOT NULL,
    held_until timestamptz NOT NULL,
    kind smallint,
    name text COLLATE "C",
    holder text,
    PRIMARY KEY (kind, name)
) WITH (fillfactor = 70);
CREATE INDEX _resource_id ON scheduler._resource (id);

CREATE TABLE scheduler._start (
    scope bigint,
    at timestamptz,
    total bigint,
    count bigint NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (scope, at, total)
) WITH (vacuum_truncate = false);

-- The views look these up for each queue, batch, topic or job. ANALYZE sees only the few that hold most rows, and the
-- planner would then scan the whole table for every one of the others.
-- With more for _job, a queue looks so small that one of its groups is sought among all its jobs.
ALTER TABLE scheduler._job ALTER queue_id SET (n_distinct = 100);
ALTER TABLE scheduler._done ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._group ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._tally ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._worker ALTER queue_id SET (n_distinct = 1000);
ALTER TABLE scheduler._batch_change ALTER batch_id SET (n_distinct = 1000);
ALTER TABLE scheduler._position ALTER topic_id SET (n_distinct = 1000);
ALTER TABLE scheduler._start ALTER scope SET (n_distinct = 1000);
ALTER TABLE scheduler._edge ALTER child SET (n_distinct = -0.5), ALTER parent SET (n_distinct = -0.5);

SET LOCAL default_table_access_method TO DEFAULT;
