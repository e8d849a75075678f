-- Health, queues and their consumers.

--- GET /api/health
SELECT json_agg(h) FROM scheduler.health() h

--- PART queues
SELECT *, extract(epoch FROM oldest_ready_age) AS oldest_ready_seconds FROM scheduler.queues

--- GET /api/overview
WITH q AS MATERIALIZED (@queues)
SELECT json_build_object(
    'queues', count(*), 'ready', coalesce(sum(ready), 0), 'running', coalesce(sum(running), 0),
    'scheduled', coalesce(sum(scheduled), 0), 'blocked', coalesce(sum(blocked), 0), 'dead', coalesce(sum(dead), 0),
    'estimated', coalesce(bool_or(estimated), false),
    'fullest', (
        SELECT coalesce(json_agg(f ORDER BY name), '[]')
        FROM (SELECT * FROM q ORDER BY ready + running + dead DESC, name LIMIT 20) f
    )
) FROM q

--- GET /api/queues (search text, after text, max_queues integer)
SELECT coalesce(json_agg(q ORDER BY name), '[]') FROM (
    @queues
    WHERE name = ANY (ARRAY(
        SELECT name FROM scheduler.queues
        WHERE name > coalesce(a.after, '') AND strpos(lower(name), lower(coalesce(a.search, '') COLLATE "C")) > 0
        ORDER BY name LIMIT a.max_queues
    ))
) q

--- GET /api/queues/{name} (name text)
SELECT to_jsonb(q) || jsonb_build_object('grants', (
    SELECT coalesce(jsonb_object_agg(role, rights), '{}') FROM scheduler.grants WHERE kind = 'queue' AND name = a.name
)) FROM (@queues WHERE name = a.name) q

--- GET /api/groups (queue text, search text, max_groups integer)
SELECT coalesce(json_agg(g ORDER BY group_key), '[]') FROM (
    SELECT * FROM scheduler.groups
    WHERE queue = a.queue AND strpos(lower(group_key), lower(coalesce(a.search, '') COLLATE "C")) > 0
    ORDER BY paused DESC, waiting + running DESC, group_key LIMIT coalesce(a.max_groups, 50)
) g

--- PATCH /api/groups (queue text, group_key text, weight integer, concurrency integer, rate_limit integer, paused boolean, reset text[])
SELECT json_build_object('changed', true) FROM scheduler.configure_group(a.queue, a.group_key, ...)

--- POST /api/queues/{name}/pause (name text)
SELECT json_build_object('changed', scheduler.pause_queue(a.name))

--- POST /api/queues/{name}/resume (name text)
SELECT json_build_object('changed', scheduler.resume_queue(a.name))

--- GET /api/stats (queue text, span interval)
SELECT json_build_object('period', extract(epoch FROM step), 'points', (
    SELECT json_agg(p ORDER BY at) FROM (
        SELECT at, coalesce(sum(started), 0) AS started, coalesce(sum(completed), 0) AS completed,
               coalesce(sum(failed), 0) AS failed, coalesce(sum(dead), 0) AS dead,
               extract(epoch FROM max(wait_median)) AS wait_median, extract(epoch FROM max(wait_p95)) AS wait_p95,
               extract(epoch FROM max(run_median)) AS run_median, extract(epoch FROM max(run_p95)) AS run_p95
        FROM generate_series(date_bin(step, now() - span, '2000-01-01 00:00Z') + step, now(), step) at
        LEFT JOIN (
            SELECT * FROM scheduler.queue_stats WHERE a.queue IS NULL AND period = step
            UNION ALL
            SELECT * FROM scheduler.queue_stats WHERE queue = a.queue AND period = step
        ) s ON starts_at = at
        GROUP BY at
    ) p
))
FROM (SELECT least(greatest(a.span, '1 hour'), '720 hours')) asked (span),
LATERAL (
    SELECT CASE WHEN span <= '2 hours' THEN interval '1 minute' WHEN span <= '36 hours' THEN '15 minutes' ELSE '6 hours' END
) chosen (step)

--- GET /api/workers
SELECT coalesce(json_agg(w ORDER BY queue, worker), '[]') FROM scheduler.workers w

--- GET /api/streams
SELECT coalesce(json_agg(c ORDER BY topic, consumer), '[]') FROM scheduler.stream_consumers c

--- GET /api/topics
SELECT coalesce(json_agg(t ORDER BY name), '[]') FROM scheduler.topics t

--- GET /api/locks (max_locks integer)
SELECT coalesce(json_agg(l ORDER BY name), '[]') FROM (
    SELECT * FROM scheduler.locks WHERE NOT starts_with(owner, 'applied-from:') ORDER BY name LIMIT coalesce(a.max_locks, 100)
) l
