// The public class. api.d.ts describes it.
/** @import * as api from "./api.js" */
/** @import { Services } from "./worker.js" */
import { setMaxListeners } from "node:events";
import { anyOf } from "./abort.js";
import { Database } from "./database.js";
import { Enqueuer } from "./enqueuer.js";
import { asError } from "./errors.js";
import { Keeper } from "./keeper.js";
import { Results } from "./results.js";
import { Reader } from "./streams.js";
import { untraced } from "./tracing.js";
import { bigint, jobJson, json, milliseconds, refuseOthers } from "./values.js";
import { Worker } from "./worker.js";

/** @param {Error & { code?: string }} error */
function printError({ message, code, cause }) {
  console.error(
    `pg-scheduler: ${message || code}${cause instanceof Error && !message.includes(cause.message) ? `: ${cause.message}` : ""}`,
  );
}

/** @implements {api.Scheduler} */
export class Scheduler {
  #client;
  #database;
  #longLived;
  #enqueuer;
  #results;
  /** @type {Set<Worker>} */
  #workers = new Set();
  /** @type {Set<Reader>} */
  #readers = new Set();
  /** @type {Keeper | undefined} One for all workers, while there are any. */
  #keeper;
  #closing = new AbortController();
  /** @type {Promise<void> | undefined} */
  #closed;

  /** @param {string | api.SchedulerOptions} [options] */
  constructor(options = {}) {
    const given = typeof options === "string" ? { connectionString: options } : options;
    const {
      silenceTimeout = 15_000,
      onError = printError,
      client,
      ...config
    } = /** @type {api.SchedulerOptions} */ (given);
    if ("query" in given)
      throw new TypeError("Scheduler takes a URL or a pool's options. A connection goes in a call's `client` option");
    if (milliseconds(silenceTimeout, "silenceTimeout") < 1 || silenceTimeout >= 2 ** 30)
      throw new RangeError("silenceTimeout must be from 1 ms to 12 days");
    if (!config.host && !config.database) config.connectionString ??= process.env.DATABASE_URL;
    const report = (/** @type {unknown} */ error) => {
      try {
        onError(asError(error));
      } catch (mistake) {
        printError(asError(mistake));
      }
    };
    const settings = { config, silence: silenceTimeout, report };
    this.#client = client;
    this.#database = new Database(settings);
    this.#longLived = new Database(settings, { max: Infinity });
    this.#enqueuer = new Enqueuer(this.#database, this.#longLived);
    this.#results = new Results(this.#database, this.#longLived);
    setMaxListeners(0, this.#closing.signal);
  }

  /**
   * @param {api.InTransaction} options
   * @param {string} text
   * @param {(string | null)[]} values
   */
  async #query({ client = this.#client, ...others }, text, values) {
    refuseOthers(others);
    if (!client) {
      this.#closing.signal.throwIfAborted();
      return this.#database.queryInTurns(text, values);
    }
    const rows = typeof client.query === "function" && (await client.query(text, values))?.rows;
    if (rows) return rows;
    throw new TypeError(
      "client must be a client of pg, or come from fromPostgresJs, fromKnex, fromDrizzle or fromPrisma",
    );
  }

  /**
   * Calls a function that gives one value.
   * @param {api.InTransaction} options
   * @param {string} call
   * @param {(string | null)[]} values
   * @returns {Promise<string>}
   */
  async #call(options, call, ...values) {
    return (await this.#query(options, `SELECT scheduler.${call}::text AS value`, values))[0].value;
  }

