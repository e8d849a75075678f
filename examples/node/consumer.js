// Usage: DATABASE_URL=... node consumer.js
import { setTimeout as sleep } from "node:timers/promises";
import { DoNotRetry, Scheduler } from "pg-scheduler";

// What it returns is the job's result, and what it throws the job's error.
async function sendWelcome(job) {
  const { email } = job.payload;
  if (!email.includes("@")) throw new DoNotRetry("not an email address");
  for (let step = 0; step < 4; step++) {
    await job.progress(step / 4);
    await sleep(200, undefined, { signal: job.signal });
  }
  return { sent_to: email };
}

// It heartbeats and reconnects by itself, and SIGTERM lets the jobs in hand finish.
new Scheduler().work("welcome", sendWelcome, { concurrency: 10 });
