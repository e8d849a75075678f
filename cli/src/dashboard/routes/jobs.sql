-- Jobs, batches and dead letters.

--- PART headline
-- The line of last_error that says what went wrong. Python puts it last, and other languages first.
left(CASE WHEN strpos(last_error, 'Traceback (most recent call last)') > 0
          THEN split_part(rtrim(last_error, E' \r\n'), E'\n', -1)
          ELSE split_part(ltrim(last_error, E' \r\n'), E'\n', 1) END, 200)

--- PART cause
-- The headline without what differs from job to job: ids and numbers, but for HTTP statuses.
regexp_replace(@headline, '\m(?:[0-9a-f-]{16,}\M|(?<!HTTP |status )[0-9]+)', '#', 'g')

--- PART summary
id, queue, state, priority, attempt, max_attempts, run_at, created_at, started_at, finished_at, worker, schedule,
step, tags, progress, group_key, batch, waiting_for, left(last_error, 200) AS last_error, @headline AS headline,
left(coalesce(command, payload::text), 200) AS summary

--- GET /api/jobs (queue text, state text, schedule text, tag text, before bigint, max_jobs integer, payload text, error text, created_after timestamptz, created_before timestamptz)
SELECT coalesce(json_agg(j ORDER BY id DESC), '[]') FROM (
    SELECT @summary FROM scheduler.jobs
    WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(a.queue, payload => a.payload::jsonb, ...)))
) j

--- POST /api/jobs (queue text, payload jsonb, run_at timestamptz, delay interval, priority integer, max_attempts integer, timeout interval, expires_in interval, unique_key text, on_conflict text, serial_key text, depends_on bigint[], run_if text, tags text[], metadata jsonb, command text, group_key text, cost integer, unique_for interval, max_delay interval, batch bigint)
SELECT json_build_object('id', scheduler.enqueue(a.queue, ...))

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
    -- The steps of a scheduled run belong together even where none depends on another.
    SELECT other.id FROM scheduler.jobs own, LATERAL (
        SELECT id, schedule_id, created_at, scheduled_for FROM scheduler.jobs
        WHERE id BETWEEN own.id - 1000 AND own.id + 1000 OFFSET 0
    ) other
    WHERE own.id = a.id AND own.step IS NOT NULL AND own.schedule_id IS NOT NULL
      AND (other.schedule_id, other.created_at) = (own.schedule_id, own.created_at)
      AND other.scheduled_for IS NOT DISTINCT FROM own.scheduled_for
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

--- POST /api/jobs/{id}/signal (id bigint, name text, payload jsonb)
SELECT json_build_object('changed', scheduler.signal(a.id, a.name, a.payload))

--- GET /api/batches (state text, before bigint, max_batches integer)
SELECT coalesce(json_agg(b ORDER BY id DESC), '[]') FROM (
    SELECT * FROM scheduler.batches WHERE id < coalesce(a.before, 9223372036854775807) AND state = coalesce(a.state, state)
    ORDER BY id DESC LIMIT coalesce(a.max_batches, 50)
) b

--- POST /api/batches (description text, on_success jsonb, on_failure jsonb, on_finish jsonb)
SELECT json_build_object('id', scheduler.open_batch(a.description, ...))

--- GET /api/batches/{id} (id bigint)
SELECT to_json(b) FROM scheduler.batches b WHERE id = a.id

--- POST /api/batches/{id}/close (id bigint)
SELECT json_build_object('changed', scheduler.close_batch(a.id))

--- POST /api/batches/{id}/cancel (id bigint)
SELECT json_build_object('count', scheduler.cancel_batch(a.id))

--- GET /api/dead_letters (queue text, before bigint, max_jobs integer)
SELECT coalesce(json_agg(j ORDER BY id DESC), '[]') FROM (
    SELECT id, queue, attempt, finished_at, schedule, left(last_error, 500) AS last_error,
           left(coalesce(command, payload::text), 200) AS summary
    FROM scheduler.dead_letters
    WHERE id = ANY (ARRAY(SELECT scheduler.find_jobs(a.queue, 'dead', before => a.before, max_jobs => a.max_jobs)))
) j

--- POST /api/dead_letters/redrive (ids bigint[], queue text)
SELECT json_build_object('count', count(*) FILTER (WHERE scheduler.redrive(id))) FROM (
    SELECT id FROM scheduler.dead_letters WHERE id = ANY (a.ids)
    UNION ALL
    SELECT id FROM scheduler.dead_letters WHERE a.ids IS NULL AND queue = a.queue
    ORDER BY id
) chosen

--- POST /api/dead_letters/purge (ids bigint[], queue text)
SELECT json_build_object('count', CASE WHEN a.ids IS NULL THEN scheduler.purge(a.queue) ELSE (
    SELECT count(*) FILTER (WHERE scheduler.purge_job(id)) FROM scheduler.dead_letters WHERE id = ANY (a.ids)
) END)
