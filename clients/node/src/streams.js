// Reads a topic a page at a time, and sleeps in the server at its end.
/** @import { StreamEvent } from "./api.js" */
/** @import { Database } from "./database.js" */
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "./database.js";
import { isPassing } from "./sql.js";

const READ = `SELECT jsonb_build_array(seq::text, key, payload, published_at)::text AS event
  FROM scheduler.read_stream($1::text, $2::text, $3::int8)`;
const WAIT = "CALL scheduler.wait_stream($1::text, $2::text, $3::int8, $4::interval)";
const SAVE = "SELECT scheduler.save_position($1::text, $2::text, $3::int8)";

export class Reader {
  #database;
  #topic;
  #consumer;
  /** The last event that the caller has handled. */
  #position;
  #saved;

  /**
   * @param {Database} database
   * @param {string} topic
   * @param {string | null} consumer
   * @param {string | null} after
   */
  constructor(database, topic, consumer, after) {
    this.#database = database;
    this.#topic = topic;
    this.#consumer = consumer;
    this.#position = this.#saved = after;
  }

  /**
   * @param {AbortSignal} signal
   * @returns {AsyncGenerator<StreamEvent, void>}
   */
  async *events(signal) {
    try {
      while (!signal.aborted) {
        for (const { event } of await this.#nextPage(signal)) {
          if (signal.aborted) return;
          const [seq, key, payload, publishedAt] = JSON.parse(event);
          yield { seq, key, payload, publishedAt: new Date(publishedAt) };
          // A `break` and a `throw` look alike from here, so neither counts the event as handled.
          this.#position = seq;
        }
      }
    } finally {
      await this.save().catch(this.#database.settings.report);
    }
  }

  async save() {
    const position = this.#position;
    if (this.#consumer === null || position === this.#saved || this.#database.isClosed) return;
    await this.#database.query(SAVE, [this.#topic, this.#consumer, position]);
    this.#saved = position;
  }

  /** @param {AbortSignal} signal */
  async #nextPage(signal) {
    const place = [this.#topic, this.#consumer, this.#position];
    for (let failures = 0; !signal.aborted;) {
      try {
        await this.save();
        const page = await this.#database.query(READ, place, { signal });
        if (page.length > 0) return page;
        await this.#database.sleep(WAIT, place, signal);
        failures = 0;
      } catch (error) {
        if (signal.aborted) break;
        if (!isPassing(error)) throw error;
        this.#database.settings.report(error);
        await sleep(backoff(failures++), undefined, { signal }).catch(() => {});
      }
    }
    return [];
  }
}
