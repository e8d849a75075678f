-- Privileges, backups, vacuum, and the call that tells the workers.

CREATE FUNCTION scheduler._installed() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_installed';
CREATE FUNCTION scheduler._hold_off_workers() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_hold_off_workers';

DO $$
DECLARE
    object record;
BEGIN
    -- ALTER DEFAULT PRIVILEGES may have granted something on all that was created above.
    FOR object IN
        SELECT 'TABLE' AS kind, c.oid::pg_catalog.regclass::text AS name, a.grantee
        FROM pg_catalog.pg_class c, pg_catalog.aclexplode(c.relacl) a
        WHERE c.relnamespace = 'scheduler'::pg_catalog.regnamespace AND a.grantee <> c.relowner
        UNION
        SELECT 'ROUTINE', p.oid::pg_catalog.regprocedure::text, a.grantee
        FROM pg_catalog.pg_proc p, pg_catalog.aclexplode(p.proacl) a
        WHERE p.pronamespace = 'scheduler'::pg_catalog.regnamespace AND a.grantee <> p.proowner
        UNION
        SELECT 'SCHEMA', n.nspname::text, a.grantee
        FROM pg_catalog.pg_namespace n, pg_catalog.aclexplode(n.nspacl) a
        WHERE n.nspname = 'scheduler' AND a.grantee <> n.nspowner
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON %s %s FROM %s', object.kind, object.name,
            CASE WHEN object.grantee = 0 THEN 'PUBLIC' ELSE object.grantee::pg_catalog.regrole::text END);
    END LOOP;

    -- PUBLIC may call a routine that has no list of privileges, and reading one costs an enqueue 1%.
    FOR object IN
        SELECT oid::pg_catalog.regprocedure AS name FROM pg_catalog.pg_proc
        WHERE pronamespace = 'scheduler'::pg_catalog.regnamespace AND proacl IS NOT NULL
    LOOP
        EXECUTE pg_catalog.format('GRANT EXECUTE ON ROUTINE %s TO PUBLIC', object.name);
    END LOOP;

    FOR object IN
        SELECT oid::pg_catalog.regclass AS name, relname, relkind FROM pg_catalog.pg_class
        WHERE relnamespace = 'scheduler'::pg_catalog.regnamespace AND relkind IN ('r', 'S') ORDER BY relname
    LOOP
        -- A dropped role would be dumped as a number, which could be anyone where it is restored.
        PERFORM pg_catalog.pg_extension_config_dump(object.name, CASE object.relname
            WHEN '_role' THEN 'WHERE role IN (SELECT oid FROM pg_catalog.pg_roles)' ELSE '' END);
        IF object.relkind = 'r' THEN
            EXECUTE pg_catalog.format('CREATE TRIGGER hold_off_workers BEFORE INSERT ON %s '
                                      'EXECUTE FUNCTION scheduler._hold_off_workers()', object.name);
            -- At its default pace, autovacuum clears rows more slowly than a busy queue leaves them behind.
            EXECUTE pg_catalog.format('ALTER TABLE %s SET (autovacuum_vacuum_cost_delay = 0)', object.name);
        END IF;
    END LOOP;
END
$$;

-- USAGE on the schema is the gate. Behind it, each function and view checks its caller.
REVOKE EXECUTE ON FUNCTION scheduler._installed, scheduler._hold_off_workers FROM PUBLIC;
GRANT SELECT ON scheduler.jobs, scheduler.dead_letters, scheduler.job_errors, scheduler.job_dependencies,
    scheduler.schedules, scheduler.queues, scheduler.workers, scheduler.stream_consumers,
    scheduler.groups, scheduler.batches, scheduler.topics, scheduler.locks, scheduler.grants, scheduler.calendars,
    scheduler.stuck_work, scheduler.inconsistencies, scheduler.unconsumed_queues TO PUBLIC;
GRANT SELECT ON scheduler.queue_stats, scheduler.queue_histograms TO PUBLIC;
GRANT USAGE ON SCHEMA scheduler TO pg_monitor;

SELECT scheduler._installed();
