-- Each passes its arguments and its caller's role to the function of the same job below.

CREATE OR REPLACE FUNCTION cron.schedule(schedule text, command text) RETURNS bigint
STRICT LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_schedule';
COMMENT ON FUNCTION cron.schedule(text, text) IS 'Creates a job, and returns its id.';

CREATE OR REPLACE FUNCTION cron.schedule(job_name text, schedule text, command text) RETURNS bigint
LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_schedule_named';
COMMENT ON FUNCTION cron.schedule(text, text, text) IS 'Creates or replaces a named job, and returns its id.';

CREATE OR REPLACE FUNCTION cron.schedule_in_database(
    job_name text, schedule text, command text, database text, username text DEFAULT NULL, active boolean DEFAULT true
) RETURNS bigint LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_schedule_in_database';
COMMENT ON FUNCTION cron.schedule_in_database IS 'Creates or replaces a job that runs in that database.';

CREATE OR REPLACE FUNCTION cron.alter_job(
    job_id bigint, schedule text DEFAULT NULL, command text DEFAULT NULL, database text DEFAULT NULL,
    username text DEFAULT NULL, active boolean DEFAULT NULL
) RETURNS void LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_alter_job';
COMMENT ON FUNCTION cron.alter_job IS 'Changes a job. NULL leaves a value as it is.';

CREATE OR REPLACE FUNCTION cron.unschedule(job_id bigint) RETURNS boolean
STRICT LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_unschedule';
COMMENT ON FUNCTION cron.unschedule(bigint) IS 'Deletes a job by id, and cancels its unfinished runs.';

CREATE OR REPLACE FUNCTION cron.unschedule(job_name text) RETURNS boolean
STRICT LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_unschedule_named';
COMMENT ON FUNCTION cron.unschedule(text) IS 'Deletes one of the caller''s jobs by name.';

CREATE FUNCTION cron.unschedule(job_name name) RETURNS boolean
STRICT LANGUAGE sql SET search_path = pg_catalog, pg_temp AS 'SELECT cron.unschedule(job_name::text)';
COMMENT ON FUNCTION cron.unschedule(name) IS 'The same, as pg_cron declares it up to version 1.4.';

-- Whether a role may have commands run as another. A superuser may also deal with one that does not exist.
CREATE FUNCTION cron._acts_for(actor name, username text) RETURNS boolean
STABLE LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT pg_has_role(actor, role, 'USAGE')
   AND pg_has_role(actor, role, CASE WHEN current_setting('server_version_num')::integer < 160000 THEN 'MEMBER' ELSE 'SET' END)
FROM coalesce((SELECT oid FROM pg_roles WHERE rolname = username), 0) role
$$;

-- Errors have the words, the order and the SQLSTATE of pg_cron's, since migrations catch them.

