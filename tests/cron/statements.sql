-- Each line runs against Debian's pg_cron and against pg_scheduler_cron, in one session, and must give the same.
-- One that ends in "-- differs: TOPIC" must not: see test_differential.py.
SET log_min_messages = log
SELECT cron.schedule('0 10 * * *', 'VACUUM')
SELECT cron.unschedule(1)
SELECT cron.unschedule(1)
SELECT cron.unschedule('absent')
SELECT cron.unschedule(job_name := 'it''s')
SELECT cron.unschedule(NULL::bigint), cron.unschedule(NULL::text), cron.schedule(NULL, 'SELECT 1')
SELECT cron.unschedule((SELECT jobid FROM cron.job WHERE jobname = 'absent'))
SELECT cron.schedule(NULL, '@yearly', 'SELECT 1')
SELECT cron.schedule('j', NULL, 'SELECT 1')
SELECT cron.schedule('j', '@yearly', NULL)
SELECT cron.schedule(repeat('a', 1000), '')
SELECT cron.schedule('', 'SELECT 1')
SELECT cron.schedule('* * * *', 'SELECT 1')
SELECT cron.schedule('5 secondc', 'SELECT 1')
SELECT cron.schedule('50 seconds c', 'SELECT 1')
SELECT cron.schedule('*/0 10 * * *', 'SELECT 1')
SELECT cron.schedule('-1 * * * *', 'SELECT 1')
SELECT cron.schedule('*/-1 10 * * *', 'SELECT 1')
SELECT cron.schedule('60 10 * * *', 'SELECT 1')
SELECT cron.schedule('* * * 13 *', 'SELECT 1')
SELECT cron.schedule('* * * 0 *', 'SELECT 1')
SELECT cron.schedule('0 11 $foo * *', 'SELECT 1')
SELECT cron.schedule('-1 seconds', 'SELECT 1')
SELECT cron.schedule('0 seconds', 'SELECT 1')
SELECT cron.schedule('10000000000 seconds', 'SELECT 1')
SELECT cron.schedule('@restar', 'SELECT 1')
SELECT cron.schedule('@restart', 'ALTER EXTENSION pg_cron UPDATE')
SELECT cron.schedule(s, '') FROM unnest('{"*/90 0 1 1 *", "0 0 30 2 *", "0 22-2 * * *", " 0  0 1 JAN *	* ", "@yearly x", "0 0 1 1 5#2"}'::text[]) s
SELECT jobid, jobname, schedule, command, nodename, username, active FROM cron.job ORDER BY 1
SELECT count(cron.unschedule(jobid)) FROM cron.job WHERE command = ''
-- Upserts by name.
SELECT cron.schedule('vacuum', '0 10 1 1 *', 'VACUUM')
SELECT cron.alter_job(9, active := false)
SELECT cron.schedule('vacuum', '0 11 1 1 *', 'VACUUM FULL')
SELECT cron.schedule_in_database('vacuum', '0 11 1 1 *', 'VACUUM', 'open', active := true)
SELECT jobid, schedule, command, active FROM cron.job WHERE jobname = 'vacuum'
SELECT cron.schedule('', '@yearly', 'SELECT 1'), cron.schedule('', '@yearly', 'SELECT 2'), cron.schedule('Vacuum', '@yearly', '')
SELECT cron.unschedule(''), cron.unschedule('Vacuum'::varchar)
SELECT last_value, is_called FROM cron.jobid_seq
-- What migrations catch.
DO $$ BEGIN PERFORM cron.unschedule('absent'); EXCEPTION WHEN internal_error THEN NULL; END $$
DO $$ BEGIN PERFORM cron.unschedule('absent'); EXCEPTION WHEN undefined_object THEN NULL; END $$
DO $$ BEGIN PERFORM cron.unschedule(99); EXCEPTION WHEN OTHERS THEN IF SQLERRM !~ 'could not find valid entry' THEN RAISE; END IF; END $$
BEGIN; SELECT cron.schedule('rolled back', '@yearly', 'SELECT 1'); SELECT cron.unschedule('vacuum'); ROLLBACK
SELECT jobid, jobname FROM cron.job ORDER BY 1
-- Other databases and roles.
SELECT cron.alter_job(2)
SELECT cron.alter_job(NULL, active := true)
SELECT cron.alter_job(99, active := true)
SELECT cron.alter_job(2, schedule := 'nonsense')
SELECT cron.alter_job(2, database := 'absent')
SELECT cron.alter_job(2, database := 'closed', username := 'app')
SELECT cron.schedule_in_database('j', '@yearly', 'VACUUM', 'absent')
SELECT cron.schedule_in_database('j', '@yearly', 'VACUUM', 'closed', 'app')
SELECT cron.schedule_in_database('j', '@yearly', 'VACUUM', 'open', 'absent')
SELECT cron.schedule_in_database('j', '@yearly', 'VACUUM', 'open', 'pg_monitor')
SELECT cron.schedule_in_database('vacuum', '@yearly', 'VACUUM', 'open', 'app', false)
SELECT cron.alter_job(9, username := 'app')
SET SESSION AUTHORIZATION app
TABLE cron.job
SELECT cron.schedule('@yearly', 'SELECT 1')
RESET SESSION AUTHORIZATION; GRANT USAGE ON SCHEMA cron TO app, "App"; SET SESSION AUTHORIZATION app
SELECT cron.schedule('hers', '@yearly', 'SELECT 1')
SELECT jobid, jobname, username, active FROM cron.job ORDER BY 1
SELECT cron.unschedule(9)
INSERT INTO cron.job (schedule, command) VALUES ('@yearly', 'SELECT 1')
TRUNCATE cron.job_run_details
DELETE FROM cron.job_run_details WHERE end_time < now() - interval '7 days'
SELECT cron.alter_job(17, command := 'SELECT 1') -- differs: Rights on one's own jobs
UPDATE cron.job SET command = command -- differs: Rights on one's own jobs
RESET SESSION AUTHORIZATION; GRANT ALL ON ALL TABLES IN SCHEMA cron TO app; GRANT ALL ON ALL SEQUENCES IN SCHEMA cron TO app
GRANT EXECUTE ON FUNCTION cron.alter_job(bigint, text, text, text, text, boolean), cron.schedule_in_database TO app
SET SESSION AUTHORIZATION app
SELECT cron.alter_job(17, username := 'postgres')
SELECT cron.alter_job(9, database := 'open')
SELECT cron.alter_job(17, database := 'closed')
SELECT cron.alter_job(17, database := 'open')
SELECT cron.schedule_in_database('j', '@yearly', 'VACUUM', 'open', 'postgres')
INSERT INTO cron.job (schedule, command) VALUES ('@yearly', 'SELECT 1') RETURNING jobid, username, active
UPDATE cron.job SET active = false
BEGIN; SELECT cron.unschedule(9); ROLLBACK -- differs: Other roles' jobs
ROLLBACK; SET SESSION AUTHORIZATION "App"
SELECT count(*) FROM cron.job
SELECT cron.unschedule('hers')
RESET SESSION AUTHORIZATION
-- The tables.
SELECT attname, format_type(atttypid, atttypmod), attnotnull FROM pg_attribute WHERE attrelid = 'cron.job_run_details'::regclass AND attnum > 0 ORDER BY attnum
SELECT attname, attnotnull FROM pg_attribute WHERE attrelid = 'cron.job'::regclass AND attnum > 0 ORDER BY attnum
SELECT tablename, rowsecurity FROM pg_tables WHERE schemaname = 'cron' ORDER BY 1
SELECT jobid FROM cron.job WHERE jobname = 'vacuum' ORDER BY 1 FOR UPDATE
INSERT INTO cron.job (schedule, command, jobname) VALUES ('@yearly', 'SELECT 1', 'vacuum')
INSERT INTO cron.job (schedule, command, jobname) VALUES ('@yearly', 'SELECT 2', 'vacuum') ON CONFLICT (jobname, username) DO UPDATE SET command = excluded.command RETURNING jobid
INSERT INTO cron.job (jobid, schedule, command) VALUES (9, '@yearly', 'SELECT 1')
INSERT INTO cron.job (jobid, schedule, command, nodename, nodeport, database, username) VALUES (50, '@yearly', 'SELECT 1', '', 5432, 'open', 'app')
INSERT INTO cron.job (schedule, command) VALUES (NULL, 'SELECT 1')
UPDATE cron.job SET nodename = ''
UPDATE cron.job SET jobname = 'renamed', jobid = 51 WHERE jobid = 50
SELECT setval('cron.jobid_seq', 100), cron.schedule('@yearly', 'SELECT 1')
ALTER SEQUENCE cron.jobid_seq RESTART WITH 200; SELECT cron.schedule('@yearly', 'SELECT 1')
INSERT INTO cron.job_run_details (jobid, username, status) VALUES (9, 'postgres', 'failed'), (17, 'app', 'succeeded') RETURNING runid
CREATE INDEX ON cron.job_run_details (start_time); COMMENT ON TABLE cron.job IS 'mine'
CREATE VIEW overview AS SELECT j.jobid, j.jobname, j.active, max(d.status) FROM cron.job j LEFT JOIN cron.job_run_details d USING (jobid) GROUP BY j.jobid
GRANT SELECT ON overview TO "App"; SET ROLE "App"
SELECT * FROM overview ORDER BY 1
SET ROLE auditor
SELECT (SELECT count(*) FROM cron.job), (SELECT count(*) FROM cron.job_run_details)
RESET ROLE; TRUNCATE cron.job_run_details
VACUUM ANALYZE cron.job_run_details
DELETE FROM cron.job WHERE username = 'app'
SELECT jobid, jobname, schedule, command, nodename, username, active FROM cron.job ORDER BY 1
BEGIN; SELECT cron.schedule('5 minutes', 'SELECT 1'); ROLLBACK -- differs: Expressions
ROLLBACK; BEGIN; UPDATE cron.job SET schedule = 'nonsense'; ROLLBACK -- differs: An `UPDATE` that stops a job from running
ROLLBACK; BEGIN; UPDATE cron.job SET nodename = 'other.invalid' WHERE jobid = 9; ROLLBACK -- differs: Other hosts
ROLLBACK
TRUNCATE cron.job
