import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { Socket } from "node:net";
import { test } from "node:test";
import { RetryIn, Snooze } from "pg-scheduler";
import { job, open, reaches, rows, until, url } from "./support.js";

const fill = (queue, count) =>
  rows("SELECT count(*) FROM scheduler.enqueue_many($1, array_fill('{}'::jsonb, ARRAY[$2::int]))", queue, count);
const completed = async (queue) =>
  (await rows("SELECT FROM scheduler.jobs WHERE queue = $1 AND state = 'completed'", queue)).length;

test("several queues share the places, and one that is never empty starves no other", async (t) => {
  const scheduler = open(t);
  let [running, most] = [0, 0];
  await fill("busy", 6);
  const handler = async ({ queue }) => {
    most = Math.max(most, ++running);
    if (queue === "busy") await scheduler.enqueue("busy");
    running--;
    return queue;
  };
  scheduler.work(["busy", "quiet", "unused"], handler, { concurrency: 3 });
  await until(async () => (await completed("busy")) > 20);
  assert.deepEqual([await scheduler.result(await scheduler.enqueue("quiet"), { timeout: 30_000 }), most], ["quiet", 3]);
});

test("a worker with many places runs each job once, and never holds more than those", async (t) => {
  await fill("wide", 5000);
  const [scheduler, seen] = [open(t), []];
  scheduler.work("wide", ({ id }) => (seen.push(id) % 3 === 0 ? id : undefined), { concurrency: 350 });
  await until(async () => {
    assert.ok((await rows("SELECT FROM scheduler.jobs WHERE queue = 'wide' AND state = 'running'")).length <= 350);
    return (await completed("wide")) === 5000;
  });
  assert.deepEqual([seen.length, new Set(seen).size, scheduler.errors], [5000, 5000, []]);
  assert.equal(
    (await rows("SELECT FROM scheduler.jobs WHERE queue = 'wide' AND result = to_jsonb(id::text)")).length,
    1666,
  );
});

test("whatever is thrown is kept, with its causes and without its other properties", async (t) => {
  const scheduler = open(t);
  const cases = [
    ["text", /^text$/],
    [undefined, /undefined/],
    [
      Object.assign(new Error("outer", { cause: new Error("inner") }), { token: "secret" }),
      /^(?![^]*secret)Error: outer[^]*Caused by: Error: inner/,
    ],
    [new RetryIn("soon"), /interval/],
    [new Snooze(NaN), /delay of Snooze/],
  ];
  scheduler.work("throws", ({ payload }) => Promise.reject(cases[payload][0]));
  for (const [place, [, words]] of cases.entries()) {
    assert.match(
      (await reaches(await scheduler.enqueue("throws", place, { maxAttempts: 1 }), "dead")).last_error,
      words,
    );
  }
});

test("closing lets a job finish, and its handler still enqueue", async (t) => {
  const scheduler = open(t);
  const id = await scheduler.enqueue("closing");
  let letGo;
  scheduler.work("closing", () => new Promise((resolve) => (letGo = resolve)).then(() => scheduler.enqueue("closing")));
  await until(() => letGo);
  const closed = scheduler.close();
  letGo();
  await closed;
  assert.equal((await job((await job(id)).result)).state, "ready");
});

test("a schedule is named after its queue and task, and one that is refused stops the worker", async (t) => {
  const scheduler = open(t);
  const schedule = {
    schedule: "@yearly",
    timezone: "Europe/Berlin",
    payload: [1],
    tags: ["a"],
    jitter: 1500,
    runImmediately: true,
  };
  await scheduler.work("planned", {
    digest: { schedule, handler: (job) => [job.payload, job.schedule, job.scheduledFor instanceof Date] },
  }).ready;
  const [{ id }] = await until(async () =>
    rows("SELECT id FROM scheduler.jobs WHERE queue = 'planned'").then((found) => found.length && found),
  );
  assert.deepEqual(await scheduler.result(id), [[1], "planned/digest", true]);
  await assert.rejects(scheduler.work("planned", () => {}, { schedule: "0 0 30 2 *" }).ready, { code: "22023" });
  assert.throws(() => scheduler.work("planned", () => {}, { concurrency: 0 }), /concurrency/);
  assert.throws(() => scheduler.work("planned", () => {}, { concurency: 2 }), /no option "concurency"/);
});

