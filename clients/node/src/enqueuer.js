// Merges concurrent enqueues. One statement is under way at a time, and carries all that came during the one before.
/** @import { Database } from "./database.js" */
import { impatient, isDisconnection, isLocked, SHARED_PATIENCE } from "./sql.js";

/** @typedef {{ job: string, resolve(id: string): void, reject(error: unknown): void }} Call */

const MOST_JOBS = 1000;
const MOST_CHARACTERS = 1_000_000;
const MERGED = `SELECT pg_catalog.string_agg(id::text, ',') AS ids FROM scheduler.enqueue_jobs(${impatient(SHARED_PATIENCE, "$1::jsonb")})`;
const ALONE = "SELECT id::text AS ids FROM scheduler.enqueue_jobs($1::jsonb)";

export class Enqueuer {
  #database;
  /** @type {Call[]} */
  #calls = [];
  #isSending = false;
  /** @type {Set<Promise<void>>} */
  #underWay = new Set();

  /** @param {Database} database */
  constructor(database) {
    this.#database = database;
  }

  /**
   * @param {string} job As JSON.
   * @returns {Promise<string>}
   */
  add(job) {
    return new Promise((resolve, reject) => {
      this.#calls.push({ job, resolve, reject });
      if (!this.#isSending) this.#track(this.#sendAll());
    });
  }

  async finish() {
    while (this.#underWay.size > 0) await Promise.all(this.#underWay);
  }

  /** @param {Promise<void>} sending */
  #track(sending) {
    this.#underWay.add(sending);
    sending.then(() => this.#underWay.delete(sending));
  }

  async #sendAll() {
    this.#isSending = true;
    do {
      // Lets the callers that were just answered add their next jobs. No timer and no I/O comes between.
      await new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
      if (this.#calls.length > 0) await this.#send(this.#take(), true);
    } while (this.#calls.length > 0);
    this.#isSending = false;
  }

  #take() {
    let [count, characters] = [1, this.#calls[0].job.length];
    while (
      count < Math.min(this.#calls.length, MOST_JOBS) &&
      (characters += this.#calls[count].job.length) < MOST_CHARACTERS
    )
      count++;
    return this.#calls.splice(0, count);
  }

  /**
   * @param {Call[]} calls
   * @param {boolean} holdsUpOthers
   */
  async #send(calls, holdsUpOthers) {
    const mayWait = calls.length === 1 && !holdsUpOthers;
    try {
      const jobs = `[${calls.map((call) => call.job).join()}]`;
      const [{ ids }] = await this.#database.query(
        mayWait ? ALONE : MERGED,
        [jobs],
        mayWait ? { silence: Infinity } : {},
      );
      ids.split(",").forEach((/** @type {string} */ id, /** @type {number} */ place) => calls[place].resolve(id));
    } catch (error) {
      const half = Math.ceil(calls.length / 2);
      const halves = [calls.slice(0, half), calls.slice(half)].filter((part) => part.length > 0);
      if (isLocked(error) && !mayWait) {
        // Some job's key belongs to an open transaction. That job waits for it alone.
        for (const part of halves) this.#track(this.#send(part, false));
      } else if (isDisconnection(error) || calls.length === 1) {
        // If the connection broke, the jobs may have been committed, so sending them again could double them.
        for (const call of calls) call.reject(error);
      } else {
        for (const part of halves) await this.#send(part, holdsUpOthers);
      }
    }
  }
}
