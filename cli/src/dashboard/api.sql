-- Each route starts with "--- METHOD PATH (FIELDS)". Its statement reads the fields from "a" and returns
-- one value, which is sent as JSON. No row means 404.

--- GET /api/health
SELECT json_agg(h) FROM scheduler.health() h

--- GET /api/queues
SELECT coalesce(json_agg(q ORDER BY name), '[]') FROM (
    SELECT *, extract(epoch FROM oldest_ready_age) AS oldest_ready_seconds FROM scheduler.queues
) q

--- POST /api/queues/{name}/pause (name text)
SELECT json_build_object('changed', scheduler.pause_queue(a.name))

--- POST /api/queues/{name}/resume (name text)
SELECT json_build_object('changed', scheduler.resume_queue(a.name))

--- GET /api/schedules (search text, after text, max_schedules integer)
SELECT coalesce(json_agg(to_jsonb(s) || jsonb_build_object(
    'english', CASE WHEN state <> 'broken' THEN scheduler.describe(schedule) END,
    'last_runs', (
        SELECT coalesce(jsonb_agg(jsonb_build_object('id', id, 'state', state) ORDER BY id DESC), '[]')
        FROM scheduler.jobs
        WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(schedule => s.name, max_jobs => 10)))
    )
) ORDER BY name), '[]') FROM (
    SELECT * FROM scheduler.schedules
    WHERE name > coalesce(a.after, '') AND strpos(lower(name), lower(coalesce(a.search, '') COLLATE "C")) > 0
    ORDER BY name LIMIT coalesce(a.max_schedules, 100)
) s

--- GET /api/schedules/{name} (name text)
SELECT to_jsonb(s) || jsonb_build_object('payload_text', jsonb_pretty(payload))
FROM scheduler.schedules s WHERE name = a.name

--- POST /api/schedules (name text, schedule text, queue text, payload jsonb, timezone text, priority integer, max_attempts integer, timeout interval, expires_in interval, catch_up text, grace interval, overlap text, jitter interval, starts_at timestamptz, ends_at timestamptz, max_runs bigint, exclude text, run_immediately boolean, expect_success_every interval, description text, tags text[], metadata jsonb, command text, flow jsonb)
SELECT json_build_object('next_run_at', scheduler.register(
    a.name, a.schedule, a.queue, a.payload, a.timezone, a.priority, a.max_attempts, a.timeout,
    a.expires_in, a.catch_up, a.grace, a.overlap, a.jitter, a.starts_at, a.ends_at, a.max_runs,
    a.exclude, a.run_immediately, a.expect_success_every, a.description, a.tags, a.metadata, a.command,
    a.flow
))

--- PATCH /api/schedules/{name} (name text, schedule text, queue text, payload jsonb, timezone text, priority integer, max_attempts integer, timeout interval, expires_in interval, catch_up text, grace interval, overlap text, jitter interval, starts_at timestamptz, ends_at timestamptz, max_runs bigint, exclude text, run_immediately boolean, expect_success_every interval, description text, tags text[], metadata jsonb, command text, flow jsonb, reset text[])
SELECT json_build_object('next_run_at', scheduler.alter_schedule(
    a.name, a.schedule, a.queue, a.payload, a.timezone, a.priority, a.max_attempts, a.timeout,
    a.expires_in, a.catch_up, a.grace, a.overlap, a.jitter, a.starts_at, a.ends_at, a.max_runs,
    a.exclude, a.run_immediately, a.expect_success_every, a.description, a.tags, a.metadata, a.command,
    a.flow, a.reset
))

--- DELETE /api/schedules/{name} (name text)
SELECT json_build_object('changed', true) WHERE scheduler.unregister(a.name)

--- POST /api/schedules/{name}/run (name text)
SELECT json_build_object('id', scheduler.run_now(a.name))

--- POST /api/schedules/{name}/pause (name text)
SELECT json_build_object('changed', scheduler.pause(a.name))

--- POST /api/schedules/{name}/resume (name text)
SELECT json_build_object('changed', scheduler.resume(a.name))

--- GET /api/preview (schedule text, timezone text, exclude text, count integer)
SELECT json_build_object(
    'english', scheduler.describe(a.schedule),
    'next_runs', ARRAY(SELECT scheduler.next_runs(a.schedule, a.timezone, a.count, exclude => a.exclude))
)

