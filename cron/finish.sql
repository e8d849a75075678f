-- A dump fails if it grants on a function that is missing, so those that pg_cron and 0.1.0 had for themselves stay.

CREATE FUNCTION cron.job_cache_invalidate() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS 'BEGIN RETURN NULL; END';
COMMENT ON FUNCTION cron.job_cache_invalidate IS 'Does nothing, since there is no cache. Dumps of pg_cron grant on it.';

CREATE OR REPLACE FUNCTION cron._schedule_name(job_id bigint) RETURNS text
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS 'SELECT NULL::text';
CREATE OR REPLACE FUNCTION cron._require_this_database(database text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS '';

-- GRANT ALL includes TRIGGER, and these tables are written with their owner's rights.
CREATE FUNCTION scheduler_cron.guard_triggers() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands() JOIN pg_trigger ON pg_trigger.oid = objid
        JOIN pg_class ON pg_class.oid = tgrelid JOIN pg_namespace ON pg_namespace.oid = relnamespace
        WHERE nspname = 'cron' AND relname IN ('job', 'job_run_details') AND NOT pg_has_role(relowner, 'USAGE')
    ) THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: a trigger on this table would run as its owner';
    END IF;
END
$$;
CREATE EVENT TRIGGER scheduler_cron_guard ON ddl_command_end WHEN TAG IN ('CREATE TRIGGER')
EXECUTE FUNCTION scheduler_cron.guard_triggers();
ALTER EVENT TRIGGER scheduler_cron_guard ENABLE ALWAYS;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA scheduler_cron FROM PUBLIC;
GRANT EXECUTE ON FUNCTION cron._acts_for TO PUBLIC;

-- ALTER DEFAULT PRIVILEGES may have granted something.
DO $$
DECLARE
    grantee text;
BEGIN
    FOR grantee IN
        SELECT DISTINCT CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::pg_catalog.regrole::text END
        FROM pg_catalog.pg_default_acl, pg_catalog.aclexplode(defaclacl) a
        WHERE a.grantee <> defaclrole AND pg_catalog.pg_get_userbyid(defaclrole) = current_user
    LOOP
        EXECUTE pg_catalog.format('REVOKE ALL ON SCHEMA scheduler_cron FROM %1$s; '
            'REVOKE ALL ON ALL TABLES IN SCHEMA scheduler_cron FROM %1$s; '
            'REVOKE ALL ON ALL FUNCTIONS IN SCHEMA scheduler_cron FROM %1$s', grantee);
    END LOOP;
END
$$;
