// Usage: node run.js drain|latency ours|graphile URL. Prints its figures as JSON.
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Logger, run, runMigrations } from "graphile-worker";
import pg from "pg";

const [, , scenario, sideName, connectionString] = process.argv;
const JOBS = 100_000;
const BATCH = 500;
const PAYLOAD = { order: 1234567, email: "someone@example.com", template: "receipt", language: "en-GB" };
const logger = new Logger(() => () => {});

async function connect() {
  const client = new pg.Client({ connectionString });
  await client.connect();
  return client;
}

const ours = {
  prepare: async () => {},
  enqueue: "SELECT scheduler.enqueue('q', $1::jsonb)",
  fill: "SELECT count(*) FROM scheduler.enqueue_many('q', array_fill($1::jsonb, ARRAY[50000]))",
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

const graphile = {
  prepare: () => runMigrations({ connectionString, logger }),
  enqueue: "SELECT id FROM graphile_worker.add_job('q', $1::json)",
  fill: `SELECT count(*) FROM graphile_worker.add_jobs(
    array_fill(ROW('q', $1::json, NULL, NULL, NULL, NULL, NULL, NULL)::graphile_worker.job_spec, ARRAY[50000]))`,
  remaining: "SELECT count(*) FROM (SELECT FROM graphile_worker._private_jobs LIMIT 1) one",
  async consume(handler, isBatched) {
    // The settings that its performance page gives.
    const batching = { concurrentJobs: 24, maxPoolSize: 25, localQueue: { size: BATCH }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
    await run({ logger, taskList: { q: handler }, preset: { worker: { connectionString, ...(isBatched && batching) } } });
  },
};

async function drain(side, client) {
  for (let filled = 0; filled < JOBS; filled += 50_000) await client.query(side.fill, [PAYLOAD]);
  await client.query("VACUUM ANALYZE");
  let handled = 0;
  let started;
  await new Promise((allHandled) => {
    const handler = () => {
      started ??= performance.now();
      if (++handled === JOBS) allHandled();
    };
    side.consume(handler, true);
  });
  while ((await client.query(side.remaining)).rows[0].count !== "0") await sleep(2);
  console.log((1000 * JOBS) / (performance.now() - started));
}

// For each number on its input, times that many jobs, each with the consumer asleep.
async function latency(side, client) {
  let arrived;
  await side.consume(() => arrived(performance.now()), false);
  const timeOne = async () => {
    const handled = new Promise((resolve) => (arrived = resolve));
    const started = performance.now();
    await client.query({ name: "enqueue", text: side.enqueue, values: [PAYLOAD] });
    return (await handled) - started;
  };
  // Until V8 has compiled the driver, its compiler's threads take the processors.
  for (let count = 0; count < 3000; count++) await timeOne();
  console.log("[]");
  for await (const jobs of createInterface({ input: process.stdin })) {
    const times = [];
    while (times.length < Number(jobs)) times.push(await sleep(5).then(timeOne));
    console.log(JSON.stringify(times));
  }
}

const side = { ours, graphile }[sideName];
await side.prepare();
await { drain, latency }[scenario](side, await connect());
process.exit(0);
