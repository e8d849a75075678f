-- From cron.job to the schedules.

-- Brings the runs that wait in line with their schedule, or cancels them.
CREATE FUNCTION scheduler_cron.revise_runs(name text, how text) RETURNS void
LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_revise_runs';

CREATE FUNCTION scheduler_cron.hold_off_workers() RETURNS void
LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_hold_off_workers';

-- A logical subscriber gets both sides from its publisher.
CREATE FUNCTION scheduler_cron.is_subscriber() RETURNS boolean
STABLE LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
SELECT EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = 'scheduler._schedule'::regclass)
$$;

CREATE FUNCTION scheduler_cron.drop_schedule(job_id bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    schedule_name constant text :=
        (SELECT name FROM scheduler_cron.link JOIN scheduler._schedule ON id = schedule_id WHERE jobid = job_id);
BEGIN
    IF schedule_name IS NOT NULL THEN
        PERFORM scheduler_cron.revise_runs(schedule_name, 'cancel all');
        PERFORM scheduler.unregister(schedule_name);
        PERFORM scheduler_cron.close_lost_runs();
    END IF;
    UPDATE scheduler_cron.link SET schedule_id = NULL WHERE jobid = job_id;
END
$$;

-- A row that cannot run is kept, as pg_cron keeps it: one of them must not cost a restore all the others.
CREATE FUNCTION scheduler_cron.complain(job cron.job, obstacle text, is_fatal boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF is_fatal THEN
        RAISE invalid_parameter_value USING MESSAGE = obstacle;
    END IF;
    RAISE WARNING 'job % will not run: %', job.jobid, obstacle;
END
$$;

-- The expression for a job that has no schedule, or whose timing has changed. NULL if it is not to fire.
CREATE FUNCTION scheduler_cron.expression(job cron.job, was cron.job) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    timing record;
BEGIN
    timing := scheduler._from_pg_cron(job.schedule);
    IF timing.remark IS NOT NULL AND job.schedule IS DISTINCT FROM was.schedule THEN
        RAISE WARNING 'schedule "%" %: %', job.schedule,
            coalesce('is read as "' || timing.expression || '"', 'never fires'), timing.remark;
    END IF;
    RETURN timing.expression;
EXCEPTION WHEN invalid_parameter_value THEN
    PERFORM scheduler_cron.complain(job, SQLERRM, job.schedule <> was.schedule);
    RETURN NULL;
END
$$;

CREATE FUNCTION scheduler_cron.names_zone(expression text) RETURNS boolean
STRICT LANGUAGE c AS '$libdir/pg_scheduler', 'scheduler_cron_names_zone';

-- `was` is NULL for a new row.
CREATE FUNCTION scheduler_cron.apply(job cron.job, was cron.job) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    has_role constant boolean := EXISTS (SELECT FROM pg_roles WHERE rolname = job.username);
    wanted_command constant text := scheduler._pg_cron_command(job.command);
    wanted_database constant text := nullif(job.database, current_database()::text);
    wanted_expression text;
    wanted_zone text := coalesce(nullif(current_setting('cron.timezone', true), ''), 'GMT');
    known record;
    is_new boolean := false;
BEGIN
    SELECT s.name, s.expression, s.command, s.database, s.broken, s.paused, owner.name::text AS username INTO known
    FROM scheduler_cron.link JOIN scheduler._schedule s ON s.id = schedule_id
    LEFT JOIN scheduler._owner owner ON owner.id = s.owner WHERE jobid = job.jobid;

    IF job.nodeport <> was.nodeport AND job.nodeport <> current_setting('port')::integer THEN
        PERFORM scheduler_cron.complain(job, format('port %s is not this server''s', job.nodeport), true);
    ELSIF job.nodename !~ '^(localhost|127\.0\.0\.1|::1|[/@].*|)$'
      AND job.nodename IS DISTINCT FROM current_setting('cron.host', true) THEN
        PERFORM scheduler_cron.complain(job, format('host "%s" is not this server', job.nodename), job.nodename <> was.nodename);
    ELSIF NOT has_role AND (known.name IS NULL OR job.username <> was.username) THEN
        PERFORM scheduler_cron.complain(job, format('role "%s" does not exist', job.username), job.username <> was.username);
    ELSIF known.name IS NULL OR job.schedule <> was.schedule THEN
        wanted_expression := scheduler_cron.expression(job, was);
    ELSE
        wanted_expression := known.expression;
    END IF;

    -- An expression's own zone comes and goes with it. UTC gives way to that, and NULL keeps the schedule's.
    IF known.expression = wanted_expression THEN
        wanted_zone := NULL;
    ELSIF scheduler_cron.names_zone(wanted_expression) THEN
        wanted_zone := 'UTC';
    ELSIF NOT scheduler_cron.names_zone(known.expression) THEN
        wanted_zone := NULL;
    END IF;

    IF wanted_expression IS NULL THEN
        PERFORM scheduler_cron.drop_schedule(job.jobid);
        RETURN;
    ELSIF known.name IS NULL THEN
        is_new := true;
        UPDATE scheduler_cron.link SET schedule_id = scheduler._register_like_pg_cron(
            job.username, coalesce(nullif(job.jobname, ''), 'cron-' || job.jobid), wanted_expression,
            wanted_zone, wanted_command,
            jsonb_build_object('pg_cron', jsonb_build_object('jobname', job.jobname)))
        WHERE jobid = job.jobid;
        SELECT s.name, s.expression, s.command, s.database, s.broken, s.paused, job.username INTO known
        FROM scheduler_cron.link JOIN scheduler._schedule s ON s.id = schedule_id WHERE jobid = job.jobid;
    END IF;

    -- A call that changes nothing leaves the schedule unlocked, so an open migration holds up no run.
    IF has_role AND known.username IS DISTINCT FROM job.username COLLATE "C" THEN
        PERFORM scheduler._give_schedule(known.name, job.username);
        PERFORM scheduler_cron.revise_runs(known.name, 'cancel waiting');
    END IF;
    IF (known.expression, known.command, known.database) IS DISTINCT FROM (wanted_expression, wanted_command, wanted_database)
       OR known.broken IS NOT NULL AND has_role THEN
        PERFORM scheduler.alter_schedule(known.name, wanted_expression, command => wanted_command, database => wanted_database,
                                         timezone => wanted_zone,
                                         reset => CASE WHEN wanted_database IS NULL THEN '{database}'::text[] END);
        PERFORM scheduler_cron.revise_runs(
            known.name, CASE known.expression WHEN wanted_expression THEN 'amend' ELSE 'cancel waiting' END);
    END IF;
    IF job.active AND known.paused THEN
        PERFORM scheduler.resume(known.name);
    ELSIF NOT job.active AND NOT known.paused AND (was.active OR is_new) THEN
        PERFORM scheduler.pause(known.name);
        PERFORM scheduler_cron.revise_runs(known.name, 'cancel waiting');
    END IF;
    IF job.active AND (SELECT held FROM scheduler._schedule WHERE name = known.name) THEN
        UPDATE cron.job j SET active = false WHERE j.jobid = job.jobid;
    END IF;
END
$$;

-- Row security alone would let a role with BYPASSRLS rewrite a superuser's command.
CREATE OR REPLACE FUNCTION cron._write_through() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT (cron._acts_for(current_user, coalesce(OLD.username, NEW.username))
            AND cron._acts_for(current_user, coalesce(NEW.username, OLD.username))) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: the job runs as a role that you cannot SET ROLE to';
    ELSIF NEW.jobid <> OLD.jobid AND NOT has_table_privilege(TG_RELID, 'INSERT') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: choosing a jobid needs INSERT on cron.job';
    END IF;
    RETURN CASE TG_OP WHEN 'DELETE' THEN OLD ELSE NEW END;
END
$$;
CREATE TRIGGER check_role BEFORE INSERT OR UPDATE OR DELETE ON cron.job
FOR EACH ROW EXECUTE FUNCTION cron._write_through();

CREATE FUNCTION scheduler_cron.follow_job() RETURNS trigger
SECURITY DEFINER LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET pg_scheduler.mirrors_cron = on AS $$
DECLARE
    may_restore constant boolean := TG_OP = 'INSERT' AND (SELECT rolsuper FROM pg_roles WHERE rolname = session_user);
BEGIN
    IF scheduler_cron.is_subscriber() THEN
        RETURN NULL;
    ELSIF may_restore AND NEW.nodeport = -1 THEN
        -- If the schedule does not follow after all, the ticker makes one when the restore has ended.
        UPDATE cron.job SET nodeport = DEFAULT WHERE jobid = NEW.jobid;
        PERFORM scheduler_cron.hold_off_workers();
    ELSIF TG_OP IN ('INSERT', 'UPDATE') THEN
        UPDATE scheduler_cron.link SET jobid = NEW.jobid WHERE jobid = OLD.jobid AND jobid <> NEW.jobid;
        INSERT INTO scheduler_cron.link VALUES (NEW.jobid) ON CONFLICT DO NOTHING;
        PERFORM scheduler_cron.apply(NEW, OLD);
        -- A dump of pg_cron: its jobs must not run on half of the data, nor take ids that its history has.
        IF may_restore AND NOT current_setting('check_function_bodies')::boolean AND current_query() ~ '^COPY cron\.job ' THEN
            PERFORM scheduler_cron.hold_off_workers();
        END IF;
    ELSIF TG_OP = 'DELETE' THEN
        PERFORM scheduler_cron.drop_schedule(OLD.jobid);
        DELETE FROM scheduler_cron.link WHERE jobid = OLD.jobid;
    ELSE
        PERFORM scheduler_cron.drop_schedule(jobid) FROM scheduler_cron.link;
        DELETE FROM scheduler_cron.link;
    END IF;
    RETURN NULL;
END
$$;
CREATE TRIGGER follow_rows AFTER INSERT OR UPDATE OR DELETE ON cron.job
FOR EACH ROW WHEN (pg_catalog.current_setting('pg_scheduler.mirrors_cron', true) IS DISTINCT FROM 'on')
EXECUTE FUNCTION scheduler_cron.follow_job();
CREATE TRIGGER follow_truncate AFTER TRUNCATE ON cron.job EXECUTE FUNCTION scheduler_cron.follow_job();
-- Restores often set session_replication_role.
ALTER TABLE cron.job
    ENABLE ALWAYS TRIGGER check_role, ENABLE ALWAYS TRIGGER follow_rows, ENABLE ALWAYS TRIGGER follow_truncate;

-- For DROP EXTENSION pg_cron. What scheduler.register made is not pg_cron's to drop.
CREATE FUNCTION scheduler_cron.drop_jobs() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT extversion FROM pg_extension WHERE extname = 'pg_scheduler') = scheduler._library_version() THEN
        DELETE FROM cron.job USING scheduler_cron.link JOIN scheduler._schedule s ON s.id = schedule_id
        WHERE link.jobid = job.jobid AND s.metadata ? 'pg_cron';
    END IF;
END
$$;
