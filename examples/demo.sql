CREATE EXTENSION pg_scheduler;

-- A schedule. The background worker enqueues a job at each fire.
SELECT scheduler.register('digest', 'every 2 seconds', 'emails', '{"kind": "digest"}') AS next_run;

-- A consumer sleeps until there is a job, claims it and acks it.
CALL scheduler.wait('{emails}');
SELECT id, token FROM scheduler.claim('emails') \gset
SELECT scheduler.ack(:id, :token, '{"sent": 42}');
SELECT id, state, schedule, payload, result FROM scheduler.jobs WHERE id = :id;

-- A job that keeps failing becomes a dead letter.
SELECT scheduler.enqueue('invoices', '{"order": 7}', max_attempts => 2) AS id \gset
SELECT scheduler.fail(id, token, 'the printer is out of paper', retry_in => '0') FROM scheduler.claim('invoices');
SELECT scheduler.fail(id, token, 'the printer is still out of paper') FROM scheduler.claim('invoices');
SELECT id, attempt, last_error FROM scheduler.dead_letters;

-- Once the cause is fixed, it is redriven.
SELECT scheduler.redrive(:id);
SELECT scheduler.ack(id, token) FROM scheduler.claim('invoices');
SELECT id, state FROM scheduler.jobs WHERE id = :id;

SELECT * FROM scheduler.health();
