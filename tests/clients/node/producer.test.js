import assert from "node:assert/strict";
import { test } from "node:test";
import { JobFailed, ResultTimeout, Scheduler } from "pg-scheduler";
import { begin, db, job, open, rows, until } from "./support.js";

test("a number is milliseconds, and a string an interval", async (t) => {
  const scheduler = open(t);
  for (const [delay, expected] of [
    [5000, 5000],
    ["1 minute", 60_000],
    [0, 0],
    [2 ** 40, 2 ** 40],
  ]) {
    const { run_at, created_at } = await job(await scheduler.enqueue("times", {}, { delay }));
    assert.ok(Math.abs(run_at - created_at - expected) < 1000, `${delay} gave ${run_at - created_at}`);
  }
  const runAt = new Date("2100-01-02T03:04:05.678Z");
  assert.deepEqual((await job(await scheduler.enqueue("times", {}, { runAt }))).run_at, runAt);
});

test("a payload of any JSON type is stored as it was at the call", async (t) => {
  const scheduler = open(t);
  for (const payload of [[1, [2]], "text", 0, false])
    assert.deepEqual((await job(await scheduler.enqueue("types", payload))).payload, payload);
  assert.deepEqual((await job(await scheduler.enqueue("types"))).payload, {});
  const payload = { n: 1 };
  const id = scheduler.enqueue("types", payload);
  payload.n = 2;
  assert.deepEqual((await job(await id)).payload, { n: 1 });
});

test("every option reaches the server", async (t) => {
  const scheduler = open(t);
  const batch = await scheduler.openBatch({ description: "all" });
  const parent = await scheduler.enqueue("options", null, {
    batch: BigInt(batch),
    groupKey: "g",
    cost: 2,
    expiresIn: "1 day",
  });
  const options = {
    dependsOn: [parent],
    runIf: "failed",
    timeout: 1500,
    uniqueKey: "u",
    uniqueFor: "1 hour",
    serialKey: "s",
  };
  const child = await job(await scheduler.enqueue("options", {}, options));
  assert.deepEqual(
    [child.state, child.depends_on, child.unique_key, child.serial_key],
    ["blocked", [parent], "u", "s"],
  );
  const debounce = (n) =>
    scheduler.enqueue("options", n, { uniqueKey: "d", onConflict: "replace", delay: "1 day", maxDelay: "2 days" });
  assert.equal(await debounce(1), await debounce(2));
  assert.deepEqual(await rows("SELECT total FROM scheduler.batches WHERE id = $1", batch), [{ total: "1" }]);
  assert.deepEqual(await rows("SELECT waiting FROM scheduler.groups WHERE group_key = 'g'"), [{ waiting: "1" }]);
});

test("mistakes are refused by name, and store nothing", async (t) => {
  const scheduler = open(t);
  const mistakes = [
    [{ delay: "5000" }, /delay must be a number of milliseconds/],
    [{ timeout: NaN }, /timeout must be/],
    [{ max_attempts: 1 }, /no option "max_attempts"/],
    [{ runAt: new Date("never") }, /runAt must be/],
    [{ dependsOn: [2 ** 60] }, /dependsOn must be/],
    [{ priority: NaN }, /priority must be/],
    [{ task: "a", metadata: "text" }, /metadata must be/],
  ];
  for (const [options, words] of mistakes) await assert.rejects(scheduler.enqueue("mistakes", {}, options), words);
  for (const payload of [{ n: 1n }, () => {}]) await assert.rejects(scheduler.enqueue("mistakes", payload), TypeError);
  await assert.rejects(scheduler.enqueueJobs([{ queue: "mistakes" }, { queue: "mistakes", maxAttempts: -1 }]), {
    code: "22023",
  });
  assert.deepEqual(await rows("SELECT id FROM scheduler.jobs WHERE queue = 'mistakes'"), []);
  assert.throws(() => new Scheduler(db), /URL or a pool's options/);
});

test("enqueues of one tick are one commit, in order, and closing waits for them", async (t) => {
  const scheduler = open(t);
  const ids = Array.from({ length: 300 }, (_, n) => scheduler.enqueue("merged", n, { serialKey: "k" }));
  await scheduler.close();
  const stored = await rows("SELECT id, payload FROM scheduler.jobs WHERE queue = 'merged' ORDER BY id");
  assert.deepEqual(
    stored,
    (await Promise.all(ids)).map((id, payload) => ({ id, payload })),
  );
  assert.equal((await rows("SELECT DISTINCT xmin::text FROM scheduler._job WHERE id >= $1", stored[0].id)).length, 1);
  await assert.rejects(scheduler.enqueue("merged"), /closed/);
});

test("many callers wait for results on few connections", async (t) => {
  const scheduler = open(t, { application_name: "results" });
  const ids = await Promise.all(Array.from({ length: 100 }, (_, n) => scheduler.enqueue("squares", n)));
  const results = Promise.allSettled(ids.map((id) => scheduler.result(id)));
  await assert.rejects(scheduler.result(ids[0], { timeout: 150 }), ResultTimeout);
  await assert.rejects(scheduler.result(ids[0], { signal: AbortSignal.timeout(10) }), { name: "TimeoutError" });
  await assert.rejects(scheduler.result(10 ** 9), { code: "42704" });
  assert.ok((await rows("SELECT FROM pg_stat_activity WHERE application_name = 'results'")).length <= 14);
  await scheduler.cancel(ids[99]);
  open(t).work("squares", ({ payload }) => payload ** 2, { concurrency: 10 });
  const settled = await results;
  assert.ok(settled.pop().reason instanceof JobFailed);
  assert.deepEqual(
    settled.map(({ value }) => value),
    settled.map((_, n) => n ** 2),
  );
});

test("an event at which a reader throws is given again, and closing ends a reader", async (t) => {
  const scheduler = open(t);
  for (const n of [1, 2, 3]) await scheduler.publish("news", n, { key: "k" });
  const seen = [];
  const read = async (onEvent) => {
    for await (const { payload } of scheduler.read("news", { consumer: "relay" })) onEvent(seen.push(payload));
  };
  await assert.rejects(read((count) => assert.ok(count < 2)));
  const reading = read(() => {});
  await until(() => seen.length === 4);
  await scheduler.close();
  await reading;
  assert.deepEqual([seen, await rows("SELECT seq FROM scheduler.stream_consumers")], [[1, 2, 2, 3], [{ seq: "3" }]]);
});

test("the warning about a payload that was encoded twice reaches the application", async (t) => {
  const scheduler = open(t);
  await scheduler.enqueue("twice", JSON.stringify({ to: "ann" }));
  assert.match(scheduler.errors.join(), /encoded twice/);
});

test("a call that waits for another transaction does not keep the last connection", async (t) => {
  const [scheduler, client] = [open(t, { max: 1 }), await begin(t)];
  const id = await scheduler.enqueue("turns");
  await scheduler.cancel(id, { client });
  const cancelling = scheduler.cancel(id);
  assert.equal((await job(await scheduler.enqueue("turns"))).state, "ready");
  await client.query("ROLLBACK");
  assert.equal(await cancelling, true);
});
