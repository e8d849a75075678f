-- pg_scheduler's alias for pg_cron: pg_scheduler_cron under the name that migrations and dumps ask for.
-- They do not say CASCADE, so it cannot require that extension, and has the same objects itself.

SET LOCAL search_path = pg_catalog, pg_temp;

-- Up to 1.4 pg_cron could be in any schema, and dumps name that. Since then it is in pg_catalog.
WITH alias AS (
    UPDATE pg_extension SET extnamespace = 'pg_catalog'::regnamespace WHERE extname = 'pg_cron' RETURNING tableoid, oid
)
DELETE FROM pg_depend USING alias
WHERE (classid, objid, refclassid) = (alias.tableoid, alias.oid, 'pg_namespace'::regclass);

DO $alias$
BEGIN
    -- If pg_scheduler_cron is there, only the name is missing. The dependency also orders the two in a dump.
    INSERT INTO pg_depend
    SELECT alias.tableoid, alias.oid, 0, provider.tableoid, provider.oid, 0, 'n'
    FROM pg_extension alias, pg_extension provider
    WHERE alias.extname = 'pg_cron' AND provider.extname = 'pg_scheduler_cron';
    IF NOT FOUND THEN
        EXECUTE $objects$
\ir objects.sql
        $objects$;
    END IF;
END
$alias$;