--- GET /api/jobs (queue text, state text, schedule text, tag text, before bigint, max_jobs integer)
SELECT coalesce(json_agg(j ORDER BY id DESC), '[]') FROM (
    SELECT id, queue, state, priority, attempt, max_attempts, run_at, created_at, started_at, finished_at,
           worker, schedule, step, tags, progress, left(last_error, 200) AS last_error,
           left(coalesce(command, payload::text), 200) AS summary
    FROM scheduler.jobs
    WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(a.queue, a.state, a.schedule, a.tag, a.before, a.max_jobs)))
) j

--- POST /api/jobs (queue text, payload jsonb, run_at timestamptz, delay interval, priority integer, max_attempts integer, timeout interval, expires_in interval, unique_key text, on_conflict text, serial_key text, depends_on bigint[], run_if text, tags text[], metadata jsonb, command text)
SELECT json_build_object('id', scheduler.enqueue(
    a.queue, a.payload, a.run_at, a.delay, a.priority, a.max_attempts, a.timeout, a.expires_in,
    a.unique_key, a.on_conflict, a.serial_key, a.depends_on, a.run_if, a.tags, a.metadata, a.command
))

--- GET /api/jobs/{id} (id bigint)
SELECT to_jsonb(j) || jsonb_build_object(
    'errors', (SELECT coalesce(jsonb_agg(e ORDER BY failed_at), '[]') FROM scheduler.job_errors e WHERE job_id = a.id),
    'pretty', jsonb_build_object(
        'payload', jsonb_pretty(payload), 'result', jsonb_pretty(result), 'inputs', jsonb_pretty(inputs),
        'checkpoint', jsonb_pretty(checkpoint), 'metadata', jsonb_pretty(metadata)
    )
) FROM scheduler.jobs j WHERE id = a.id

--- GET /api/jobs/{id}/flow (id bigint)
WITH RECURSIVE related (id) AS (
    SELECT a.id
    UNION
    SELECT next.id FROM related, LATERAL (
        (SELECT depends_on FROM scheduler.job_dependencies WHERE job_id = related.id LIMIT 200)
        UNION ALL
        (SELECT job_id FROM scheduler.job_dependencies WHERE depends_on = related.id LIMIT 200)
    ) next (id)
)
SELECT json_agg(j ORDER BY id) FROM (
    SELECT id, step, queue, state, depends_on FROM scheduler.jobs
    WHERE id = ANY (ARRAY(SELECT id FROM related LIMIT 200))
) j

--- POST /api/jobs/{id}/cancel (id bigint)
SELECT json_build_object('changed', scheduler.cancel(a.id))

--- POST /api/jobs/{id}/redrive (id bigint)
SELECT json_build_object('changed', scheduler.redrive(a.id))

--- POST /api/jobs/{id}/reschedule (id bigint, run_at timestamptz, priority integer)
SELECT json_build_object('changed', scheduler.reschedule(a.id, a.run_at, a.priority))

--- GET /api/dead_letters (queue text, before bigint, max_jobs integer)
SELECT coalesce(json_agg(j ORDER BY id DESC), '[]') FROM (
    SELECT id, queue, attempt, finished_at, schedule, left(last_error, 500) AS last_error,
           left(coalesce(command, payload::text), 200) AS summary
    FROM scheduler.dead_letters
    WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(a.queue, 'dead', before => a.before, max_jobs => a.max_jobs)))
) j

--- POST /api/dead_letters/redrive (ids bigint[], queue text)
SELECT json_build_object('count', count(*) FILTER (WHERE scheduler.redrive(id))) FROM (
    SELECT id FROM scheduler.dead_letters WHERE id = ANY (a.ids) OR (a.ids IS NULL AND queue = a.queue) ORDER BY id
) chosen

--- POST /api/dead_letters/purge (ids bigint[], queue text)
SELECT json_build_object('count', CASE WHEN a.ids IS NULL THEN scheduler.purge(a.queue) ELSE (
    SELECT count(*) FILTER (WHERE scheduler.purge_job(id)) FROM scheduler.dead_letters WHERE id = ANY (a.ids)
) END)

--- GET /api/workers
SELECT coalesce(json_agg(w ORDER BY queue, worker), '[]') FROM scheduler.workers w

--- GET /api/streams
SELECT coalesce(json_agg(c ORDER BY topic, consumer), '[]') FROM scheduler.stream_consumers c
