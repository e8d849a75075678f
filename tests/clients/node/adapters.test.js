import assert from "node:assert/strict";
import { test } from "node:test";
import { sql } from "drizzle-orm";
import { drizzle as overPg } from "drizzle-orm/node-postgres";
import { drizzle as overPostgresJs } from "drizzle-orm/postgres-js";
import knex from "knex";
import { fromDrizzle, fromKnex, fromPostgresJs } from "pg-scheduler";
import postgres from "postgres";
import { checkAdapter } from "./adapter-check.js";
import { db, open, url } from "./support.js";

function connectPostgresJs(t, options) {
  const sql = postgres(url, options);
  t.after(() => sql.end());
  return sql;
}

test("postgres.js", (t) => {
  const sql = connectPostgresJs(t, { transform: postgres.camel });
  return checkAdapter(t, (work) => sql.begin((tx) => work(fromPostgresJs(tx))));
});

test("Knex", (t) => {
  const builder = knex({ client: "pg", connection: url });
  t.after(() => builder.destroy());
  return checkAdapter(t, (work) => builder.transaction((trx) => work(fromKnex(trx))));
});

test("Drizzle over pg", (t) => checkAdapter(t, (work) => overPg(db).transaction((tx) => work(fromDrizzle(tx, sql)))));

test("Drizzle over postgres.js", (t) => {
  const orm = overPostgresJs(connectPostgresJs(t));
  return checkAdapter(t, (work) => orm.transaction((tx) => work(fromDrizzle(tx, sql))));
});

test("a connection without its adapter is refused, and the error names the adapters", async (t) => {
  await assert.rejects(open(t).enqueue("q", {}, { client: connectPostgresJs(t) }), /fromPostgresJs/);
});
