-- Batches.

CREATE FUNCTION scheduler.open_batch(
    description text DEFAULT NULL, on_success jsonb DEFAULT NULL, on_failure jsonb DEFAULT NULL,
    on_finish jsonb DEFAULT NULL
)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_open_batch';
COMMENT ON FUNCTION scheduler.open_batch IS 'Creates a batch, and returns its id. Each callback is a job, as in enqueue_jobs.';

CREATE FUNCTION scheduler.close_batch(id bigint)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_close_batch';
COMMENT ON FUNCTION scheduler.close_batch IS 'Lets a batch finish once its members have. True if it was open.';

CREATE FUNCTION scheduler.cancel_batch(id bigint)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_cancel_batch';
COMMENT ON FUNCTION scheduler.cancel_batch IS 'Closes a batch and cancels its unfinished members. Returns how many.';

-- With the changes that the ticker has yet to fold in.
CREATE VIEW scheduler.batches WITH (security_barrier) AS
SELECT id, description,
       CASE WHEN finished_at IS NOT NULL AND unfinished = 0 THEN 'finished' WHEN closed THEN 'closed' ELSE 'open' END AS state,
       c.total, unfinished, c.completed, c.failed, created_at, CASE WHEN unfinished = 0 THEN finished_at END AS finished_at
FROM (
    -- The barrier is lifted, as for jobs.
    SELECT * FROM scheduler._batch
    WHERE (SELECT is_superuser FROM scheduler._caller) OR owner = ANY ((SELECT roles FROM scheduler._caller)::bigint[])
) b, LATERAL (
    SELECT b.total + coalesce(sum(total), 0)::bigint AS total, b.completed + coalesce(sum(completed), 0)::bigint AS completed,
           b.failed + coalesce(sum(failed), 0)::bigint AS failed
    FROM scheduler._batch_change WHERE batch_id = b.id AND id >= b.changes_from
) c, LATERAL (SELECT c.total - c.completed - c.failed AS unfinished) rest;
COMMENT ON VIEW scheduler.batches IS 'Batches, with the counts of their members.';
