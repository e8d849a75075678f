-- pg_cron's interface. cron/README.md says how it works.

SET LOCAL search_path = pg_catalog, pg_temp;

DO $$
BEGIN
    IF pg_catalog.to_regnamespace('scheduler_cron') IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'the alias pg_cron already provides schema cron',
            HINT = 'It has all that pg_scheduler_cron has.';
    ELSIF EXISTS (SELECT FROM pg_catalog.pg_extension WHERE extname = 'pg_cron') THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE = 'pg_cron is still installed in this database',
            HINT = 'Run scheduler.import_pg_cron(), then DROP EXTENSION pg_cron.';
    END IF;
END
$$;

\ir objects.sql
