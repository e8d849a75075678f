import assert from "node:assert/strict";
import { assertEnqueued, drain } from "pg-scheduler/testing";
import { job, open, rows, until } from "./support.js";

/** `transaction` runs its argument with an adapted client, and commits unless that throws. */
export async function checkAdapter(t, transaction) {
  const [scheduler, queue] = [open(t), t.name];
  const payload = { text: 'it\'s $1 ? :name \\ "é"', snake_case: [[1], null] };
  const id = await transaction(async (client) => {
    const batch = await scheduler.openBatch({ client, onFinish: { queue, delay: "1 hour" } });
    const id = await scheduler.enqueue(queue, payload, { client, batch, tags: ["a,b"], uniqueKey: "k" });
    assert.deepEqual(await scheduler.enqueueJobs([{ queue, uniqueKey: "k" }], { client }), [{ id, duplicate: true }]);
    assert.equal(await scheduler.closeBatch(batch, { client }), true);
    assert.equal(await scheduler.signal(id, "go", "text", { client }), true);
    await scheduler.publish(queue, payload, { client });
    assert.equal(await job(id), undefined);
    return id;
  });
  const stored = await job(id);
  assert.deepEqual([stored.payload, stored.tags], [payload, ["a,b"]]);
  assert.deepEqual(
    (await until(async () => (await rows("SELECT payload FROM scheduler.read_stream($1)", queue))[0])).payload,
    payload,
  );

  const undone = transaction(async (client) => {
    assert.deepEqual((await assertEnqueued(client, { queue, payload })).payload, payload);
    const handler = async (job) => assert.equal(await job.waitForSignal("go"), "text");
    assert.equal((await drain(client, queue, handler)).completed, 1);
    assert.equal(await scheduler.cancel(id, { client }), false);
    await scheduler.enqueue(queue, {}, { client });
    throw new Error("roll back");
  });
  await assert.rejects(undone, /roll back/);
  assert.deepEqual(await rows("SELECT id, state FROM scheduler.jobs WHERE queue = $1", queue), [
    { id, state: "ready" },
  ]);
}
