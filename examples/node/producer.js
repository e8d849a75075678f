// Usage: DATABASE_URL=... node producer.js ann@example.com
import pg from "pg";
import { Scheduler } from "pg-scheduler";

const scheduler = new Scheduler();
const client = new pg.Client({ connectionString: process.env.DATABASE_URL });
await client.connect();
try {
  await client.query("CREATE TABLE IF NOT EXISTS signups (email text PRIMARY KEY)");
  for (const email of process.argv.slice(2)) {
    // One transaction: the signup and its job are both stored, or neither is.
    await client.query("BEGIN");
    await scheduler.enqueue("welcome", { email }, { client });
    await client.query("INSERT INTO signups VALUES ($1)", [email]);
    await client.query("COMMIT");
  }
} finally {
  await client.end();
}
