-- Groups.

CREATE FUNCTION scheduler.configure_group(
    queue text, group_key text, weight integer DEFAULT NULL, concurrency integer DEFAULT NULL,
    rate_limit integer DEFAULT NULL, paused boolean DEFAULT NULL, reset text[] DEFAULT NULL
)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_group';
COMMENT ON FUNCTION scheduler.configure_group IS
    'Changes one group''s settings. NULL leaves one as it is, and reset names those to restore.';

CREATE VIEW scheduler.groups WITH (security_barrier) AS
SELECT q.name AS queue, g.key AS group_key, sum(g.waiting)::bigint AS waiting, sum(g.running)::bigint AS running,
       coalesce(max(g.weight), 1) AS weight, coalesce(max(g.concurrency), q.group_concurrency) AS concurrency,
       coalesce(max(g.rate_limit), q.group_rate_limit) AS rate_limit, bool_or(g.paused) AS paused
FROM scheduler._queue q
JOIN (
    SELECT queue_id, key, 0 AS waiting, 0 AS running, weight, concurrency, rate_limit, paused FROM scheduler._group
    UNION ALL
    SELECT queue_id, group_key, (state <> scheduler._state('running'))::integer,
           (state = scheduler._state('running'))::integer, NULL, NULL, NULL, false
    FROM scheduler._job
    WHERE group_id IS NOT NULL AND (state = scheduler._state('ready') OR state = scheduler._state('running')
                                    OR state = scheduler._state('blocked') OR state = scheduler._state('suspended'))
) g ON g.queue_id = q.id
WHERE q.id IN (SELECT id FROM scheduler._readable_queue)
GROUP BY q.name, q.group_concurrency, q.group_rate_limit, g.key;
COMMENT ON VIEW scheduler.groups IS 'The groups that have unfinished jobs or settings of their own.';
