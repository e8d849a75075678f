// Usage: DATABASE_URL=... node producer.js ann@example.com
import pg from "pg";

const db = new pg.Client({ connectionString: process.env.DATABASE_URL });
await db.connect();
try {
  await db.query("CREATE TABLE IF NOT EXISTS signups (email text PRIMARY KEY)");
  for (const email of process.argv.slice(2)) {
    // One transaction: the signup and its job are both stored, or neither is.
    await db.query("BEGIN");
    await db.query("SELECT scheduler.enqueue('welcome', $1)", [{ email }]);
    await db.query("INSERT INTO signups VALUES ($1)", [email]);
    await db.query("COMMIT");
  }
} finally {
  await db.end();
}
