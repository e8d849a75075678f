// The program that ../README.md describes.
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { once } from "node:events";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { DoNotRetry, JobFailed, ResultTimeout, RetryIn, Scheduler, Snooze } from "pg-scheduler";
import { drain, enqueued } from "pg-scheduler/testing";

const { env } = process;
const ms = (seconds) => (seconds === undefined || seconds === null ? undefined : 1000 * seconds);
const scheduler = new Scheduler({ silenceTimeout: ms(env.SILENCE) });

const note = (id, word) => appendFileSync(join(env.FOLDER, "notes"), `${id} ${word}\n`);
const isOpen = (gate) => !gate || existsSync(join(env.FOLDER, gate));
async function pass(gate) {
  while (!isOpen(gate)) await sleep(10);
}

function explode(message) {
  throw new Error(message);
}

async function startTracing() {
  const otel = await import("@opentelemetry/api");
  const { AsyncLocalStorageContextManager } = await import("@opentelemetry/context-async-hooks");
  otel.context.setGlobalContextManager(new AsyncLocalStorageContextManager());
  return otel;
}
const otel = await startTracing().catch(() => undefined);

const schedule = Object.entries(JSON.parse(env.SCHEDULES ?? "{}")).map(([name, schedule]) => ({
  name,
  schedule,
  payload: { value: name },
}));

const tasks = {
  echo: {
    schedule,
    handler({ id, payload }) {
      note(id, "ran");
      return payload.value ?? undefined;
    },
  },
  about: ({ id, queue, attempt, schedule, metadata, inputs }) => ({
    id: Number(id),
    queue,
    attempt,
    schedule,
    metadata,
    inputs,
  }),
  async hold({ id, payload }) {
    note(id, "started");
    await pass(payload.gate);
    note(id, "finished");
    return "held";
  },
  compute({ id, payload }) {
    note(id, "started");
    while (!isOpen(payload.gate));
    note(id, "finished");
    return "computed";
  },
  async watch({ id, signal }) {
    note(id, "started");
    await once(signal, "abort");
    note(id, "told");
    return "too late";
  },
  async report(job) {
    await job.progress(0.5, "half");
    await pass(job.payload.gate);
  },
  boom: ({ payload }) => explode(payload.message + (payload.nul ? "\0" : "")),
  retry_in: ({ payload }) => Promise.reject(new RetryIn(ms(payload.seconds), "busy")),
  give_up: () => Promise.reject(new DoNotRetry("hopeless")),
  snooze: ({ payload }) => Promise.reject(new Snooze(ms(payload.seconds))),
  unstorable({ payload }) {
    const cycle = [];
    cycle.push(cycle);
    return { nul: "a\0b", cycle }[payload.kind] ?? "x".repeat(17_000_000);
  },
  write: {
    transaction: true,
    async handler({ id, attempt, payload }, client) {
      await client.query("INSERT INTO effects VALUES ($1, $2)", [id, attempt]);
      note(id, "started");
      await pass(payload.gate);
      if (payload.fail_first && attempt === 1) explode("the first attempt fails");
      return "written";
    },
  },
  async steps(job) {
    const one = await job.step("one", () => (note(job.id, "one"), 1));
    const two = await job.step("two", () => (note(job.id, "two"), pass(job.payload.gate).then(() => 2)));
    return one + two;
  },
  async nap(job) {
    await job.step("before", () => note(job.id, "before"));
    await job.sleep(ms(job.payload.seconds));
    await job.sleep(ms(job.payload.seconds));
    note(job.id, "after");
    return "rested";
  },
  async approval(job) {
    const { count = 1, timeout } = job.payload;
    const answers = [];
    while (answers.length < count) answers.push(await job.waitForSignal("approve", { timeout: ms(timeout) }));
    return answers;
  },
  async fan_out(job) {
    const spawn = async (client) => {
      const batch = await scheduler.openBatch({ client });
      const members = Array.from({ length: job.payload.count }, (_, n) => ({ queue: "solo", payload: { n }, batch }));
      await scheduler.enqueueJobs(members, { client });
      await scheduler.closeBatch(batch, { client });
      return batch;
    };
    const { total, completed, failed } = await job.waitForBatch(await job.step("spawn", spawn, { transaction: true }));
    return { total, completed, failed };
  },
  trace: () => otel.trace.getSpanContext(otel.context.active()).traceId,
};

const parseJobs = (text) => JSON.parse(text.startsWith("@") ? readFileSync(text.slice(1), "utf8") : text);

async function enqueue({ payload, max_attempts, unique_key, delay, ...options }, client) {
  return Number(
    await scheduler.enqueue("q", payload, {
      ...options,
      maxAttempts: max_attempts,
      uniqueKey: unique_key,
      delay: ms(delay),
      client,
    }),
  );
}

function inTrace(run) {
  if (!env.TRACEPARENT) return run();
  const [, traceId, spanId, flags] = env.TRACEPARENT.split("-");
  const span = {
    traceId,
    spanId,
    traceFlags: parseInt(flags, 16),
    traceState: otel.createTraceState(env.TRACESTATE),
    isRemote: true,
  };
  return otel.context.with(otel.trace.setSpanContext(otel.context.active(), span), run);
}

async function inTransaction(jobs, ending, then) {
  const client = new pg.Client(env.DATABASE_URL);
  await client.connect();
  await client.query("BEGIN");
  const ids = [];
  for (const job of parseJobs(jobs)) ids.push(await enqueue(job, client));
  const value = await then(client, ids);
  await client.query(ending);
  await client.end();
  return value;
}

const commands = {
  enqueue: (jobs) =>
    inTrace(() => Promise.all(parseJobs(jobs).map((job) => enqueue(job).catch(({ message }) => ({ error: message }))))),
  transaction: (jobs, ending) =>
    inTransaction(jobs, ending, async (_, ids) => {
      for (const id of ids) note(id, "enqueued");
      await pass("end");
      return ids;
    }),
  async result(id, timeout) {
    try {
      return { result: await scheduler.result(id, { timeout: ms(timeout) }) };
    } catch (error) {
      if (error instanceof JobFailed) return { state: error.state, error: error.message };
      if (error instanceof ResultTimeout) return { timeout: true };
      throw error;
    }
  },
  async read(topic, consumer, count) {
    const [payloads, enough] = [[], new AbortController()];
    for await (const { payload } of scheduler.read(topic, { consumer, signal: enough.signal })) {
      if (payloads.push(payload) === Number(count)) enough.abort();
    }
    return payloads;
  },
  drain: (jobs) =>
    inTransaction(jobs, "ROLLBACK", async (client) => ({
      enqueued: (await enqueued(client, { queue: "q" })).map((job) => job.payload),
      completed: (await drain(client, "q", tasks)).completed,
      effects: (await client.query("TABLE effects")).rowCount,
    })),
};

const [command, ...rest] = process.argv.slice(2);
if (command === "worker") {
  const options = { concurrency: Number(env.CONCURRENCY ?? 4), lease: ms(env.LEASE), grace: ms(env.GRACE ?? 30) };
  scheduler.work("q", tasks, options);
  scheduler.work("solo", { double: ({ payload }) => 2 * payload.n }, options);
} else {
  console.log(JSON.stringify(await commands[command](...rest)));
  await scheduler.close();
}
