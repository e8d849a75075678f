CREATE SCHEMA cron;

-- tables.sql has the keys and the defaults.
CREATE TABLE cron.job (
    jobid bigint,
    schedule text,
    command text,
    nodename text,
    nodeport integer,
    database text COLLATE "C",
    username text,
    active boolean,
    jobname text
) USING heap;

CREATE TABLE cron.job_run_details (
    jobid bigint,
    runid bigint,
    job_pid integer,
    database text COLLATE "C",
    username text,
    command text,
    status text,
    return_message text,
    start_time timestamptz,
    end_time timestamptz
) USING heap;

GRANT SELECT, UPDATE, DELETE ON cron.job TO PUBLIC;
GRANT SELECT, DELETE ON cron.job_run_details TO PUBLIC;

\ir tables.sql
\ir functions.sql
\ir jobs.sql
\ir schedules.sql
\ir runs.sql
\ir finish.sql

SELECT scheduler_cron.adopt('imported');
