// One run of a handler, from a claim to its outcome.
/** @import { ClientBase } from "pg" */
/** @import { Handler } from "./api.js" */
/** @import { Fields } from "./claims.js" */
/** @import { Ask, Outcome } from "./outcomes.js" */
/** @import { Tasks } from "./tasks.js" */
import { cannotStore, DoNotRetry, Snooze } from "./errors.js";
import { Job } from "./job.js";
import { COMMITTED, LOST, returned, send, threw } from "./outcomes.js";
import { Progress } from "./progress.js";
import { isBadValue } from "./sql.js";
import { Steps, Suspended } from "./steps.js";
import { traced } from "./tracing.js";

/**
 * @typedef {object} Store How an attempt reaches the database: through a worker's pools, or in a test's transaction.
 * @property {(text: string, values: (string | null)[], signal: AbortSignal) => Promise<any[]>} ask
 * @property {<T>(work: (client: ClientBase, ask: Ask) => Promise<T>, signal: AbortSignal) => Promise<T>} transaction
 * @property {(value: string) => string} [wrap] For the first argument of a call that may wait for a lock.
 */

const isFailure = (/** @type {unknown} */ error) => !(error instanceof Snooze || error instanceof Suspended);

export class Attempt {
  /** @type {AbortController | undefined} Made at first use, since it costs more than all the rest of a short job. */
  #controller;
  /** @type {Steps | undefined} */
  #steps;
  #checkpoint;
  #isInTransaction = false;
  /** @type {Progress | undefined} */
  #progress;

  /**
   * @param {Store} store
   * @param {string} queue
   * @param {Fields} fields
   */
  constructor(store, queue, fields) {
    this.store = store;
    this.id = fields[0];
    this.token = fields[1];
    this.job = new Job(this, queue, fields);
    this.#checkpoint = fields[5]?.[3];
  }

  get signal() {
    return (this.#controller ??= new AbortController()).signal;
  }

  get steps() {
    // The step would stay on record after the handler's writes were rolled back.
    if (this.#isInTransaction)
      throw new DoNotRetry(
        "a handler in the ack's transaction can have no steps: use job.step(name, work, { transaction: true })",
      );
    return (this.#steps ??= new Steps(this, this.#checkpoint, this.job.inputs?.["@wake"]));
  }

  get progress() {
    return (this.#progress ??= new Progress((news) => this.heartbeat(news)));
  }

  /** Tells the handler to stop. Whatever it returns or throws from now on is ignored. */
  abort(why = "was cancelled, timed out or was taken back") {
    (this.#controller ??= new AbortController()).abort(new DOMException(`job ${this.job.id} ${why}`, "AbortError"));
  }

  /**
   * Throws if the claim is lost.
   * @param {{ progress?: string, message?: string, checkpoint?: string }} news
   * @param {Ask} [ask] In a transaction.
   */
  async heartbeat({ progress, message, checkpoint }, ask) {
    const id = (!ask && this.store.wrap?.("$1::text::int8")) || "$1::text::int8";
    const text = `SELECT scheduler.heartbeat(${id}, $2::text::int8, progress => $3::text::real, message => $4::text, checkpoint => $5::text::jsonb)::text AS held`;
    const values = [this.job.id, String(this.token), progress ?? null, message ?? null, checkpoint ?? null];
    const [{ held }] = await (ask ? ask(text, values) : this.store.ask(text, values, this.signal));
    if (held !== "true") this.abort();
    this.signal.throwIfAborted();
  }

  /**
   * Never rejects.
   * @param {Tasks} tasks
   * @returns {Promise<Outcome>}
   */
  async run(tasks) {
    let outcome;
    try {
      const { handler, transaction } = tasks.find(this.job);
      outcome = transaction ? await this.#runInTransaction(handler) : returned(await this.#call(handler));
    } catch (error) {
      outcome = threw(error);
    }
    // A wait holds even if the handler has caught what it threw.
    if (this.#steps) outcome = (await this.#steps.finish()) ?? outcome;
    return this.#controller?.signal.aborted ? LOST : outcome;
  }

  /**
   * @param {Handler} handler
   * @param {any} [client]
   */
  #call(handler, client) {
    return this.job.metadata === null
      ? handler(this.job, client)
      : traced(this.job, () => handler(this.job, client), isFailure);
  }

  /** @param {Handler} handler */
  #runInTransaction(handler) {
    this.#isInTransaction = true;
    return this.store.transaction(async (client, ask) => {
      const outcome = returned(await this.#call(handler, client));
      if (outcome.kind !== "ack") throw outcome.error;
      await send(ask, this, outcome).catch((error) =>
        Promise.reject(isBadValue(error) ? cannotStore("the result", error) : error),
      );
      return COMMITTED;
    }, this.signal);
  }
}
