// Other libraries' transactions, in the shape of a `pg` client. Every statement that is sent through one takes and
// gives only text, since each library converts the other types in its own way.
/** @import * as api from "./api.js" */

/**
 * Cuts a statement at its numbered parameters, for libraries that have their own placeholders.
 * @param {string} text
 * @param {(string | null)[]} values
 */
function cut(text, values) {
  const inOrder = [...text.matchAll(/\$(\d+)/g)].map((match) => values[Number(match[1]) - 1]);
  return { parts: text.split(/\$\d+/), inOrder };
}

/** @type {typeof api.fromPostgresJs} */
export const fromPostgresJs = (sql) => ({ query: async (text, values) => ({ rows: await sql.unsafe(text, values) }) });

/** @type {typeof api.fromPrisma} */
export const fromPrisma = (tx) => ({
  query: async (text, values) => ({ rows: await tx.$queryRawUnsafe(text, ...values) }),
});

/** @type {typeof api.fromKnex} */
export const fromKnex = (trx) => ({
  async query(text, values) {
    const { parts, inOrder } = cut(text, values);
    return trx.raw(parts.join("?"), inOrder);
  },
});

/** @type {typeof api.fromDrizzle} */
export const fromDrizzle = (tx, sql) => ({
  async query(text, values) {
    const { parts, inOrder } = cut(text, values);
    // Drizzle passes on what its driver gives: an array from postgres.js, and a result from pg.
    const result = await tx.execute(sql(Object.assign(parts, { raw: parts }), ...inOrder));
    return Array.isArray(result) ? { rows: result } : result;
  },
});