  /**
   * @param {string} queue
   * @param {unknown} [payload]
   * @param {api.JobOptions & api.InTransaction} [options]
   */
  async enqueue(queue, payload, { client = this.#client, ...options } = {}) {
    if (client) return (await this.enqueueJobs([{ ...options, queue, payload }], { client }))[0].id;
    this.#closing.signal.throwIfAborted();
    return this.#enqueuer.add(jobJson({ ...options, queue, payload }));
  }

  /**
   * @param {api.NewJob[]} jobs
   * @param {api.InTransaction} [options]
   * @returns {Promise<{ id: string, duplicate: boolean }[]>}
   */
  async enqueueJobs(jobs, options = {}) {
    const text = "SELECT id::text AS id, duplicate::text AS duplicate FROM scheduler.enqueue_jobs($1::text::jsonb)";
    const rows = await this.#query(options, text, [`[${jobs.map(jobJson).join()}]`]);
    return Array.from(rows, ({ id, duplicate }) => ({ id, duplicate: duplicate === "true" }));
  }

  /**
   * @param {api.Id} id
   * @param {api.InTransaction} [options]
   */
  async cancel(id, options = {}) {
    return (await this.#call(options, "cancel($1::text::int8)", bigint(id, "id"))) === "true";
  }

  /**
   * @param {api.Id} id
   * @param {string} name
   * @param {unknown} [payload]
   * @param {api.InTransaction} [options]
   */
  async signal(id, name, payload, options = {}) {
    return (
      (await this.#call(
        options,
        "signal($1::text::int8, $2::text, $3::text::jsonb)",
        bigint(id, "id"),
        name,
        json(payload),
      )) === "true"
    );
  }

  /** @param {api.BatchOptions} [options] */
  async openBatch({ description, onSuccess, onFailure, onFinish, ...options } = {}) {
    const callbacks = [onSuccess, onFailure, onFinish].map((job) => (job ? jobJson(job) : null));
    return this.#call(
      options,
      "open_batch($1::text, $2::text::jsonb, $3::text::jsonb, $4::text::jsonb)",
      description ?? null,
      ...callbacks,
    );
  }

  /**
   * @param {api.Id} id
   * @param {api.InTransaction} [options]
   */
  async closeBatch(id, options = {}) {
    return (await this.#call(options, "close_batch($1::text::int8)", bigint(id, "id"))) === "true";
  }

  /**
   * @param {string} topic
   * @param {unknown} payload
   * @param {api.InTransaction & { key?: string }} [options]
   */
  async publish(topic, payload, { key, ...options } = {}) {
    await this.#call(options, "publish($1::text, $2::text::jsonb, $3::text)", topic, json(payload), key ?? null);
  }

  /**
   * @param {api.Id} id
   * @param {api.ResultOptions} [options]
   */
  async result(id, { timeout = Infinity, signal, ...others } = {}) {
    refuseOthers(others);
    const { controller, unlink } = anyOf(signal, this.#closing.signal);
    try {
      return await this.#results.wait(bigint(id, "id"), milliseconds(timeout, "timeout"), controller.signal);
    } finally {
      unlink();
    }
  }

  /**
   * @param {string} topic
   * @param {api.ReadOptions} [options]
   */
  async *read(topic, { consumer, after, signal, ...others } = {}) {
    refuseOthers(others);
    const reader = new Reader(
      this.#longLived,
      topic,
      consumer ?? null,
      after === undefined ? null : bigint(after, "after"),
    );
    const { controller, unlink } = anyOf(signal, this.#closing.signal);
    this.#readers.add(reader);
    try {
      yield* reader.events(controller.signal);
    } finally {
      this.#readers.delete(reader);
      unlink();
    }
  }

  /**
   * @param {string | string[]} queues
   * @param {api.Handlers} handlers
   * @param {api.WorkerOptions} [options]
   * @returns {api.Worker}
   */
  work(queues, handlers, options = {}) {
    if (this.#closed) throw new Error("the scheduler is closed");
    /** @type {Services} */
    const services = {
      database: this.#database,
      longLived: this.#longLived,
      join: (worker) => this.#join(worker),
      leave: (worker) => this.#leave(worker),
    };
    return untraced(() => new Worker(services, queues, handlers, options));
  }

  /** @param {Worker} worker */
  #join(worker) {
    this.#workers.add(worker);
    return (this.#keeper ??= new Keeper(this.#database.settings, (keys) =>
      this.#workers.forEach((each) => each.lose(new Set(keys))),
    ));
  }

  /** @param {Worker} worker */
  async #leave(worker) {
    this.#workers.delete(worker);
    const keeper = this.#keeper;
    if (this.#workers.size > 0) return;
    this.#keeper = undefined;
    await keeper?.close();
  }

  /** @param {api.StopOptions} [options] */
  async close(options = {}) {
    const stopped = Promise.all([...this.#workers].map((worker) => worker.stop(options)));
    // Until they have stopped, handlers may go on using the scheduler.
    return (this.#closed ??= stopped.then(() => this.#disconnect()));
  }

  async #disconnect() {
    this.#closing.abort(new Error("the scheduler is closed"));
    await Promise.all([
      this.#enqueuer.finish(),
      ...[...this.#readers].map((reader) => reader.save().catch(this.#database.settings.report)),
    ]);
    await Promise.all([this.#database.close(), this.#longLived.close()]);
  }
}
