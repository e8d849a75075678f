-- pg_cron's interface. Everything runs with the caller's rights, through pg_scheduler's own functions.

SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
BEGIN
    IF EXISTS (SELECT FROM pg_catalog.pg_extension WHERE extname = 'pg_cron') THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_cron is still installed in this database',
            HINT = 'Run scheduler.import_pg_cron(), then DROP EXTENSION pg_cron.';
    END IF;
END
$$;

CREATE SCHEMA cron;
COMMENT ON SCHEMA cron IS 'pg_cron''s interface. A role needs USAGE on this schema and on scheduler.';

CREATE VIEW cron.job AS
SELECT id AS jobid, schedule, command, 'localhost'::text AS nodename,
       pg_catalog.current_setting('port')::integer AS nodeport, pg_catalog.current_database()::text AS database,
       owner::text COLLATE "default" AS username, state <> 'paused' AS active,
       CASE WHEN metadata ? 'pg_cron' THEN metadata #>> '{pg_cron,jobname}' ELSE name END COLLATE "default" AS jobname
FROM scheduler.schedules WHERE command IS NOT NULL;
COMMENT ON VIEW cron.job IS 'Schedules that run a command.';

CREATE VIEW cron.job_run_details AS
SELECT schedule_id AS jobid, id AS runid, pg_catalog.substring(worker, ':([0-9]+)$')::integer AS job_pid,
       pg_catalog.current_database()::text AS database, run_as::text COLLATE "default" AS username, command,
       CASE WHEN state = 'completed' THEN 'succeeded' WHEN state = 'running' THEN 'running'
            WHEN finished_at IS NULL THEN 'starting' ELSE 'failed' END AS status,
       CASE WHEN state = 'completed' THEN result ->> 'tag' WHEN state = 'cancelled' THEN 'job canceled'
            ELSE 'ERROR:  ' || last_error END AS return_message,
       started_at AS start_time, finished_at AS end_time
FROM scheduler.jobs WHERE command IS NOT NULL AND schedule_id IS NOT NULL;
COMMENT ON VIEW cron.job_run_details IS 'The runs of those schedules, within their queue''s retention.';

CREATE FUNCTION cron._schedule_name(job_id bigint) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    found_name text := (SELECT name FROM scheduler.schedules WHERE id = job_id AND command IS NOT NULL);
BEGIN
    IF found_name IS NULL THEN
        RAISE undefined_object USING MESSAGE = format('could not find valid entry for job %s', job_id);
    END IF;
    RETURN found_name;
END
$$;

