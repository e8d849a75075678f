// Merges concurrent enqueues. One statement is under way at a time, and carries all that came during the one before.
/** @import { Database } from "./database.js" */
import { impatient, isDisconnection, isLocked, NO_PATIENCE, SHARED_PATIENCE } from "./sql.js";

/** @typedef {{ job: string, resolve(id: string): void, reject(error: unknown): void }} Call */

const MOST_JOBS = 1000;
const MOST_CHARACTERS = 1_000_000;
/** Jobs whose keys belong to open transactions take turns on this many connections, for so many milliseconds. */
const MOST_BLOCKED = 3;
const [LONG_TURN, SHORT_TURN] = [1000, 100];

/**
 * @param {Database} database
 * @param {Call[]} calls
 * @param {number} patience
 */
async function commit(database, calls, patience) {
  const text = `SELECT pg_catalog.string_agg(id::text, ',') AS ids FROM scheduler.enqueue_jobs(${impatient(patience, "$1::jsonb")})`;
  const [{ ids }] = await database.query(text, [`[${calls.map((call) => call.job).join()}]`]);
  ids.split(",").forEach((/** @type {string} */ id, /** @type {number} */ place) => calls[place].resolve(id));
}

export class Enqueuer {
  #database;
  #longLived;
  /** @type {Call[]} */
  #calls = [];
  #isSending = false;
  /** @type {Call[]} */
  #blocked = [];
  #blockedSenders = 0;
  /** @type {Set<Promise<void>>} */
  #underWay = new Set();

  /**
   * @param {Database} database
   * @param {Database} longLived
   */
  constructor(database, longLived) {
    this.#database = database;
    this.#longLived = longLived;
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
      if (this.#calls.length > 0) await this.#send(this.#take(), SHARED_PATIENCE);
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
   * @param {number} patience
   */
  async #send(calls, patience) {
    try {
      await commit(this.#database, calls, patience);
    } catch (error) {
      if (calls.length > 1 && !isDisconnection(error)) {
        const half = Math.ceil(calls.length / 2);
        await this.#send(calls.slice(0, half), NO_PATIENCE);
        await this.#send(calls.slice(half), NO_PATIENCE);
      } else if (isLocked(error)) {
        // First in line, since it may have met a lock that was held only for a moment.
        this.#blocked.unshift(calls[0]);
        if (this.#blockedSenders < MOST_BLOCKED) this.#track(this.#sendBlocked());
      } else {
        // If the connection broke, the jobs may have been committed, so sending them again could double them.
        for (const call of calls) call.reject(error);
      }
    }
  }

  async #sendBlocked() {
    this.#blockedSenders++;
    for (let call; (call = this.#blocked.shift()); ) {
      // A wait for a lock must end before the connection is taken for silent.
      const turn = Math.min(this.#blocked.length > 0 ? SHORT_TURN : LONG_TURN, this.#longLived.settings.silence / 2);
      try {
        await commit(this.#longLived, [call], turn);
      } catch (error) {
        if (isLocked(error)) this.#blocked.push(call);
        else call.reject(error);
      }
    }
    this.#blockedSenders--;
  }
}
