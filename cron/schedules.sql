-- From the schedules to cron.job.

CREATE VIEW scheduler_cron.command_schedule AS
SELECT s.id, link.jobid, s.expression, s.command, coalesce(s.database, pg_catalog.current_database()::text) AS database,
       owner.name::text COLLATE "default" AS username, NOT (s.paused OR s.held) AS active,
       CASE WHEN s.metadata ? 'pg_cron' THEN s.metadata #>> '{pg_cron,jobname}' ELSE s.name END COLLATE "default" AS jobname,
       pg_catalog.substring(s.metadata #>> '{pg_cron,jobid}', '^[0-9]{1,15}$')::bigint AS imported_id
FROM scheduler._schedule s JOIN scheduler._owner owner ON owner.id = s.owner
LEFT JOIN scheduler_cron.link ON link.schedule_id = s.id
WHERE s.command IS NOT NULL;

CREATE FUNCTION scheduler_cron.advance(counter regclass, past bigint) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT setval(counter, past) WHERE past > coalesce(pg_sequence_last_value(counter), 0)
$$;

-- Gives a schedule its row, under the wanted id if that is free. A name that its role has used is left out.
CREATE FUNCTION scheduler_cron.add_row(s scheduler_cron.command_schedule, wanted_id bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    job_id bigint := wanted_id;
BEGIN
    WHILE job_id IS NULL OR EXISTS (SELECT FROM scheduler_cron.link WHERE jobid = job_id) LOOP
        job_id := nextval('cron.jobid_seq');
    END LOOP;
    PERFORM scheduler_cron.advance('cron.jobid_seq', job_id);
    INSERT INTO scheduler_cron.link VALUES (job_id, s.id);
    INSERT INTO cron.job (jobid, schedule, command, database, username, active, jobname)
    SELECT job_id, s.expression, s.command, s.database, s.username, s.active,
           CASE WHEN NOT EXISTS (SELECT FROM cron.job WHERE (jobname, username) = (s.jobname, s.username)) THEN s.jobname END;
END
$$;

-- What the user wrote stays for as long as it means the same.
CREATE FUNCTION scheduler_cron.update_row(s scheduler_cron.command_schedule) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    job constant cron.job := (SELECT j FROM cron.job j WHERE j.jobid = s.jobid);
BEGIN
    IF scheduler_cron.reads_as(job.schedule, s.expression) THEN
        s.expression := job.schedule;
    END IF;
    IF scheduler._pg_cron_command(job.command) = s.command THEN
        s.command := job.command;
    END IF;
    -- A dropped role keeps its name here.
    IF job.username <> s.username AND NOT EXISTS (SELECT FROM pg_roles WHERE rolname = s.username COLLATE "C") THEN
        s.username := job.username;
    END IF;
    UPDATE cron.job j
    SET (schedule, command, database, username, active) = (s.expression, s.command, s.database, s.username, s.active),
        jobname = CASE WHEN NOT EXISTS (
            SELECT FROM cron.job o WHERE (o.jobname, o.username) = (j.jobname, s.username) AND o.jobid <> j.jobid
        ) THEN j.jobname END
    WHERE j.jobid = s.jobid AND (j.schedule, j.command, j.database, j.username, j.active)
                             <> (s.expression, s.command, s.database, s.username, s.active);
END
$$;

CREATE FUNCTION scheduler_cron.reads_as(schedule text, expression text) RETURNS boolean
STRICT LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_reads_as';

CREATE FUNCTION scheduler_cron.show(changed_id bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    s constant scheduler_cron.command_schedule := (SELECT c FROM scheduler_cron.command_schedule c WHERE id = changed_id);
BEGIN
    IF s.id IS NULL THEN
        DELETE FROM cron.job USING scheduler_cron.link WHERE link.jobid = job.jobid AND schedule_id = changed_id;
        DELETE FROM scheduler_cron.link WHERE schedule_id = changed_id;
    ELSIF s.jobid IS NULL THEN
        PERFORM scheduler_cron.add_row(s, NULL);
    ELSE
        PERFORM scheduler_cron.update_row(s);
    END IF;
END
$$;

CREATE FUNCTION scheduler_cron.show_all() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT count(scheduler_cron.update_row(s)) FROM scheduler_cron.command_schedule s JOIN cron.job j USING (jobid)
WHERE (j.database, j.username, j.active) <> (s.database, s.username, s.active)
$$;

-- Gives rows to the schedules that have none, and copies their runs. They get the ids that they had in pg_cron if
-- `numbering` is 'imported', and otherwise those that 0.1.0 showed, which are the schedules' own.
CREATE FUNCTION scheduler_cron.adopt(numbering text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    s scheduler_cron.command_schedule;
    adopted bigint[];
BEGIN
    FOR s IN
        SELECT * FROM scheduler_cron.command_schedule
        WHERE jobid IS NULL AND NOT scheduler_cron.is_subscriber()
        ORDER BY CASE numbering WHEN 'imported' THEN imported_id END, id
    LOOP
        PERFORM scheduler_cron.add_row(s, CASE numbering WHEN 'imported' THEN s.imported_id ELSE s.id END);
        adopted := adopted || s.id;
    END LOOP;
    IF adopted IS NOT NULL THEN
        PERFORM scheduler_cron.copy_runs(adopted);
    END IF;
END
$$;

-- For the update from 0.1.0 and for its dumps. It also showed the runs of jobs that were gone.
CREATE FUNCTION scheduler_cron.adopt_old_jobs() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT scheduler_cron.adopt('old');
SELECT scheduler_cron.copy_runs(ARRAY(
    SELECT DISTINCT schedule_id FROM scheduler._done done
    WHERE schedule_id IS NOT NULL AND NOT EXISTS (SELECT FROM scheduler._schedule WHERE id = done.schedule_id)))
WHERE NOT scheduler_cron.is_subscriber();
SELECT scheduler_cron.advance('cron.jobid_seq', max(jobid)) FROM cron.job_run_details;
$$;

-- The ticker calls it after a start or a restore, which may have passed the triggers by.
CREATE FUNCTION scheduler_cron.catch_up() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    job cron.job;
BEGIN
    UPDATE cron.job SET nodeport = DEFAULT WHERE nodeport = -1;
    FOR job IN SELECT * FROM cron.job j WHERE NOT EXISTS (SELECT FROM scheduler_cron.link WHERE jobid = j.jobid) LOOP
        INSERT INTO scheduler_cron.link VALUES (job.jobid);
        PERFORM scheduler_cron.apply(job, NULL);
    END LOOP;
    PERFORM scheduler_cron.adopt('old');
    PERFORM scheduler_cron.show_all();
    PERFORM scheduler_cron.close_lost_runs();
END
$$;
