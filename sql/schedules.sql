-- Schedules.

CREATE FUNCTION scheduler.register(
    name text, schedule text, queue text DEFAULT NULL, payload jsonb DEFAULT '{}',
    timezone text DEFAULT 'UTC', priority integer DEFAULT 0, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, catch_up text DEFAULT 'latest',
    grace interval DEFAULT NULL, overlap text DEFAULT NULL, jitter interval DEFAULT NULL,
    starts_at timestamptz DEFAULT NULL, ends_at timestamptz DEFAULT NULL, max_runs bigint DEFAULT NULL,
    exclude text DEFAULT NULL, run_immediately boolean DEFAULT false,
    expect_success_every interval DEFAULT NULL, description text DEFAULT NULL, tags text[] DEFAULT NULL,
    metadata jsonb DEFAULT NULL, command text DEFAULT NULL, flow jsonb DEFAULT NULL,
    database text DEFAULT NULL, calendar text DEFAULT NULL, keep_runs integer DEFAULT NULL,
    group_key text DEFAULT NULL, cost integer DEFAULT NULL
)
RETURNS timestamptz LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_register';
COMMENT ON FUNCTION scheduler.register IS 'Creates or replaces a schedule, and returns its next run.';

CREATE FUNCTION scheduler.alter_schedule(
    name text, schedule text DEFAULT NULL, queue text DEFAULT NULL, payload jsonb DEFAULT NULL,
    timezone text DEFAULT NULL, priority integer DEFAULT NULL, max_attempts integer DEFAULT NULL,
    timeout interval DEFAULT NULL, expires_in interval DEFAULT NULL, catch_up text DEFAULT NULL,
    grace interval DEFAULT NULL, overlap text DEFAULT NULL, jitter interval DEFAULT NULL,
    starts_at timestamptz DEFAULT NULL, ends_at timestamptz DEFAULT NULL, max_runs bigint DEFAULT NULL,
    exclude text DEFAULT NULL, run_immediately boolean DEFAULT NULL,
    expect_success_every interval DEFAULT NULL, description text DEFAULT NULL, tags text[] DEFAULT NULL,
    metadata jsonb DEFAULT NULL, command text DEFAULT NULL, flow jsonb DEFAULT NULL,
    reset text[] DEFAULT NULL, database text DEFAULT NULL, calendar text DEFAULT NULL,
    keep_runs integer DEFAULT NULL, group_key text DEFAULT NULL, cost integer DEFAULT NULL
)
RETURNS timestamptz LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_alter_schedule';
COMMENT ON FUNCTION scheduler.alter_schedule IS
    'Changes a schedule''s options. NULL leaves one as it is, and reset names those to restore.';

CREATE FUNCTION scheduler.unregister(name text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_unregister';
COMMENT ON FUNCTION scheduler.unregister IS 'Deletes a schedule and leaves its jobs. True if there was one.';

CREATE FUNCTION scheduler.pause(name text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_pause';
COMMENT ON FUNCTION scheduler.pause IS 'Stops a schedule from firing. True if it changed.';

CREATE FUNCTION scheduler.resume(name text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_resume';
COMMENT ON FUNCTION scheduler.resume IS
    'Lets a paused or broken schedule fire again, counting from now. True if it changed.';

CREATE FUNCTION scheduler.run_now(name text)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_run_now';
COMMENT ON FUNCTION scheduler.run_now IS 'Enqueues a schedule''s job at once, and returns its id.';

CREATE FUNCTION scheduler.backfill(
    name text, first_time timestamptz, last_time timestamptz, again boolean DEFAULT false
)
RETURNS TABLE (scheduled_for timestamptz, job_id bigint) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_backfill';
COMMENT ON FUNCTION scheduler.backfill IS 'Enqueues a schedule''s runs for the fire times in a range.';

CREATE FUNCTION scheduler.configure_calendar(name text, dates date[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_calendar';
COMMENT ON FUNCTION scheduler.configure_calendar IS
    'Creates or replaces a list of dates on which the schedules that name it do not fire.';

CREATE FUNCTION scheduler.drop_calendar(name text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_drop_calendar';
COMMENT ON FUNCTION scheduler.drop_calendar IS 'Deletes a calendar that no schedule names. True if there was one.';

CREATE FUNCTION scheduler.pause_all()
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_pause_all';
COMMENT ON FUNCTION scheduler.pause_all IS
    'Pauses all the caller''s schedules, also those registered later. True if it changed.';

CREATE FUNCTION scheduler.resume_all()
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_resume_all';
COMMENT ON FUNCTION scheduler.resume_all IS
    'Undoes pause_all. Schedules paused one by one stay paused. True if it changed.';

CREATE FUNCTION scheduler.tick(at timestamptz DEFAULT NULL)
RETURNS TABLE (schedule text, scheduled_for timestamptz, job_id bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_tick';
COMMENT ON FUNCTION scheduler.tick IS
    'Fires the caller''s schedules that are due at that time, as the background worker does.';

CREATE FUNCTION scheduler.next_runs(
    schedule text, timezone text DEFAULT 'UTC', count integer DEFAULT 5, after timestamptz DEFAULT NULL,
    exclude text DEFAULT NULL, calendar text DEFAULT NULL, name text DEFAULT NULL
)
RETURNS SETOF timestamptz ROWS 5 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_next_runs';
COMMENT ON FUNCTION scheduler.next_runs IS 'Previews when an expression fires.';

CREATE FUNCTION scheduler.describe(schedule text)
RETURNS text LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_describe';
COMMENT ON FUNCTION scheduler.describe IS 'Says in plain English when an expression fires.';
