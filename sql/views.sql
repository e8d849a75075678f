-- What each role may see.
-- Every public view is a security barrier, so a caller's function in a WHERE clause sees no hidden row.
-- For the four views of jobs, and for batches, the planner trades the barrier for row security: see _readable_job.

-- The real clock, as the functions use it. clock_timestamp() is volatile, which would keep the
-- planner from pushing conditions on state into the views.
CREATE FUNCTION scheduler._now() RETURNS timestamptz STABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_now';

-- The numbers that are stored for these, by name.
CREATE FUNCTION scheduler._state(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_state';
CREATE FUNCTION scheduler._shelf(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_shelf';
CREATE FUNCTION scheduler._chore_kind(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_chore_kind';
CREATE FUNCTION scheduler._right(word text) RETURNS smallint IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_right';

-- NULL, unless src/pg/server/wishes.rs puts in its place the values that a query asks of the column.
-- With "one " before the name, only where it asks with a plain "=".
CREATE FUNCTION scheduler._wanted(column_name text) RETURNS text[] IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wanted';

-- A join by name would leave the planner to guess a queue's size, and keep the queue from an OR of indexes.
CREATE FUNCTION scheduler._queue_ids(names text[]) RETURNS bigint[] STABLE STRICT PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_queue_ids';

CREATE FUNCTION scheduler._object(keys text[], "values" jsonb[]) RETURNS jsonb IMMUTABLE STRICT PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_object';

CREATE FUNCTION scheduler._with_wake(inputs jsonb, wake jsonb) RETURNS jsonb IMMUTABLE PARALLEL SAFE
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_with_wake';

-- False for a caller who has no right on the queue and is no monitor.
CREATE FUNCTION scheduler._has_neglected_job(queue_id bigint, since timestamptz) RETURNS boolean
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_has_neglected_job';

CREATE FUNCTION scheduler._sleepers() RETURNS TABLE (queue_id bigint, worker text)
ROWS 10 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_sleepers';

CREATE VIEW scheduler._caller AS
SELECT (SELECT rolsuper FROM pg_catalog.pg_roles WHERE rolname = current_user) AS is_superuser,
       pg_catalog.pg_has_role('pg_monitor', 'USAGE') AS is_monitor,
       ARRAY(SELECT id FROM scheduler._role WHERE pg_catalog.pg_has_role(role::oid, 'USAGE')) AS roles;

CREATE VIEW scheduler._owner AS
SELECT id, coalesce((SELECT rolname FROM pg_catalog.pg_roles WHERE oid = role), role::oid::text::name) AS name
FROM scheduler._role;

CREATE VIEW scheduler._rights AS
SELECT o.id, o.name,
       CASE WHEN (SELECT is_superuser FROM scheduler._caller)
              OR o.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[]) THEN ~0
            ELSE (SELECT coalesce(bit_or(g.rights), 0) FROM scheduler._grant g
                  WHERE g.object = o.id AND g.grantee = ANY ((SELECT roles FROM scheduler._caller)::bigint[]))
       END AS rights
FROM (SELECT id, owner, name FROM scheduler._queue UNION ALL SELECT id, owner, name FROM scheduler._topic) o;

-- As ranges, which are searched by bisection and can be passed to parallel workers.
CREATE VIEW scheduler._readable_ids AS
SELECT range_agg(int8range(h.id, h.id, '[]')) AS ids
FROM (SELECT id, owner FROM scheduler._queue
      UNION ALL
      SELECT object, grantee FROM scheduler._grant WHERE rights & scheduler._right('read') <> 0) h
LEFT JOIN scheduler._role r ON r.id = h.owner
-- A superuser has the privileges of any role, even of none.
WHERE pg_catalog.pg_has_role(coalesce(r.role::oid, 0), 'USAGE');

CREATE VIEW scheduler._readable_queue AS
SELECT id, name, max_attempts FROM scheduler._queue WHERE coalesce((TABLE scheduler._readable_ids) @> id, false);

-- The barrier of the views over this one is lifted, so each table must hide its rows in a WHERE of its own.
-- The rest of each WHERE only repeats the query's conditions, in the terms of the partial indexes.
-- Each name of a queue costs a lookup in each index, so a long list is left to the join. One name is compared with
-- a plain "=", which lets an index give that queue's jobs in the order of their ids.
CREATE VIEW scheduler._readable_job AS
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
-- Every job has its queue. The planner would expect an inner join to lose most of them.
-- One queue's size is already counted above, so its join takes a form that the planner expects every row to pass.
-- The sum keeps jobs that are named by id from being sought among their queue's.
LEFT JOIN scheduler._readable_queue q ON CASE
    WHEN NOT coalesce(scheduler._wanted('id')) IS NULL THEN q.id = j.queue_id + 0
    WHEN coalesce(scheduler._wanted('one queue')) IS NULL THEN q.id = j.queue_id
    ELSE (q.id = j.queue_id)::integer <> 0 END
LEFT JOIN scheduler._payload p ON p.job_id = j.id AND j.payload_is_apart
WHERE coalesce(scheduler._wanted('state')) IS NULL
   OR NOT j.is_done AND coalesce(scheduler._wanted('state')) && '{ready,scheduled,running,blocked}'
   OR j.is_done AND coalesce(scheduler._wanted('state')) && '{dead,completed,cancelled,expired,skipped}';

CREATE VIEW scheduler.jobs WITH (security_barrier) AS
SELECT id, queue, state, payload, priority, attempt, max_attempts, run_at, created_at, started_at, finished_at,
       lease_until, worker, schedule, scheduled_for, progress, message, result, last_error, unique_key,
       serial_key, depends_on, tags, metadata, command, step, inputs, checkpoint, expires_at, schedule_id, run_as,
       database, trigger, group_key, cost, batch, waiting_for
FROM scheduler._readable_job WHERE shelf IS NULL OR shelf <> scheduler._shelf('hidden');
COMMENT ON VIEW scheduler.jobs IS 'Unfinished jobs, and finished ones within their retention.';

CREATE VIEW scheduler.dead_letters WITH (security_barrier) AS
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
COMMENT ON VIEW scheduler.dead_letters IS 'Jobs that failed for good.';

CREATE VIEW scheduler.job_errors WITH (security_barrier) AS
SELECT job_id, attempt, worker, failed_at, error FROM scheduler._error
WHERE queue_id IN (SELECT id FROM scheduler._readable_queue);
COMMENT ON VIEW scheduler.job_errors IS 'Every failed attempt of the jobs that are kept.';

CREATE VIEW scheduler.job_dependencies WITH (security_barrier) AS
SELECT child AS job_id, parent AS depends_on,
       ('{completed,dead,cancelled,expired,skipped}'::text[])[outcome - scheduler._state('completed') + 1] AS outcome
FROM scheduler._edge
WHERE coalesce((SELECT queue_id FROM scheduler._job WHERE id = child),
               (SELECT queue_id FROM scheduler._done WHERE id = child AND shelf <> scheduler._shelf('hidden')))
      IN (SELECT id FROM scheduler._readable_queue);
COMMENT ON VIEW scheduler.job_dependencies IS 'One row for each job and each job that it depends on.';

CREATE VIEW scheduler.schedules WITH (security_barrier) AS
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
COMMENT ON VIEW scheduler.schedules IS 'Schedules, with their state, totals and options.';

CREATE VIEW scheduler.calendars WITH (security_barrier) AS
SELECT c.name, c.dates, o.name AS owner
FROM scheduler._calendar c
LEFT JOIN scheduler._owner o ON o.id = c.owner
WHERE (SELECT is_superuser OR is_monitor FROM scheduler._caller)
   OR c.owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[])
   OR o.name IN (SELECT rolname FROM pg_catalog.pg_roles WHERE rolsuper);
COMMENT ON VIEW scheduler.calendars IS 'Lists of dates on which schedules do not fire.';

-- A table of more than 25,000 pages is too large to count at every poll, so 2,000 of its pages are
-- sampled. A queue that shows up on few of those is small, and is counted exactly all the same.
CREATE VIEW scheduler._sampling AS
SELECT relation, CASE WHEN pages > 25000 THEN 2000.0 / pages ELSE 0 END::float8 AS fraction
FROM (VALUES ('scheduler._job'::regclass), ('scheduler._done'::regclass)) tables (relation),
     LATERAL (SELECT pg_relation_size(relation) / current_setting('block_size')::integer AS pages) size;

CREATE VIEW scheduler._estimate AS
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

CREATE VIEW scheduler.queues WITH (security_barrier) AS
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
COMMENT ON VIEW scheduler.queues IS 'Queues, with their depths, totals and settings.';

-- A consumer that has settled a job, or had to wait for the rate limit, is there.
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

CREATE VIEW scheduler.workers WITH (security_barrier) AS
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

CREATE VIEW scheduler.stream_consumers WITH (security_barrier) AS
SELECT t.name AS topic, p.consumer, p.seq, coalesce(h.last_seq, 0) - p.seq AS lag
FROM scheduler._position p
JOIN scheduler._rights t
  ON t.id = p.topic_id AND (t.rights & scheduler._right('read') <> 0 OR (SELECT is_monitor FROM scheduler._caller))
LEFT JOIN scheduler._topic_head h ON h.topic_id = p.topic_id;
COMMENT ON VIEW scheduler.stream_consumers IS 'Saved stream positions, and how many events each is behind.';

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
