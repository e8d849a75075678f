// Usage: DATABASE_URL=... node consumer.js
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";

// Your work goes here. Returns null if the job is no longer ours.
async function sendWelcome({ email }, heartbeat) {
  if (!email.includes("@")) throw new Error("not an email address");
  for (let step = 0; step < 4; step++) {
    if (!(await heartbeat(step / 4))) return null;
    await sleep(200);
  }
  return { sent_to: email };
}

async function handle(db, { id, token, payload }) {
  const heartbeat = async (progress) => {
    const { rows } = await db.query("SELECT scheduler.heartbeat($1, $2, progress => $3) AS held", [id, token, progress]);
    return rows[0].held;
  };
  let result;
  try {
    result = await sendWelcome(payload, heartbeat);
  } catch (error) {
    await db.query("SELECT scheduler.fail($1, $2, $3)", [id, token, String(error)]);
  }
  if (result) await db.query("SELECT scheduler.ack($1, $2, $3)", [id, token, result]);
}

// A signal lets the job in hand finish.
let stopping = false;
for (const signal of ["SIGTERM", "SIGINT"]) process.on(signal, () => (stopping = true));

// The pool replaces a broken connection at the next query.
const db = new pg.Pool({ connectionString: process.env.DATABASE_URL, max: 1 });
db.on("error", (error) => console.error(`connection lost: ${error.message}`));

while (!stopping) {
  try {
    const { rows } = await db.query("SELECT id, token, payload FROM scheduler.claim('welcome', lease => '30s')");
    if (rows.length > 0) await handle(db, rows[0]);
    else await db.query("CALL scheduler.wait('{welcome}', '2s')");
  } catch (error) {
    console.error(error.code === "55000" ? error.message : `trying again: ${error.message}`);
    await sleep(1000);
  }
}
await db.end();
