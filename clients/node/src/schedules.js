// Registers the schedules that are declared beside handlers. None is ever unregistered here, since another version of
// the application may have declared it.
/** @import { Schedule } from "./api.js" */
/** @import { Database } from "./database.js" */
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "./database.js";
import { isPassing } from "./sql.js";
import { registration, withMetadata } from "./values.js";

// A schedule that does not exist yet has no row to lock. The Python client takes the same lock.
const LOCK = "SELECT pg_advisory_xact_lock(hashtext('pgscheduler'), hashtext($1::text))";
const NEWER = `SELECT FROM scheduler.schedules WHERE name = $1::text
  AND jsonb_typeof(metadata -> 'schedule_version') = 'number' AND metadata -> 'schedule_version' > $2::jsonb`;

export class Declaration {
  #name;
  #version;
  #statement;

  /** @param {Schedule} schedule */
  constructor({ version = 0, ...schedule }) {
    if (!Number.isSafeInteger(version) || version < 0) throw new TypeError("version must be a whole number, 0 or more");
    if (version > 0) schedule.metadata = withMetadata(schedule.metadata, { schedule_version: version });
    this.#name = schedule.name;
    this.#version = version;
    this.#statement = registration(schedule);
  }

  /**
   * Takes a transaction of its own, so that instances which start together cannot deadlock.
   * @param {Database} database
   * @param {AbortSignal} signal
   */
  async register(database, signal) {
    for (let failures = 0; ; failures++) {
      try {
        return await database.transaction(async (_, ask) => {
          await ask("SET TRANSACTION ISOLATION LEVEL READ COMMITTED", []);
          await ask(LOCK, [this.#name]);
          if ((await ask(NEWER, [this.#name, this.#version])).length === 0)
            await ask(this.#statement.text, this.#statement.values);
        }, signal);
      } catch (error) {
        if (signal.aborted || !isPassing(error)) throw error;
        database.settings.report(error);
        await sleep(backoff(failures), undefined, { signal });
      }
    }
  }
}
