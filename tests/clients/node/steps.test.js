import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { RetryIn, Snooze } from "pg-scheduler";
import { assertEnqueued, assertNotEnqueued, drain, enqueued } from "pg-scheduler/testing";
import { begin, open, reaches, rows } from "./support.js";

async function run(t, handler, options, state = "completed") {
  const scheduler = open(t);
  scheduler.work(t.name, handler, options);
  return reaches(await scheduler.enqueue(t.name, {}, { maxAttempts: 2 }), state);
}

test("steps that run side by side are all kept, and give what JSON makes of their values", async (t) => {
  const [names, ran] = [["a", "b", "__proto__"], []];
  const { result } = await run(t, async (job) => {
    const values = await Promise.all(names.map((name) => job.step(name, () => (ran.push(name), [new Date(0)]))));
    assert.equal(typeof values[0][0], "string");
    values[0].push("changed");
    await job.step("last", () => {});
    if (job.attempt === 1) throw new RetryIn(0);
    return values.map((value) => value.length);
  });
  assert.deepEqual([result, ran], [[2, 1, 1], names]);
});

test("a wait holds if the handler catches it, and a step that still runs is kept", async (t) => {
  let runs = 0;
  const { result } = await run(t, async (job) => {
    const slow = job.step("slow", () => sleep(50).then(() => ++runs));
    try {
      await job.sleep(0);
    } catch {
      return "caught";
    }
    return slow;
  });
  assert.deepEqual([result, runs], [1, 1]);
});

test("a step's transaction commits with its record, or not at all", async (t) => {
  await rows("CREATE TABLE written (attempt int)");
  await run(t, (job) =>
    job.step(
      "write",
      async (client) => {
        await client.query("INSERT INTO written VALUES ($1)", [job.attempt]);
        if (job.attempt === 1) throw new RetryIn(0);
      },
      { transaction: true },
    ),
  );
  assert.deepEqual(await rows("TABLE written"), [{ attempt: 2 }]);
});

const mistakes = {
  "two steps of one name": [(job) => job.step("a", () => 1).then(() => job.step("a", () => 2)), /two steps named "a"/],
  "a value that the server refuses": [(job) => job.step("a", () => "\0"), /step "a" cannot be stored/],
  "a value with no JSON form": [(job) => job.step("a", () => 1n), /step "a" cannot be stored/],
  "a step in the transaction of the ack": [(job) => job.step("a", () => 1), /can have no steps/, { transaction: true }],
  "a result that is refused in the transaction of the ack": [
    () => "\0",
    /result cannot be stored/,
    { transaction: true },
  ],
};
for (const [name, [handler, words, options]] of Object.entries(mistakes)) {
  test(`${name} makes a dead letter`, async (t) => {
    const { last_error, attempt } = await run(t, handler, options, "dead");
    assert.match(last_error, words);
    assert.equal(attempt, 1);
  });
}

test("a drain finishes a batch, and wakes the job that waits for it", async (t) => {
  const client = await begin(t);
  const scheduler = open(t, { client });
  const batch = await scheduler.openBatch({ onSuccess: { queue: "batched", task: "member" } });
  await scheduler.enqueueJobs([
    { queue: "batched", task: "parent" },
    { queue: "batched", task: "member", batch },
  ]);
  await scheduler.closeBatch(batch);
  const tasks = { member() {}, parent: async (job) => assert.equal((await job.waitForBatch(batch)).completed, 1) };
  assert.deepEqual(await drain(client, "batched", tasks), { completed: 3, failed: 0, snoozed: 0, suspended: 1 });
});

test("in a test's transaction, jobs are asserted and drained with those that they enqueue", async (t) => {
  const client = await begin(t);
  const scheduler = open(t, { client });
  await scheduler.enqueue("orders", { order: 1, lines: 2 }, { task: "pay" });
  assert.equal((await assertEnqueued(client, { task: "pay", payload: { order: 1 } })).state, "ready");
  await assert.rejects(assertEnqueued(client, { payload: { order: 2 } }), /no job matches[^]*"lines":2/);
  await assert.rejects(assertNotEnqueued(client, { queue: "orders" }), assert.AssertionError);
  const tasks = {
    pay: () =>
      scheduler.enqueueJobs([
        { queue: "mail", task: "send", delay: "1 day" },
        { queue: "orders", task: "never" },
      ]),
    send: () => {},
    never: () => Promise.reject(new Snooze(0)),
    broken: { transaction: true, handler: (_, client) => client.query("SELECT 1 / 0") },
  };
  assert.deepEqual(await drain(client, ["orders", "mail"], tasks, { skipDelays: true }), {
    completed: 2,
    failed: 0,
    snoozed: 1,
    suspended: 0,
  });
  await scheduler.enqueueJobs(Array(2).fill({ queue: "mail", task: "broken", maxAttempts: 1 }));
  await assert.rejects(drain(client, "mail", tasks), /division by zero/);
  assert.equal((await drain(client, "mail", tasks, { allowFailures: true })).failed, 1);
  assert.deepEqual(
    (await enqueued(client)).map(({ task, state }) => [task, state]),
    [["never", "ready"]],
  );
  assert.deepEqual(await rows("SELECT FROM scheduler.jobs WHERE queue IN ('orders', 'mail')"), []);
});

test("a finished batch has the id that openBatch gave", async (t) => {
  const scheduler = open(t);
  const batch = await scheduler.openBatch();
  await scheduler.closeBatch(batch);
  scheduler.work("batch id", (running) => running.waitForBatch(batch));
  assert.equal((await scheduler.result(await scheduler.enqueue("batch id"), { timeout: 30_000 })).id, batch);
});
