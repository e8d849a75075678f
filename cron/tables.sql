COMMENT ON SCHEMA cron IS 'pg_cron''s interface. USAGE on it lets a role schedule commands.';

-- Apart from schema cron, where it is usual to grant everything.
CREATE SCHEMA scheduler_cron;
COMMENT ON SCHEMA scheduler_cron IS 'The workings of schema cron.';

CREATE SEQUENCE cron.jobid_seq;
CREATE SEQUENCE cron.runid_seq;
GRANT SELECT ON SEQUENCE cron.jobid_seq, cron.runid_seq TO PUBLIC;

-- A job that cannot fire has no schedule.
CREATE TABLE scheduler_cron.link (jobid bigint PRIMARY KEY, schedule_id bigint UNIQUE) USING heap;

-- The claim behind each row of the history that is still running.
CREATE TABLE scheduler_cron.open_run (
    job_id bigint,
    token bigint,
    runid bigint NOT NULL,
    PRIMARY KEY (job_id, token)
) USING heap;

ALTER TABLE cron.job
    ADD PRIMARY KEY (jobid),
    ADD CONSTRAINT jobname_username_uniq UNIQUE (jobname, username),
    ALTER jobid SET DEFAULT pg_catalog.nextval('cron.jobid_seq'),
    ALTER schedule SET NOT NULL,
    ALTER command SET NOT NULL,
    ALTER nodename SET NOT NULL, ALTER nodename SET DEFAULT 'localhost',
    ALTER nodeport SET NOT NULL, ALTER nodeport SET DEFAULT pg_catalog.current_setting('port')::integer,
    ALTER database SET NOT NULL, ALTER database SET DEFAULT pg_catalog.current_database(),
    ALTER username SET NOT NULL, ALTER username SET DEFAULT current_user,
    ALTER active SET NOT NULL, ALTER active SET DEFAULT true;
ALTER TABLE cron.job ENABLE ROW LEVEL SECURITY;
CREATE POLICY cron_job_policy ON cron.job USING (username = current_user);
COMMENT ON TABLE cron.job IS 'Schedules that run a command.';

ALTER TABLE cron.job_run_details
    ADD PRIMARY KEY (runid),
    ALTER runid SET DEFAULT pg_catalog.nextval('cron.runid_seq');
ALTER TABLE cron.job_run_details ENABLE ROW LEVEL SECURITY;
CREATE INDEX _run_of_job ON cron.job_run_details (jobid, runid);
CREATE INDEX _run_unfinished ON cron.job_run_details (runid) WHERE status IN ('starting', 'connecting', 'sending', 'running');
CREATE POLICY cron_job_run_details_policy ON cron.job_run_details USING (username = current_user);
COMMENT ON TABLE cron.job_run_details IS 'The runs of those schedules.';

SELECT pg_catalog.pg_extension_config_dump('scheduler_cron.link', '');
SELECT pg_catalog.pg_extension_config_dump('cron.jobid_seq', '');
SELECT pg_catalog.pg_extension_config_dump('cron.job_run_details', '');
SELECT pg_catalog.pg_extension_config_dump('cron.runid_seq', '');
-- A parallel restore loads the tables in any order. Port -1 tells the trigger that the dump has the row's schedule.
SELECT pg_catalog.pg_extension_config_dump('cron.job', 'WHERE false UNION ALL '
    'SELECT jobid, schedule, command, nodename, -1, database, username, active, jobname FROM cron.job');
