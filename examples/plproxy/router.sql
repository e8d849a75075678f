-- One logical queue over two servers. Run this on a router database, with pg_scheduler on each shard:
--   psql -v shard0='host=a dbname=app' -v shard1='host=b dbname=app' -f router.sql
-- Producers call enqueue_by_key on the router. Consumers connect to each shard and claim as usual.

CREATE EXTENSION plproxy;

CREATE SERVER shards FOREIGN DATA WRAPPER plproxy OPTIONS (p0 :'shard0', p1 :'shard1');
CREATE USER MAPPING FOR CURRENT_USER SERVER shards;

-- A key always goes to the same shard, so its jobs keep their order.
CREATE FUNCTION enqueue_by_key(queue text, key text, payload jsonb) RETURNS bigint LANGUAGE plproxy AS $$
    CLUSTER 'shards';
    RUN ON hashtext(key);
    SELECT scheduler.enqueue(queue, payload, serial_key => key);
$$;

-- One row from each shard.
CREATE FUNCTION unfinished_jobs(queue text) RETURNS SETOF bigint LANGUAGE plproxy AS $$
    CLUSTER 'shards';
    RUN ON ALL;
    SELECT coalesce(sum(scheduled + blocked + ready + running), 0)::bigint FROM scheduler.queues WHERE name = queue;
$$;
