-- Moving over from pg_cron. The pg_scheduler_cron extension uses the internal functions too.

CREATE FUNCTION scheduler._register_like_pg_cron(
    owner text, name text, schedule text, timezone text, command text, metadata jsonb
) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_register_like_pg_cron';

CREATE FUNCTION scheduler._give_schedule(name text, owner text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_give_schedule';

-- The expression that fires when pg_cron would fire this one, or NULL if that is never.
CREATE FUNCTION scheduler._from_pg_cron(schedule text, OUT expression text, OUT remark text)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_from_pg_cron';

-- pg_cron takes an empty command, and a schedule does not.
CREATE FUNCTION scheduler._pg_cron_command(command text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
SELECT CASE WHEN command ~ '^\s*$' THEN ';' ELSE command END
$$;

-- A run that never ended counts only for the moment of its start.
CREATE FUNCTION scheduler._report_pg_cron_load() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    peak bigint;
    executors constant integer := current_setting('pg_scheduler.max_executors');
    advice text[];
BEGIN
    SELECT coalesce(max(running), 0) INTO peak FROM (
        SELECT sum(step) OVER (ORDER BY at, step) AS running
        FROM cron.job_run_details,
             LATERAL (VALUES (start_time, 1), (greatest(end_time, start_time + interval '1 microsecond'), -1)) edge (at, step)
        WHERE start_time IS NOT NULL
    ) moments;
    advice := array_remove(ARRAY[
        CASE WHEN peak > executors THEN format('Raise pg_scheduler.max_executors to %s.', least(peak, 64)) END,
        CASE WHEN 3 * (peak - 4) > current_setting('max_connections')::integer
            THEN format('Raise max_connections to %s.', 3 * (peak - 4)) END,
        CASE WHEN peak > 4 AND peak + 4 > current_setting('max_worker_processes')::integer
            THEN format('Unless pg_hba.conf lets the jobs'' roles in from this host, raise max_worker_processes to %s.', peak + 4) END
    ], NULL);
    RAISE NOTICE 'pg_cron''s history shows up to % % running at once, and pg_scheduler.max_executors is %. %',
        peak, CASE peak WHEN 1 THEN 'job' ELSE 'jobs' END, executors,
        coalesce(nullif(array_to_string(advice, ' '), ''), 'No setting needs to be raised.');
END
$$;

CREATE FUNCTION scheduler.import_pg_cron(dry_run boolean DEFAULT false)
RETURNS TABLE (jobid bigint, name text, outcome text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    job record;
    timing record;
    schedule_id bigint;
    imported jsonb;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_cron') OR to_regnamespace('scheduler_cron') IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_cron is not installed in this database',
            HINT = 'Run the import in the database that cron.database_name names.';
    END IF;
    -- Of equal keys, the last stays.
    imported := (SELECT jsonb_object_agg(origin, s.name ORDER BY s.name DESC)
                 FROM scheduler.schedules s, textcat(s.metadata #>> '{pg_cron,jobid}', ' ' || s.owner) origin
                 WHERE origin IS NOT NULL);
    FOR job IN SELECT * FROM cron.job j ORDER BY j.jobid LOOP
        jobid := job.jobid;
        name := imported ->> (job.jobid || ' ' || job.username);
        outcome := CASE
            WHEN name IS NOT NULL THEN 'already imported'
            WHEN job.nodename !~ '^(localhost|127\.0\.0\.1|::1|/.*|)$'
             AND job.nodename IS DISTINCT FROM current_setting('cron.host', true)
              OR job.nodeport <> current_setting('port')::integer
                THEN format('left: it runs on %s:%s', job.nodename, job.nodeport)
        END;
        IF outcome IS NULL THEN
            BEGIN
                timing := scheduler._from_pg_cron(job.schedule);
                IF timing.expression IS NULL THEN
                    RAISE invalid_parameter_value USING MESSAGE = format('schedule "%s" never fires', job.schedule);
                END IF;
                schedule_id := scheduler._register_like_pg_cron(
                    job.username, coalesce(nullif(job.jobname::text, ''), 'cron-' || job.jobid), timing.expression,
                    coalesce(current_setting('cron.timezone', true), 'GMT'), scheduler._pg_cron_command(job.command),
                    jsonb_build_object('pg_cron', jsonb_build_object('jobid', job.jobid, 'jobname', job.jobname))
                );
                name := (SELECT s.name FROM scheduler.schedules s WHERE s.id = schedule_id);
                PERFORM scheduler.alter_schedule(name, database => job.database) WHERE job.database <> current_database();
                IF job.active THEN
                    PERFORM cron.alter_job(job.jobid, active => false);
                ELSE
                    PERFORM scheduler.pause(name);
                END IF;
                outcome := concat(CASE WHEN dry_run THEN 'would be ' END, 'imported', CASE WHEN NOT job.active THEN ' paused' END,
                                  ' as "' || timing.expression || '": ' || timing.remark);
                -- A dry run does it all, to meet the same errors, and then rolls this block back.
                IF dry_run THEN
                    RAISE SQLSTATE 'PSDRY';
                END IF;
            EXCEPTION
                WHEN SQLSTATE 'PSDRY' THEN NULL;
                WHEN OTHERS THEN
                    name := NULL;
                    outcome := 'left: ' || SQLERRM;
            END;
        END IF;
        name := coalesce(name, job.jobname);
        RETURN NEXT;
    END LOOP;
    PERFORM scheduler._report_pg_cron_load();
END
$$;
COMMENT ON FUNCTION scheduler.import_pg_cron IS
    'Copies pg_cron''s jobs, deactivates the originals, and reports on each.';
