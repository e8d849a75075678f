// Checked by tsc, and never run: what the types must accept and refuse.
import pg from "pg";
import { DoNotRetry, JobFailed, RetryIn, Scheduler, Snooze, type Job } from "pg-scheduler";
import { assertEnqueued, drain } from "pg-scheduler/testing";

const scheduler = new Scheduler<{ emails: { to: string }; reports: { day: number } }>();
const client = await new pg.Pool().connect();

const id: string = await scheduler.enqueue(
  "emails",
  { to: "ann@example.com" },
  { client, delay: "1 hour", dependsOn: [1n, "2"] },
);
await scheduler.enqueueJobs([{ queue: "reports", payload: { day: 1 }, runAt: new Date() }], { client: new pg.Pool() });
// @ts-expect-error: another queue's payload
await scheduler.enqueue("emails", { day: 1 });
// @ts-expect-error: no such queue
await scheduler.enqueueJobs([{ queue: "email" }]);
// @ts-expect-error: SQL's name for the option
await scheduler.enqueue("reports", { day: 1 }, { max_attempts: 1 });

async function report(job: Job<{ day: number }>): Promise<number> {
  const rows = await job.step("count", async (client) => (await client.query("SELECT")).rows.length, {
    transaction: true,
  });
  const { failed } = await job.waitForBatch(await job.step("open", () => scheduler.openBatch()));
  if (failed > rows) throw job.attempt > 1 ? new DoNotRetry("no") : new RetryIn(1000);
  if (!(await job.waitForSignal<boolean>("go", { timeout: "1 day" }))) throw new Snooze("1 hour");
  return job.payload.day;
}

scheduler.work("emails", (job) => job.payload.to.toUpperCase(), { concurrency: 10 });
scheduler.work("reports", {
  report,
  daily: { handler: report, schedule: { schedule: "@daily", payload: { day: 0 } } },
});
// @ts-expect-error: a handler for another queue
scheduler.work("emails", report);

await scheduler.result<string>(id, { timeout: 1000 }).catch((error) => error instanceof JobFailed && error.state);
for await (const event of scheduler.read<{ order: number }>("orders", { consumer: "relay" }))
  event.payload.order.toFixed();
(await assertEnqueued(client, { queue: "emails" })).runAt.getTime();
(await drain(client, "reports", { report })).completed.toFixed();
