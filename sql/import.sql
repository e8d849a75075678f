-- Moving over from pg_cron. The pg_scheduler_cron extension uses the internal functions too.

CREATE FUNCTION scheduler._register_like_pg_cron(
    owner text, name text, schedule text, timezone text, command text, metadata jsonb
) RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_register_like_pg_cron';

CREATE FUNCTION scheduler._give_schedule(name text, owner text) RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_give_schedule';

-- The expression that fires when pg_cron would fire this one.
CREATE FUNCTION scheduler._from_pg_cron(schedule text, OUT expression text, OUT remark text)
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    fields text[] := regexp_split_to_array(btrim(schedule, E' \t\r\n'), '\s+');
    widths constant integer[] := '{60,24,31,12,7}';
    names constant text := 'sun mon tue wed thu fri sat jan feb mar apr may jun jul aug sep oct nov dec';
BEGIN
    expression := CASE lower(fields[1]) WHEN '@restart' THEN '@reboot' ELSE schedule END;
    IF schedule IS NULL OR cardinality(fields) < 5 OR fields[1] !~ '^[0-9*]' THEN
        RETURN;
    END IF;
    IF cardinality(fields) > 5 THEN
        remark := 'pg_cron ignores all after the fifth field';
    END IF;
    FOR place IN 1..5 LOOP
        IF substring(fields[place] FROM '^\*/([0-9]{1,9})$')::integer > widths[place] THEN
            fields[place] := '*/' || widths[place];
            remark := concat_ws('; ', remark, 'in pg_cron a step wider than its field matches only the first value');
        END IF;
        IF EXISTS (
            SELECT FROM regexp_matches(lower(fields[place]), '([0-9]{1,9})-([0-9]{1,9})|([a-z]{3})-([a-z]{3})', 'g') r
            WHERE r[1]::integer > r[2]::integer OR strpos(names, r[3]) > strpos(names, r[4])
        ) THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format('schedule "%s" has a range that runs backwards, which pg_cron never matches', schedule),
                HINT = 'Use scheduler.register, where such a range wraps around.';
        END IF;
    END LOOP;
    expression := array_to_string(fields[:5], ' ');
END
$$;

CREATE FUNCTION scheduler.import_pg_cron(dry_run boolean DEFAULT false)
RETURNS TABLE (jobid bigint, name text, outcome text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    job record;
    timing record;
    schedule_id bigint;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'pg_cron') THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_cron is not installed in this database',
            HINT = 'Run the import in the database that cron.database_name names.';
    END IF;
    FOR job IN SELECT * FROM cron.job j ORDER BY j.jobid LOOP
        jobid := job.jobid;
        name := (SELECT min(s.name) FROM scheduler.schedules s
                 WHERE s.owner = job.username AND s.metadata #>> '{pg_cron,jobid}' = job.jobid::text);
        outcome := CASE
            WHEN name IS NOT NULL THEN 'already imported'
            WHEN job.database <> current_database() THEN format('left: it runs in database %I', job.database)
            WHEN job.nodename !~ '^(localhost|127\.0\.0\.1|::1|/.*|)$'
             AND job.nodename IS DISTINCT FROM current_setting('cron.host', true)
              OR job.nodeport <> current_setting('port')::integer
                THEN format('left: it runs on %s:%s', job.nodename, job.nodeport)
        END;
        IF outcome IS NULL THEN
            BEGIN
                timing := scheduler._from_pg_cron(job.schedule);
                schedule_id := scheduler._register_like_pg_cron(
                    job.username, coalesce(nullif(job.jobname::text, ''), 'cron-' || job.jobid), timing.expression,
                    coalesce(current_setting('cron.timezone', true), 'GMT'), job.command,
                    jsonb_build_object('pg_cron', jsonb_build_object('jobid', job.jobid, 'jobname', job.jobname))
                );
                name := (SELECT s.name FROM scheduler.schedules s WHERE s.id = schedule_id);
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
END
$$;
COMMENT ON FUNCTION scheduler.import_pg_cron IS
    'Copies pg_cron''s jobs for this database, deactivates the originals, and reports on each.';
