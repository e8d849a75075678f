-- Groups.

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
