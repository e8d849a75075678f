-- Schedules and their runs.

--- PART options
name text, schedule text, queue text, payload jsonb, timezone text, priority integer, max_attempts integer, timeout interval, expires_in interval, catch_up text, grace interval, overlap text, jitter interval, starts_at timestamptz, ends_at timestamptz, max_runs bigint, exclude text, run_immediately boolean, expect_success_every interval, description text, tags text[], metadata jsonb, command text, flow jsonb, database text, calendar text, keep_runs integer, group_key text, cost integer

--- PART schedule
to_jsonb(s) || jsonb_build_object(
    'english', CASE WHEN s.state <> 'broken' THEN scheduler.describe(s.schedule) END,
    'is_late', coalesce(s.next_run_at < now() - interval '5 seconds', false),
    'is_overdue', @is_overdue
)

--- PART is_overdue
coalesce(s.state = 'active' AND greatest(s.last_success_at, s.created_at, s.starts_at) + s.expect_success_every < now(), false)

--- PART runs
-- The newest "wanted" runs of "s". The steps of one run share their creation time.
SELECT min(id) AS id, scheduled_for, created_at, min(trigger) AS trigger, min(started_at) AS started_at,
       CASE WHEN every(finished_at IS NOT NULL) THEN max(finished_at) END AS finished_at,
       CASE WHEN count(*) = 1 THEN min(state)
            WHEN bool_or(finished_at IS NULL) AND bool_or(started_at IS NOT NULL) THEN 'running'
            ELSE (array_agg(state ORDER BY array_position(
                '{ready,scheduled,blocked,dead,cancelled,expired,completed,skipped}', state)))[1]
       END AS state,
       jsonb_agg(jsonb_build_object('id', id, 'step', step, 'state', state) ORDER BY id) AS jobs,
       min(@headline) FILTER (WHERE state = 'dead') AS error
FROM scheduler.jobs
WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(
    schedule => s.name, max_jobs => least(wanted::bigint * coalesce(jsonb_array_length(s.flow), 1), 10000)::integer
)))
GROUP BY scheduled_for, created_at, CASE WHEN step IS NULL THEN id END ORDER BY 1 DESC LIMIT wanted

--- GET /api/schedules (search text, after text, max_schedules integer)
SELECT coalesce(json_agg(@schedule || jsonb_build_object('last_runs', (
    SELECT coalesce(jsonb_agg(jsonb_build_object('id', id, 'state', state) ORDER BY id DESC), '[]')
    FROM (SELECT 10) asked (wanted), LATERAL (@runs) r
)) ORDER BY name), '[]') FROM (
    SELECT * FROM scheduler.schedules
    WHERE name > coalesce(a.after, '') AND strpos(lower(name), lower(coalesce(a.search, '') COLLATE "C")) > 0
    ORDER BY name LIMIT coalesce(a.max_schedules, 100)
) s

--- GET /api/schedules/{name} (name text)
SELECT @schedule || jsonb_build_object(
    'payload_text', jsonb_pretty(payload), 'metadata_text', jsonb_pretty(metadata),
    'flow_text', (SELECT E'[\n' || string_agg('  ' || step::text, E',\n') || E'\n]' FROM jsonb_array_elements(flow) step)
) FROM scheduler.schedules s WHERE name = a.name

--- GET /api/schedules/{name}/runs (name text, max_runs integer)
SELECT (SELECT coalesce(json_agg(r ORDER BY id DESC), '[]') FROM (@runs) r)
FROM scheduler.schedules s, coalesce(a.max_runs, 20) wanted WHERE name = a.name

--- POST /api/schedules (@options)
SELECT json_build_object('next_run_at', scheduler.register(a.name, a.schedule, ...))

--- PATCH /api/schedules/{name} (@options, reset text[])
SELECT json_build_object('next_run_at', scheduler.alter_schedule(a.name, ...))

--- DELETE /api/schedules/{name} (name text)
SELECT json_build_object('changed', true) WHERE scheduler.unregister(a.name)

--- POST /api/schedules/{name}/run (name text)
SELECT json_build_object('id', scheduler.run_now(a.name))

--- POST /api/schedules/{name}/pause (name text)
SELECT json_build_object('changed', scheduler.pause(a.name))

--- POST /api/schedules/{name}/resume (name text)
SELECT json_build_object('changed', scheduler.resume(a.name))

--- POST /api/schedules/{name}/backfill (name text, first_time timestamptz, last_time timestamptz, again boolean)
SELECT json_build_object('runs', coalesce(json_agg(b), '[]')) FROM scheduler.backfill(a.name, a.first_time, a.last_time, a.again) b

--- GET /api/calendars
SELECT coalesce(json_agg(c ORDER BY name), '[]') FROM scheduler.calendars c

--- GET /api/preview (schedule text, timezone text, exclude text, count integer, after timestamptz, calendar text, name text)
SELECT json_build_object(
    'english', scheduler.describe(a.schedule), 'next_runs', ARRAY(SELECT scheduler.next_runs(a.schedule, ...))
)
