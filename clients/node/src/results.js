// Waiting for jobs to finish. A sleep takes a connection, so only a few callers get one. The rest share one query.
/** @import { Database } from "./database.js" */
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "./database.js";
import { JobFailed, ResultTimeout } from "./errors.js";
import { isPassing } from "./sql.js";

const MOST_SLEEPERS = 4;
const LOOK_EVERY = 100;
const WAIT = "CALL scheduler.wait_job($1::int8, $2::interval)";
const UNFINISHED =
  "SELECT id::text FROM scheduler.jobs WHERE id = ANY ($1::int8[]) AND state IN ('scheduled', 'blocked', 'ready', 'running')";

export class Results {
  #database;
  #longLived;
  #sleepers = 0;
  /** @type {{ ids: Set<string>, unfinished: Promise<Set<string>> } | undefined} */
  #nextLook;

  /**
   * @param {Database} database
   * @param {Database} longLived
   */
  constructor(database, longLived) {
    this.#database = database;
    this.#longLived = longLived;
  }

  /**
   * @param {string} id
   * @param {number} timeout
   * @param {AbortSignal} signal
   */
  async wait(id, timeout, signal) {
    const deadline = performance.now() + timeout;
    const timeLeft = () => Math.max(0, deadline - performance.now());
    for (let failures = 0; ;) {
      let cause;
      try {
        const { state, result } = (await this.#look(id, timeLeft(), signal)) ?? {};
        if (state === "completed") return result;
        if (state) throw new JobFailed(id, state, await this.#lastError(id));
        failures = 0;
      } catch (error) {
        if (signal.aborted || error instanceof JobFailed || !isPassing(error)) throw error;
        this.#database.settings.report((cause = error));
        await sleep(Math.min(backoff(failures++), timeLeft()), undefined, { signal }).catch(() => {});
      }
      signal.throwIfAborted();
      if (timeLeft() === 0) throw new ResultTimeout(`job ${id} has not finished after ${timeout} ms`, { cause });
    }
  }

  /**
   * @param {string} id
   * @param {number} longest
   * @param {AbortSignal} signal
   */
  async #look(id, longest, signal) {
    if (this.#sleepers >= MOST_SLEEPERS)
      return (await this.#isUnfinished(id)) ? undefined : this.#database.sleep(WAIT, [id], signal, 0);
    this.#sleepers++;
    try {
      return await this.#longLived.sleep(WAIT, [id], signal, longest);
    } finally {
      this.#sleepers--;
    }
  }

  /** @param {string} id */
  async #isUnfinished(id) {
    if (!this.#nextLook) {
      const ids = new Set();
      const unfinished = sleep(LOOK_EVERY).then(async () => {
        this.#nextLook = undefined;
        return new Set((await this.#database.query(UNFINISHED, [[...ids]])).map((row) => row.id));
      });
      this.#nextLook = { ids, unfinished };
    }
    this.#nextLook.ids.add(id);
    return (await this.#nextLook.unfinished).has(id);
  }

  /** @param {string} id */
  async #lastError(id) {
    return (
      (await this.#database.query("SELECT last_error FROM scheduler.jobs WHERE id = $1::int8", [id]))[0]?.last_error ??
      null
    );
  }
}
