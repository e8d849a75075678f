// Usage: DATABASE_URL=... node --expose-gc run.js CASE SIDE JOBS SETTING. Prints its figures as JSON.
// SETTING is the client's concurrency, or the port of Redis.
import { Queue } from "bullmq";
import { PgBoss } from "pg-boss";
import { Scheduler } from "../../../clients/node/src/index.js";
import { BATCH, connect, connectionString, drain, fill, graphile, ours, PAYLOAD } from "../sides.js";

const [, , scenario, sideName, ...numbers] = process.argv;
const [jobs, setting] = numbers.map(Number);
const CALLERS = 100;

const client = {
  ...ours,
  consume: (handler) => new Scheduler().work("q", async (job) => handler(job.payload), { concurrency: setting }),
  producer() {
    const scheduler = new Scheduler();
    return () => scheduler.enqueue("q", PAYLOAD);
  },
};

const boss = {
  async prepare() {
    this.boss = await new PgBoss(connectionString).start();
    await this.boss.createQueue("q");
  },
  fill: "INSERT INTO pgboss.job (name, data, policy) SELECT 'q', $1::jsonb, 'standard' FROM generate_series(1, $2::int)",
  remaining: "SELECT count(*) FROM (SELECT FROM pgboss.job WHERE name = 'q' AND state = 'active' LIMIT 1) one",
  consume(handler) {
    // Without the burst, each worker would pause after every batch.
    const options = { batchSize: BATCH, localConcurrency: 4, pollingIntervalSeconds: 0.5, burstWhenBatchFull: true };
    this.boss.work("q", options, async (batch) => batch.forEach((job) => handler(job.data)));
  },
};

const bullmq = {
  prepare() {},
  producer() {
    const queue = new Queue("q", { connection: { host: "127.0.0.1", port: setting } });
    return () => queue.add("q", PAYLOAD);
  },
};

// Jobs per second. Each caller waits for one job before it adds the next.
async function enqueue(side) {
  const add = side.producer();
  const addMany = async (left) => {
    const caller = async () => {
      while (left-- > 0) await add();
    };
    await Promise.all(Array.from({ length: CALLERS }, caller));
  };
  await addMany(jobs / 10);
  const started = performance.now();
  await addMany(jobs);
  return (1000 * jobs) / (performance.now() - started);
}

// The process's resident megabytes, its heartbeat thread included, after each hundredth of the jobs.
async function memory(side) {
  await fill(side, await connect(), jobs);
  const sizes = [];
  let handled = 0;
  return new Promise((resolve) =>
    side.consume(() => {
      if (++handled % (jobs / 100) !== 0) return;
      globalThis.gc();
      if (sizes.push(process.memoryUsage.rss() / 2 ** 20) === 100) resolve(sizes);
    }),
  );
}

const side = { client, graphile, boss, bullmq }[sideName];
await side.prepare();
const scenarios = { enqueue, memory, drain: async () => drain(side, await connect(), jobs) };
console.log(JSON.stringify(await scenarios[scenario](side)));
process.exit(0);
