// What a handler gets. api.d.ts describes it.
/** @import * as api from "./api.js" */
/** @import { Attempt } from "./attempt.js" */
/** @import { Fields } from "./claims.js" */
import { isPassing } from "./sql.js";
import { bigint, interval, prose, refuseOthers } from "./values.js";

/** @param {{ timeout?: api.Duration }} options */
function timeoutOf({ timeout, ...others }) {
  refuseOthers(others);
  return timeout === undefined ? null : interval(timeout, "timeout");
}

/** @implements {api.Job} */
export class Job {
  #attempt;

  /**
   * @param {Attempt} attempt
   * @param {string} queue
   * @param {Fields} fields
   */
  constructor(attempt, queue, fields) {
    const rest = fields[5];
    const task = rest?.[2]?.task ?? null;
    this.#attempt = attempt;
    this.id = String(fields[0]);
    this.queue = queue;
    /** @type {string | null} */
    this.task = task === null || typeof task === "string" ? task : JSON.stringify(task);
    this.payload = fields[4];
    this.attempt = fields[2];
    this.maxAttempts = fields[3];
    this.schedule = rest?.[0] ?? null;
    this.scheduledFor = rest?.[1] ? new Date(rest[1]) : null;
    this.metadata = rest?.[2] ?? null;
    this.inputs = rest?.[4] ?? null;
  }

  /** @returns {AbortSignal} */
  get signal() {
    return this.#attempt.signal;
  }

  /**
   * @param {number} fraction
   * @param {string} [message]
   * @returns {Promise<void>}
   */
  async progress(fraction, message) {
    if (!(fraction >= 0 && fraction <= 1)) throw new RangeError(`progress must be between 0 and 1, not ${fraction}`);
    try {
      const report = { progress: Number(fraction).toFixed(6), message: message && prose(message) };
      await this.#attempt.progress.record(report);
    } catch (error) {
      // Callers often do not await this, and a rejection would end their process. The signal tells of a lost claim.
      if (!this.signal.aborted && !isPassing(error)) throw error;
    }
  }

  /**
   * @param {string} name
   * @param {(client: any) => any} work
   * @param {{ transaction?: boolean }} [options]
   * @returns {Promise<any>}
   */
  async step(name, work, { transaction = false, ...others } = {}) {
    refuseOthers(others);
    if (typeof name !== "string" || name.startsWith("@"))
      throw new TypeError("a step's name must be a string that does not start with @");
    return this.#attempt.steps.run(name, work, transaction);
  }

  /**
   * @param {api.Duration} duration
   * @returns {Promise<void>}
   */
  async sleep(duration) {
    this.#attempt.steps.wait("sleep", [null, null, interval(duration, "the length of a sleep")]);
  }

  /**
   * @param {string} name
   * @returns {Promise<any>}
   */
  async waitForSignal(name, options = {}) {
    if (typeof name !== "string") throw new TypeError("a signal's name must be a string");
    return this.#attempt.steps.wait(`signal ${name}`, [name, null, timeoutOf(options)]).payload;
  }

  /**
   * @param {api.Id} batch
   * @returns {Promise<any>}
   */
  async waitForBatch(batch, options = {}) {
    const id = bigint(batch, "batch");
    const { by, ...row } = this.#attempt.steps.wait(`batch ${id}`, [null, id, timeoutOf(options)]);
    return by === "batch" ? { ...row, id } : undefined;
  }
}
