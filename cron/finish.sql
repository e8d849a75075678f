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
CREATE EVENT TRIGGER scheduler_cron_guard ON ddl_command_end WHEN TAG IN ('CREATE TRIGGER', 'CREATE SCHEMA')
EXECUTE FUNCTION scheduler_cron.guard_triggers();
ALTER EVENT TRIGGER scheduler_cron_guard ENABLE ALWAYS;

-- So would the triggers of a table that a foreign key's action writes, however many keys away it is.
CREATE VIEW scheduler_cron.unsafe_key AS
WITH RECURSIVE written (relation, writer, key) AS (
    SELECT oid, relowner, NULL::name COLLATE "C" FROM pg_class WHERE oid IN ('cron.job'::regclass, 'cron.job_run_details'::regclass)
    UNION
    SELECT conrelid, writer, conname
    FROM written JOIN pg_trigger ON tgrelid = relation JOIN pg_constraint ON pg_constraint.oid = tgconstraint
    WHERE confrelid = relation AND (confdeltype IN ('c', 'n', 'd') OR confupdtype IN ('c', 'n', 'd'))
)
SELECT relation, key FROM written
WHERE NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = relation), writer, 'USAGE');

CREATE FUNCTION scheduler_cron.refuse_key(relation regclass, key name) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RAISE insufficient_privilege USING
        MESSAGE = format('permission denied: foreign key %I would run the triggers of %s as the owner of cron.job', key, relation),
        HINT = 'Drop the key, or its ON DELETE and ON UPDATE actions.';
END
$$;

CREATE FUNCTION scheduler_cron.guard_new_keys() RETURNS event_trigger
SECURITY DEFINER LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    PERFORM scheduler_cron.refuse_key(relation, key) FROM scheduler_cron.unsafe_key
    WHERE relation IN (SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
END
$$;
CREATE EVENT TRIGGER scheduler_cron_guard_keys ON ddl_command_end WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE SCHEMA')
EXECUTE FUNCTION scheduler_cron.guard_new_keys();

-- A key also becomes unsafe when its table's owner loses a right, which no event trigger sees.
CREATE FUNCTION scheduler_cron.guard_old_keys() RETURNS trigger
SECURITY DEFINER LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    PERFORM scheduler_cron.refuse_key(relation, key) FROM scheduler_cron.unsafe_key;
    RETURN NEW;
END
$$;
CREATE TRIGGER guard_delete BEFORE DELETE ON cron.job EXECUTE FUNCTION scheduler_cron.guard_old_keys();
CREATE TRIGGER guard_delete BEFORE DELETE ON cron.job_run_details EXECUTE FUNCTION scheduler_cron.guard_old_keys();
CREATE TRIGGER guard_update BEFORE UPDATE ON cron.job FOR EACH ROW
WHEN ((OLD.jobid, OLD.jobname, OLD.username) IS DISTINCT FROM (NEW.jobid, NEW.jobname, NEW.username))
EXECUTE FUNCTION scheduler_cron.guard_old_keys();

-- TRUNCATE passes row security and row triggers by.
CREATE FUNCTION scheduler_cron.guard_truncate() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT pg_has_role((SELECT relowner FROM pg_class WHERE oid = TG_RELID), 'USAGE') THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied: TRUNCATE would delete the jobs of other roles',
            HINT = 'DELETE FROM cron.job deletes your own.';
    END IF;
    RETURN NULL;
END
$$;
CREATE TRIGGER guard_truncate BEFORE TRUNCATE ON cron.job EXECUTE FUNCTION scheduler_cron.guard_truncate();

ALTER TABLE cron.job
    ENABLE ALWAYS TRIGGER guard_delete, ENABLE ALWAYS TRIGGER guard_update, ENABLE ALWAYS TRIGGER guard_truncate;
ALTER TABLE cron.job_run_details ENABLE ALWAYS TRIGGER guard_delete;
ALTER EVENT TRIGGER scheduler_cron_guard_keys ENABLE ALWAYS;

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