CREATE FUNCTION scheduler_cron.check_login(caller name, username text, database text, refusal text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    can_log_in constant boolean := (SELECT rolcanlogin FROM pg_roles WHERE rolname = username);
BEGIN
    IF username IS NULL THEN
        username := caller;
    ELSIF NOT cron._acts_for(caller, username) THEN
        RAISE internal_error USING MESSAGE = refusal;
    ELSIF can_log_in IS NULL THEN
        RAISE internal_error USING MESSAGE = format('role "%s" does not exist', username);
    ELSIF NOT can_log_in THEN
        RAISE internal_error USING MESSAGE = format('role "%s" can not log in', username),
            DETAIL = 'Jobs may only be run by roles that have the LOGIN attribute.';
    END IF;
    IF NOT has_database_privilege(username::name, database, 'CONNECT') THEN
        RAISE internal_error USING MESSAGE = format('User %s does not have CONNECT privilege on %s', username, database);
    END IF;
END
$$;

-- A schedule follows its role through a rename, which nothing tells cron.job of.
CREATE FUNCTION scheduler_cron.follow_renames(job_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM scheduler_cron.show(s.id)
    FROM cron.job j JOIN scheduler_cron.link USING (jobid) JOIN scheduler._schedule s ON s.id = link.schedule_id
    JOIN scheduler._role owner ON owner.id = s.owner JOIN pg_roles ON pg_roles.oid = owner.role
    WHERE j.jobname = job_name AND j.username <> rolname;
END
$$;

CREATE FUNCTION scheduler_cron.schedule(
    caller regrole, is_named boolean, job_name text, schedule text, command text, database text, username text,
    active boolean
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    missing constant text := CASE WHEN is_named AND job_name IS NULL THEN 'job_name'
                                  WHEN schedule IS NULL THEN 'schedule' WHEN command IS NULL THEN 'command' END;
    job_id bigint;
BEGIN
    IF missing IS NOT NULL THEN
        RAISE internal_error USING MESSAGE = missing || ' can not be NULL';
    END IF;
    database := coalesce(database, current_database());
    PERFORM scheduler._from_pg_cron(schedule);
    PERFORM scheduler_cron.check_login(
        pg_get_userbyid(caller), username, database, 'must be superuser to create a job for another role');
    PERFORM scheduler_cron.follow_renames(job_name);
    -- A role that may INSERT can take ids ahead of the sequence.
    WHILE job_id IS NULL OR EXISTS (SELECT FROM cron.job WHERE jobid = job_id) LOOP
        job_id := nextval('cron.jobid_seq');
    END LOOP;
    INSERT INTO cron.job AS job (jobid, schedule, command, database, username, active, jobname)
    VALUES (job_id, schedule, command, database, coalesce(username, pg_get_userbyid(caller)), coalesce(active, true), job_name)
    ON CONFLICT ON CONSTRAINT jobname_username_uniq
    DO UPDATE SET schedule = excluded.schedule, command = excluded.command, database = excluded.database
    RETURNING job.jobid INTO job_id;
    RETURN job_id;
END
$$;

CREATE FUNCTION scheduler_cron.alter_job(
    caller regrole, job_id bigint, new_schedule text, new_command text, new_database text, new_username text,
    new_active boolean
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF job_id IS NULL THEN
        RAISE internal_error USING MESSAGE = 'job_id can not be NULL';
    ELSIF num_nonnulls(new_schedule, new_command, new_database, new_username, new_active) = 0 THEN
        RAISE internal_error USING MESSAGE = 'no updates specified',
            HINT = 'You must specify at least one job attribute to change when calling alter_job';
    END IF;
    PERFORM scheduler_cron.check_login(
        pg_get_userbyid(caller), new_username, new_database, 'must be superuser to alter username');
    PERFORM scheduler._from_pg_cron(new_schedule);
    UPDATE cron.job
    SET schedule = coalesce(new_schedule, schedule), command = coalesce(new_command, command),
        database = coalesce(new_database, database), username = coalesce(new_username, username),
        active = coalesce(new_active, active)
    WHERE jobid = job_id AND cron._acts_for(pg_get_userbyid(caller), username);
    IF NOT FOUND THEN
        RAISE internal_error USING MESSAGE = format('Job %s does not exist or you don''t own it', job_id);
    END IF;
END
$$;

CREATE FUNCTION scheduler_cron.unschedule(caller regrole, job_id bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    DELETE FROM cron.job WHERE jobid = job_id AND cron._acts_for(pg_get_userbyid(caller), username);
    IF FOUND THEN
        RETURN;
    ELSIF EXISTS (SELECT FROM cron.job WHERE jobid = job_id) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table job';
    END IF;
    RAISE internal_error USING MESSAGE = format('could not find valid entry for job %s', job_id);
END
$$;

CREATE FUNCTION scheduler_cron.unschedule_named(caller regrole, job_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM scheduler_cron.follow_renames(job_name);
    DELETE FROM cron.job WHERE jobname = job_name AND username = pg_get_userbyid(caller)::text COLLATE "default";
    IF NOT FOUND THEN
        RAISE internal_error USING MESSAGE = format('could not find valid entry for job ''%s''', job_name);
    END IF;
END
$$;
