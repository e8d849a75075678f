-- The invariants of the tables. Each holds in every snapshot, so work that a chore or a tally is about to
-- do breaks none. "scope" is the queue, topic, schedule or batch that decides who is shown a row.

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
