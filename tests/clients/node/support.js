// test_node_client.py gives each test file a database of its own, in DATABASE_URL.
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { Scheduler } from "pg-scheduler";

export const url = process.env.DATABASE_URL;
export const db = new pg.Pool({ connectionString: url, allowExitOnIdle: true });
export const rows = async (text, ...values) => (await db.query(text, values)).rows;
export const job = async (id) => (await rows("SELECT * FROM scheduler.jobs WHERE id = $1", id))[0];

export async function until(condition) {
  for (const deadline = Date.now() + 30_000; Date.now() < deadline; await sleep(10)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`still false: ${condition}`);
}

export const reaches = (id, state) => until(() => job(id).then((found) => found.state === state && found));

/** A scheduler that is closed after the test, and keeps what it reports in `errors`. */
export function open(t, options) {
  const errors = [];
  const scheduler = Object.assign(new Scheduler({ onError: (error) => errors.push(error), ...options }), { errors });
  t.after(() => scheduler.close({ grace: 0 }));
  return scheduler;
}

/** A connection in a transaction, which is dropped after the test. */
export async function begin(t) {
  const client = await db.connect();
  t.after(() => client.release(true));
  await client.query("BEGIN");
  return client;
}
