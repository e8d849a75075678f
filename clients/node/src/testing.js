// Helpers for an application's tests. testing-api.d.ts describes them.
/** @import { Queryable } from "./api.js" */
/** @import { Store } from "./attempt.js" */
/** @import { Ask } from "./outcomes.js" */
/** @import * as api from "./testing-api.js" */
import { AssertionError } from "node:assert";
import { Attempt } from "./attempt.js";
import { claiming, parseJobs } from "./claims.js";
import { RELEASED, settle } from "./outcomes.js";
import { queueNames, Tasks } from "./tasks.js";
import { json, refuseOthers } from "./values.js";

const WAITING = `SELECT jsonb_build_object('id', id::text, 'queue', queue, 'task', metadata -> 'task', 'payload', payload,
                                           'state', state, 'priority', priority, 'runAt', run_at)::text AS job
  FROM scheduler.jobs
  WHERE state IN ('scheduled', 'blocked', 'ready') AND ($1::text IS NULL OR queue = $1::text)
    AND ($2::text IS NULL OR metadata ->> 'task' = $2::text) AND ($3::text IS NULL OR payload @> $3::text::jsonb)
  ORDER BY id`;

// The background worker cannot see the test's transaction, so closing a batch again stands in for it.
const FINISH_BATCHES =
  "SELECT scheduler.close_batch(id)::text FROM scheduler.batches WHERE state = 'closed' AND unfinished = 0";
const HASTEN =
  "SELECT scheduler.reschedule(id, now())::text FROM scheduler.jobs WHERE state = 'scheduled' AND queue = $1::text AND id <> ALL ($2::text::int8[])";

/** @type {Record<string, keyof api.Drained>} */
const COUNTED_AS = {
  ack: "completed",
  committed: "completed",
  fail: "failed",
  dead_letter: "failed",
  release: "snoozed",
  suspend: "suspended",
};

/** @type {typeof api.enqueued} */
export async function enqueued(client, { queue, task, payload, ...others } = {}) {
  refuseOthers(others);
  const { rows } = await client.query(WAITING, [queue ?? null, task ?? null, json(payload)]);
  return Array.from(rows, (row) => JSON.parse(row.job)).map((job) => ({ ...job, runAt: new Date(job.runAt) }));
}

/** @param {api.EnqueuedJob[]} jobs */
const list = (jobs) =>
  jobs.map(({ queue, task, payload }) => `\n  ${JSON.stringify({ queue, task, payload })}`).join("") || " none";

/** @type {typeof api.assertEnqueued} */
export async function assertEnqueued(client, filter) {
  const [job] = await enqueued(client, filter);
  if (job) return job;
  throw new AssertionError({
    message: `no job matches ${JSON.stringify(filter)}. Enqueued:${list(await enqueued(client))}`,
  });
}

/** @type {typeof api.assertNotEnqueued} */
export async function assertNotEnqueued(client, filter = {}) {
  const jobs = await enqueued(client, filter);
  if (jobs.length > 0)
    throw new AssertionError({ message: `these jobs match ${JSON.stringify(filter)}:${list(jobs)}` });
}

/**
 * Savepoints stand for transactions, so that no failure spoils the test's own.
 * @param {Queryable} client
 * @returns {Store & { ask: Ask }}
 */
function inSavepoints(client) {
  /** @type {Ask} */
  const ask = async (text, values) => (await client.query(text, values)).rows;
  /** @type {<T>(work: (client: any, ask: Ask) => Promise<T>) => Promise<T>} */
  const transaction = async (work) => {
    await ask("SAVEPOINT pg_scheduler_drain", []);
    try {
      return await work(client, ask);
    } catch (error) {
      await ask("ROLLBACK TO pg_scheduler_drain", []);
      throw error;
    } finally {
      await ask("RELEASE pg_scheduler_drain", []);
    }
  };
  return {
    transaction,
    ask: (/** @type {string} */ text, /** @type {(string | null)[]} */ values) => transaction(() => ask(text, values)),
  };
}

/** @type {typeof api.drain} */
export async function drain(
  client,
  queues,
  handlers,
  { transaction, allowFailures = false, skipDelays = false, ...others } = {},
) {
  refuseOthers(others);
  const [names, tasks, store] = [queueNames(queues), new Tasks(handlers, { transaction }), inSavepoints(client)];
  // A job that fails or snoozes could keep this going for ever. If it is claimed again, it is held aside until the end.
  const [putOff, heldAside] = [new Set(), /** @type {Attempt[]} */ ([])];
  const claim = async () => {
    await store.ask(FINISH_BATCHES, []);
    for (const queue of names) {
      if (skipDelays) await store.ask(HASTEN, [queue, `{${[...putOff].join()}}`]);
      const [row] = await store.ask(claiming("$1::text, worker => 'drain'"), [queue]);
      if (row) return new Attempt(store, queue, parseJobs(row.jobs)[0]);
    }
  };
  const drained = { completed: 0, failed: 0, snoozed: 0, suspended: 0 };

  try {
    for (let attempt; (attempt = await claim());) {
      if (putOff.has(attempt.job.id)) {
        heldAside.push(attempt);
        continue;
      }
      const { kind, error } = await settle(store.ask, attempt, await attempt.run(tasks));
      if (kind in COUNTED_AS) drained[COUNTED_AS[kind]]++;
      if (COUNTED_AS[kind] === "failed" && !allowFailures) throw error;
      if (kind === "fail" || kind === "release") putOff.add(attempt.job.id);
    }
  } finally {
    for (const attempt of heldAside) await settle(store.ask, attempt, RELEASED);
  }
  return drained;
}
