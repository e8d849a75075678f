// The contenders, and the drain that they all run. Their database is DATABASE_URL.
import { setTimeout as sleep } from "node:timers/promises";
import { Logger, run, runMigrations } from "graphile-worker";
import pg from "pg";

export const connectionString = process.env.DATABASE_URL;
export const BATCH = 500;
export const PAYLOAD = { order: 1234567, email: "someone@example.com", template: "receipt", language: "en-GB" };
const logger = new Logger(() => () => {});

export async function connect() {
  const client = new pg.Client({ connectionString });
  await client.connect();
  return client;
}

export const ours = {
  prepare: async () => {},
  enqueue: "SELECT scheduler.enqueue('q', $1::jsonb)",
  fill: "SELECT count(*) FROM scheduler.enqueue_many('q', array_fill($1::jsonb, ARRAY[$2::int]))",
  remaining: "SELECT count(*) FROM scheduler.find_jobs(state => 'running')",
  async consume(handler, isBatched) {
    const drainBatches = async (client) => {
      const claim = { name: "claim", text: `SELECT id, token, payload FROM scheduler.claim('q', ${BATCH})` };
      for (let rows; ({ rows } = await client.query(claim)).rows.length > 0; ) {
        for (const job of rows) await handler(job.payload);
        const values = [rows.map((job) => job.id), rows.map((job) => job.token)];
        await client.query({ name: "ack", text: "SELECT count(*) FROM scheduler.ack_many($1, $2)", values });
      }
    };
    const takeOneByOne = async (client) => {
      for (;;) {
        const [job] = (await client.query({ name: "wait", text: "CALL scheduler.wait_claim('{q}', '1h')" })).rows;
        await handler(job.payload);
        await client.query({ name: "ack", text: "SELECT scheduler.ack($1, $2)", values: [job.id, job.token] });
      }
    };
    if (isBatched) for (let count = 0; count < 4; count++) drainBatches(await connect());
    else takeOneByOne(await connect());
  },
};

export const graphile = {
  prepare: () => runMigrations({ connectionString, logger }),
  enqueue: "SELECT id FROM graphile_worker.add_job('q', $1::json)",
  fill: `SELECT count(*) FROM graphile_worker.add_jobs(
    array_fill(ROW('q', $1::json, NULL, NULL, NULL, NULL, NULL, NULL)::graphile_worker.job_spec, ARRAY[$2::int]))`,
  remaining: "SELECT count(*) FROM (SELECT FROM graphile_worker._private_jobs LIMIT 1) one",
  async consume(handler, isBatched) {
    // The settings that its performance page gives.
    const batching = { concurrentJobs: 24, maxPoolSize: 25, localQueue: { size: BATCH }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
    await run({ logger, taskList: { q: handler }, preset: { worker: { connectionString, ...(isBatched && batching) } } });
  },
};

export async function fill(side, client, jobs) {
  for (let left = jobs; left > 0; left -= 50_000) await client.query(side.fill, [PAYLOAD, Math.min(left, 50_000)]);
  await client.query("VACUUM ANALYZE");
}

// Jobs per second, from the first handler until the last job is settled.
export async function drain(side, client, jobs) {
  await fill(side, client, jobs);
  let handled = 0;
  let started;
  await new Promise((allHandled) => {
    const handler = () => {
      started ??= performance.now();
      if (++handled === jobs) allHandled();
    };
    side.consume(handler, true);
  });
  while ((await client.query(side.remaining)).rows[0].count !== "0") await sleep(2);
  return (1000 * jobs) / (performance.now() - started);
}
