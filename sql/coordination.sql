-- Flows, streams, locks and rate limits.

CREATE FUNCTION scheduler.enqueue_flow(flow jsonb)
RETURNS TABLE (step text, id bigint) LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_enqueue_flow';
COMMENT ON FUNCTION scheduler.enqueue_flow IS
    'Adds jobs that depend on each other, from a JSON array of steps.';

CREATE FUNCTION scheduler.publish(topic text, payload jsonb, key text DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_publish';
COMMENT ON FUNCTION scheduler.publish IS 'Adds an event to a stream, as part of the current transaction.';

CREATE FUNCTION scheduler.read_stream(
    topic text, consumer text DEFAULT NULL, after bigint DEFAULT NULL, max_events integer DEFAULT 100
)
RETURNS TABLE (seq bigint, key text, payload jsonb, published_at timestamptz)
ROWS 100 LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_read_stream';
COMMENT ON FUNCTION scheduler.read_stream IS
    'Returns the events after a position, or after the consumer''s saved one, in order.';

CREATE PROCEDURE scheduler.wait_stream(
    topic text, consumer text DEFAULT NULL, after bigint DEFAULT NULL, timeout interval DEFAULT '30s',
    INOUT seq bigint DEFAULT NULL
)
LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_wait_stream';
COMMENT ON PROCEDURE scheduler.wait_stream IS
    'Sleeps until read_stream would give a row, and gives that row''s seq. NULL at the timeout.';

CREATE FUNCTION scheduler.save_position(topic text, consumer text, seq bigint)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_save_position';
COMMENT ON FUNCTION scheduler.save_position IS 'Records the last event that a consumer has handled.';

CREATE FUNCTION scheduler.configure_topic(topic text, keep interval DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_configure_topic';
COMMENT ON FUNCTION scheduler.configure_topic IS 'Sets how long a topic''s events are kept.';

CREATE FUNCTION scheduler.grant_topic(topic text, role name, rights text[])
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_grant_topic';
COMMENT ON FUNCTION scheduler.grant_topic IS 'Gives a role rights on a topic: publish, read.';

CREATE FUNCTION scheduler.revoke_topic(topic text, role name, rights text[] DEFAULT NULL)
RETURNS void LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_revoke_topic';
COMMENT ON FUNCTION scheduler.revoke_topic IS 'Takes rights on a topic from a role. NULL takes all.';

CREATE FUNCTION scheduler.acquire_lock(name text, owner text, ttl interval)
RETURNS bigint LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_acquire_lock';
COMMENT ON FUNCTION scheduler.acquire_lock IS
    'Takes or renews a named lock, and returns its fencing number. NULL if another owner holds it.';

CREATE FUNCTION scheduler.release_lock(name text, owner text)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_release_lock';
COMMENT ON FUNCTION scheduler.release_lock IS 'Frees a named lock. True if this owner held it.';

CREATE FUNCTION scheduler.try_rate_limit(name text, max_calls integer, period interval)
RETURNS boolean LANGUAGE c AS 'MODULE_PATHNAME', 'scheduler_try_rate_limit';
COMMENT ON FUNCTION scheduler.try_rate_limit IS
    'Counts a call and returns true, unless max_calls were counted within the period.';
