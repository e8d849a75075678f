-- cron.job_run_details.

CREATE FUNCTION scheduler_cron.begin_run(claimed_id bigint, claimed_token bigint, pid integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- In one query with the join, the job could be sought among all the dead rows of its schedule.
    WITH j AS MATERIALIZED (
        SELECT schedule_id, runner, database, command, started_at FROM scheduler._job WHERE id = claimed_id AND token = claimed_token
    ), run AS (
        INSERT INTO cron.job_run_details (jobid, job_pid, database, username, command, status, start_time)
        SELECT link.jobid, pid, coalesce(j.database, current_database()::text), owner.name,
               CASE j.command WHEN ';' THEN (SELECT command FROM cron.job WHERE jobid = link.jobid) ELSE j.command END,
               'running', j.started_at
        FROM j JOIN scheduler_cron.link USING (schedule_id) LEFT JOIN scheduler._owner owner ON owner.id = j.runner
        WHERE NOT EXISTS (SELECT FROM scheduler_cron.open_run WHERE (job_id, token) = (claimed_id, claimed_token))
          AND lower(coalesce(current_setting('cron.log_run', true), '')) NOT IN ('off', 'false', 'no', '0')
        RETURNING runid
    )
    INSERT INTO scheduler_cron.open_run SELECT claimed_id, claimed_token, runid FROM run;
END
$$;

-- For an executor, in a transaction of its own. The run's end flushes it.
CREATE FUNCTION scheduler_cron.start_run(claimed_id bigint, claimed_token bigint, pid integer, seeks_lost boolean)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM scheduler_cron.close_lost_runs() WHERE seeks_lost;
    PERFORM scheduler_cron.begin_run(claimed_id, claimed_token, pid);
    SET LOCAL synchronous_commit = off;
END
$$;

CREATE FUNCTION scheduler_cron.note_pid(claimed_id bigint, claimed_token bigint, pid integer) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
UPDATE cron.job_run_details run SET job_pid = pid FROM scheduler_cron.open_run o
WHERE (o.job_id, o.token) = (claimed_id, claimed_token) AND run.runid = o.runid AND run.job_pid IS NULL
$$;

CREATE FUNCTION scheduler_cron.end_run(
    claimed_id bigint, claimed_token bigint, has_succeeded boolean, message text, pid integer
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    ended_job bigint;
BEGIN
    WITH ended AS (DELETE FROM scheduler_cron.open_run WHERE (job_id, token) = (claimed_id, claimed_token) RETURNING runid)
    UPDATE cron.job_run_details run
    SET status = CASE WHEN has_succeeded THEN 'succeeded' ELSE 'failed' END, return_message = message,
        job_pid = coalesce(nullif(pid, 0), job_pid), end_time = clock_timestamp()
    FROM ended WHERE run.runid = ended.runid RETURNING jobid INTO ended_job;

    -- pg_cron's users trim the history themselves. Those of scheduler.register do not expect to.
    IF EXISTS (SELECT FROM scheduler_cron.link JOIN scheduler._schedule ON id = schedule_id
               WHERE jobid = ended_job AND NOT coalesce(metadata ? 'pg_cron', false)) THEN
        DELETE FROM cron.job_run_details
        WHERE runid = ANY (ARRAY(SELECT runid FROM cron.job_run_details WHERE jobid = ended_job ORDER BY runid LIMIT 10))
          AND start_time < now() - interval '1 day'
          AND runid < (SELECT runid FROM cron.job_run_details WHERE jobid = ended_job ORDER BY runid DESC OFFSET 19 LIMIT 1);
    END IF;
END
$$;

-- For the transaction that settles the job, which must not wait for whoever is trimming the history.
CREATE FUNCTION scheduler_cron.end_run_at_once(
    claimed_id bigint, claimed_token bigint, has_succeeded boolean, message text, pid integer
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '50ms' AS $$
BEGIN
    PERFORM scheduler_cron.end_run(claimed_id, claimed_token, has_succeeded, message, pid);
END
$$;

-- Ends the rows whose executor could not: it was stopped, or the row came with a dump.
CREATE FUNCTION scheduler_cron.close_lost_runs() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    WITH lost AS (
        SELECT run.runid, o.job_id FROM cron.job_run_details run LEFT JOIN scheduler_cron.open_run o USING (runid)
        WHERE run.status IN ('starting', 'connecting', 'sending', 'running')
          AND NOT EXISTS (SELECT FROM scheduler._job WHERE id = o.job_id AND token = o.token)
        FOR UPDATE OF run SKIP LOCKED
    )
    UPDATE cron.job_run_details run
    SET status = CASE done.state WHEN scheduler._state('completed') THEN 'succeeded' ELSE 'failed' END,
        return_message = CASE done.state WHEN scheduler._state('completed') THEN done.result ->> 'tag'
                                         WHEN scheduler._state('cancelled') THEN 'job canceled'
                                         ELSE coalesce(done.last_error, 'server restarted') END,
        end_time = coalesce(done.finished_at, clock_timestamp())
    FROM lost LEFT JOIN scheduler._done done ON done.id = lost.job_id WHERE run.runid = lost.runid;

    -- An executor that has just settled its job may yet bring the exact message.
    DELETE FROM scheduler_cron.open_run WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM scheduler_cron.open_run o
        WHERE NOT EXISTS (SELECT FROM scheduler._job WHERE id = o.job_id AND token = o.token)
          AND NOT EXISTS (SELECT FROM cron.job_run_details
                          WHERE runid = o.runid AND coalesce(end_time, now()) > now() - interval '1 minute')
        FOR UPDATE SKIP LOCKED));
END
$$;

-- As 0.1.0 showed them.
CREATE FUNCTION scheduler_cron.copy_runs(schedules bigint[]) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
WITH job AS (
    SELECT * FROM (TABLE scheduler._done UNION ALL SELECT * FROM scheduler._job WHERE state = scheduler._state('running')) j
    WHERE schedule_id = ANY (schedules) AND command IS NOT NULL AND shelf IS DISTINCT FROM scheduler._shelf('hidden')
), run AS (
    INSERT INTO cron.job_run_details
    SELECT coalesce(link.jobid, job.schedule_id), job.id, substring(worker, ':([0-9]{1,9})$')::integer,
           coalesce(job.database, current_database()::text), owner.name, command,
           CASE state WHEN scheduler._state('completed') THEN 'succeeded' WHEN scheduler._state('running') THEN 'running'
                      ELSE 'failed' END,
           CASE state WHEN scheduler._state('completed') THEN result ->> 'tag'
                      WHEN scheduler._state('cancelled') THEN 'job canceled' ELSE 'ERROR:  ' || last_error END,
           started_at, finished_at
    FROM job LEFT JOIN scheduler_cron.link USING (schedule_id) LEFT JOIN scheduler._owner owner ON owner.id = job.runner
    ON CONFLICT DO NOTHING RETURNING runid
)
INSERT INTO scheduler_cron.open_run SELECT id, token, id FROM job JOIN run ON runid = id WHERE token IS NOT NULL
ON CONFLICT DO NOTHING;
SELECT scheduler_cron.advance('cron.runid_seq', max(runid)) FROM cron.job_run_details;
$$;