test("an older version of a schedule never replaces a newer, in whatever order they start", async (t) => {
  const scheduler = open(t);
  const start = (version) =>
    scheduler.work("versions", () => {}, { schedule: { schedule: `0 0 1 ${version + 1} *`, version } }).ready;
  await Promise.all([0, 1, 3, 2, 0].map(start));
  await start(2);
  assert.deepEqual(await rows("SELECT schedule FROM scheduler.schedules WHERE name = 'versions'"), [
    { schedule: "0 0 1 4 *" },
  ]);
});

test("a role without the right to consume is told so, and works once it has it", async (t) => {
  const role = `mailer_${process.pid}`;
  await rows(`CREATE ROLE ${role} LOGIN`);
  await rows(`GRANT USAGE ON SCHEMA scheduler TO ${role}`);
  const id = await open(t).enqueue("guarded");
  const scheduler = open(t, { connectionString: url.replace("postgres@", `${role}@`) });
  scheduler.work("guarded", (job) => job.step("one", () => 1));
  assert.equal((await until(() => scheduler.errors[0])).code, "42501");
  await rows("SELECT scheduler.grant_queue('guarded', $1, '{consume}')", role);
  assert.equal((await reaches(id, "completed")).result, 1);
});

test("options that no thread can take leave the heartbeats to the main one, with a warning", async (t) => {
  const scheduler = open(t, { stream: () => new Socket() });
  const id = await scheduler.enqueue("threadless");
  scheduler.work(
    "threadless",
    async () => {
      const first = (await job(id)).lease_until;
      await until(async () => (await job(id)).lease_until > first);
    },
    { lease: 1500 },
  );
  await reaches(id, "completed");
  assert.match(scheduler.errors[0].message, /no heartbeat thread/);
});

function startScript(t, body) {
  const script = `import { Scheduler } from "pg-scheduler"; const scheduler = new Scheduler(); ${body}`;
  const child = spawn(process.execPath, ["--input-type=module", "-e", script], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  t.after(() => child.kill("SIGKILL"));
  return { child, exited: once(child, "exit"), printed: () => once(child.stdout, "data") };
}

test("a producer's process ends without a close, and a worker's after one", async (t) => {
  const scripts = [
    "await scheduler.enqueue('scripts');",
    "await new Promise((done) => scheduler.work('scripts', done)); await scheduler.close();",
  ];
  for (const script of scripts) assert.deepEqual(await startScript(t, script).exited, [0, null]);
  assert.equal(await completed("scripts"), 1);
});

test("an application that listens for SIGTERM decides when to exit, and a second signal ends the grace", async (t) => {
  const id = await open(t).enqueue("signals");
  const { child, exited, printed } = startScript(
    t,
    `
    const worker = scheduler.work("signals", () => new Promise(() => console.log("started")), { grace: 600000 });
    process.on("SIGTERM", async () => {
      console.log("stopping");
      await worker.stop();
      await scheduler.enqueue("signals");
      process.exit(7);
    });`,
  );
  await printed();
  child.kill();
  await printed();
  child.kill();
  assert.deepEqual([await exited, (await job(id)).state, (await job(id)).attempt], [[7, null], "ready", 0]);
});

test("large payloads and ids that no number can hold arrive whole", async (t) => {
  await rows("SELECT setval('scheduler._job_id_seq', 1::int8 << 53)");
  const scheduler = open(t);
  const sizes = [1, 200_000, 2, 300_000];
  const ids = await Promise.all(sizes.map((size) => scheduler.enqueue("large", "x".repeat(size))));
  scheduler.work("large", ({ id, payload }) => [id, payload], { concurrency: 4 });
  for (const [place, id] of ids.entries()) assert.deepEqual(await scheduler.result(id), [id, "x".repeat(sizes[place])]);
  assert.ok(BigInt(ids[0]) > 2n ** 53n);
});

test("progress that is not awaited takes one connection, and the last report stays", async (t) => {
  const scheduler = open(t, { application_name: "progress" });
  const id = await scheduler.enqueue("progress");
  scheduler.work("progress", async (running) => {
    await Promise.all(Array.from({ length: 2000 }, (_, n) => running.progress(n / 4000, `row ${n}`)));
    await Promise.all([running.progress(0.6, "nearly"), running.progress(0.75)]);
    const { progress, message } = await job(id);
    const used = await rows("SELECT FROM pg_stat_activity WHERE application_name = 'progress' AND query ~ 'progress =>'");
    return [progress, message, used.length];
  });
  assert.deepEqual((await reaches(id, "completed")).result, [0.75, "nearly", 1]);
});
