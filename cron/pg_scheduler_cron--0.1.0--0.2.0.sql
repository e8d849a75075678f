-- cron.job and cron.job_run_details were views, and become tables.

SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
BEGIN
    IF (SELECT extversion FROM pg_extension WHERE extname = 'pg_scheduler') = '0.1.0' THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_scheduler has not been updated yet',
            HINT = 'Run ALTER EXTENSION pg_scheduler UPDATE first.';
    END IF;
END
$$;

DROP TRIGGER write_through ON cron.job;
DROP TRIGGER write_through ON cron.job_run_details;

-- No statement turns a view into a table, and dropping it would take users' views, functions and grants along.
-- So each view trades places with an empty table in the catalog, and keeps its OID.
DO $$
DECLARE
    former oid;
    spare oid;
BEGIN
    FOREACH former IN ARRAY '{cron.job, cron.job_run_details}'::regclass[] LOOP
        CREATE TABLE cron._spare () USING heap;
        spare := to_regclass('cron._spare');
        WITH rule AS (DELETE FROM pg_rewrite WHERE ev_class = former AND rulename = '_RETURN' RETURNING tableoid, oid)
        DELETE FROM pg_depend USING rule WHERE (classid, objid) = (rule.tableoid, rule.oid);
        UPDATE pg_attribute SET attrelid = former WHERE attrelid = spare AND attnum < 0;
        UPDATE pg_class one
        SET (relkind, relam, relfilenode, reltablespace, relfrozenxid, relminmxid, relreplident, reloptions) =
            (other.relkind, other.relam, other.relfilenode, other.reltablespace, other.relfrozenxid, other.relminmxid,
             other.relreplident, other.reloptions),
            relhasrules = EXISTS (SELECT FROM pg_rewrite WHERE ev_class = one.oid)
        FROM pg_class other WHERE (one.oid, other.oid) IN ((former, spare), (spare, former));
        DROP VIEW cron._spare;
    END LOOP;
END
$$;

\ir tables.sql
\ir functions.sql
\ir jobs.sql
\ir schedules.sql
\ir runs.sql
\ir finish.sql

SELECT scheduler_cron.adopt_old_jobs();