CREATE FUNCTION cron._require_this_database(database text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF database <> current_database() THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('database "%s" is not the current one', database),
            HINT = 'Run CREATE EXTENSION pg_scheduler_cron CASCADE in that database, and schedule the job there.';
    END IF;
END
$$;

CREATE FUNCTION cron.alter_job(
    job_id bigint, schedule text DEFAULT NULL, command text DEFAULT NULL, database text DEFAULT NULL,
    username text DEFAULT NULL, active boolean DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    schedule_name text := cron._schedule_name(job_id);
BEGIN
    PERFORM cron._require_this_database(database);
    IF username <> (SELECT j.username FROM cron.job j WHERE j.jobid = job_id) THEN
        PERFORM scheduler._give_schedule(schedule_name, username);
    END IF;
    PERFORM scheduler.alter_schedule(schedule_name, (scheduler._from_pg_cron(schedule)).expression, command => command);
    PERFORM CASE WHEN active THEN scheduler.resume(schedule_name) WHEN NOT active THEN scheduler.pause(schedule_name) END;
END
$$;
COMMENT ON FUNCTION cron.alter_job IS 'Changes a job. NULL leaves a value as it is.';

CREATE FUNCTION cron.schedule_in_database(
    job_name text, schedule text, command text, database text, username text DEFAULT NULL, active boolean DEFAULT true
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    runs_as text := coalesce(username, current_user);
    job_id bigint := (SELECT min(j.jobid) FROM cron.job j WHERE j.jobname = job_name AND j.username = runs_as);
BEGIN
    PERFORM cron._require_this_database(database);
    IF schedule IS NULL OR command IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'schedule and command must not be NULL';
    END IF;
    job_id := coalesce(job_id, scheduler._register_like_pg_cron(
        runs_as, coalesce(nullif(job_name, ''), 'cron'), (scheduler._from_pg_cron(schedule)).expression,
        coalesce(nullif(current_setting('cron.timezone', true), ''), 'GMT'), command,
        jsonb_build_object('pg_cron', jsonb_build_object('jobname', job_name))
    ));
    PERFORM cron.alter_job(job_id, schedule, command, active => active);
    RETURN job_id;
END
$$;
COMMENT ON FUNCTION cron.schedule_in_database IS 'Creates or replaces a job in the current database.';

CREATE FUNCTION cron.schedule(job_name text, schedule text, command text) RETURNS bigint
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT cron.schedule_in_database(job_name, schedule, command, current_database()::text, active => NULL)
$$;
COMMENT ON FUNCTION cron.schedule(text, text, text) IS 'Creates or replaces a named job, and returns its id.';

CREATE FUNCTION cron.schedule(schedule text, command text) RETURNS bigint
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT cron.schedule(NULL::text, schedule, command)
$$;
COMMENT ON FUNCTION cron.schedule(text, text) IS 'Creates a job, and returns its id.';

CREATE FUNCTION cron.unschedule(job_id bigint) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT scheduler.cancel(id)
FROM unnest('{running,ready,scheduled,blocked}'::text[]) state,
     scheduler.find_jobs(state => state, schedule => cron._schedule_name(job_id), max_jobs => 10000) id;
SELECT scheduler.unregister(cron._schedule_name(job_id))
$$;
COMMENT ON FUNCTION cron.unschedule(bigint) IS 'Deletes a job by id, and cancels its unfinished runs.';

CREATE FUNCTION cron.unschedule(job_name text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    job_id bigint := (SELECT min(jobid) FROM cron.job WHERE jobname = job_name AND username = current_user::text);
BEGIN
    IF job_id IS NULL THEN
        RAISE undefined_object USING MESSAGE = format('could not find valid entry for job %L', job_name);
    END IF;
    RETURN cron.unschedule(job_id);
END
$$;
COMMENT ON FUNCTION cron.unschedule(text) IS 'Deletes one of the caller''s jobs by name.';

-- pg_cron's users write to its tables, above all to trim the history.
CREATE FUNCTION cron._write_through() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_TABLE_NAME = 'job_run_details' THEN
        RETURN CASE WHEN scheduler.purge_job(OLD.runid) THEN OLD END;
    ELSIF TG_OP = 'DELETE' THEN
        RETURN CASE WHEN cron.unschedule(OLD.jobid) THEN OLD END;
    ELSIF (NEW.jobid, NEW.jobname, NEW.nodename, NEW.nodeport) IS DISTINCT FROM (OLD.jobid, OLD.jobname, OLD.nodename, OLD.nodeport) THEN
        RAISE invalid_parameter_value USING MESSAGE = 'jobid, jobname, nodename and nodeport cannot be changed';
    END IF;
    PERFORM cron.alter_job(OLD.jobid, nullif(NEW.schedule, OLD.schedule), NEW.command, NEW.database, NEW.username, NEW.active);
    RETURN NEW;
END
$$;
CREATE TRIGGER write_through INSTEAD OF UPDATE OR DELETE ON cron.job
FOR EACH ROW EXECUTE FUNCTION cron._write_through();
CREATE TRIGGER write_through INSTEAD OF DELETE ON cron.job_run_details
FOR EACH ROW EXECUTE FUNCTION cron._write_through();

GRANT SELECT, UPDATE, DELETE ON cron.job TO PUBLIC;
GRANT SELECT, DELETE ON cron.job_run_details TO PUBLIC;
