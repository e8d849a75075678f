// The main thread's side of leases.js. Where no thread can be started, it keeps the leases itself, and says so.
/** @import { Settings } from "./database.js" */
/** @import { Delivery, Exchange } from "./leases.js" */
import { once } from "node:events";
import { Worker as Thread } from "node:worker_threads";
import { asError } from "./errors.js";
import { Leases } from "./leases.js";

/**
 * @typedef {{ type: "exchange", number: number, exchange: Exchange, settledLots: number[] }
 *   | { type: "forget", settledLots: number[] }
 *   | { type: "password", number: number, password?: string } | { type: "close" }} ToThread
 * @typedef {{ type: "started" } | { type: "claimed", number: number, deliveries: Delivery[] } | { type: "lost", keys: string[] }
 *   | { type: "refused", number: number, error: object } | { type: "trouble", error: object }
 *   | { type: "password", number: number }} FromThread
 */

/** @param {object} fields */
const revive = (fields) => Object.assign(new Error(), fields);

export class Keeper {
  #settings;
  #onLost;
  /** @type {Thread | undefined} */
  #thread;
  /** @type {Leases | undefined} */
  #local;
  /** @type {Map<number, { resolve(deliveries: Delivery[]): void, reject(error: unknown): void }>} */
  #asked = new Map();
  #questions = 0;
  /** @type {number[]} They go along with the next exchange, to spare the thread a wake-up. */
  #settledLots = [];

  /**
   * @param {Settings} settings
   * @param {(keys: string[]) => void} onLost
   */
  constructor(settings, onLost) {
    this.#settings = settings;
    this.#onLost = onLost;
    this.started = this.#startThread().catch((error) => this.#doWithoutThread(error));
  }

  async #startThread() {
    const { password, ...config } = this.#settings.config;
    const asksForPassword = typeof password === "function";
    const workerData = {
      config: { ...config, types: undefined, password: asksForPassword ? undefined : password },
      asksForPassword,
      silence: this.#settings.silence,
    };
    // It keeps almost nothing, and yet V8 would let its young heap grow to 200 MB.
    const resourceLimits = { maxYoungGenerationSizeMb: 8 };
    // The application's flags could preload its code, or forbid a file as the entry point.
    const thread = new Thread(new URL("./lease-thread.js", import.meta.url), { workerData, resourceLimits, execArgv: [] });
    await once(thread, "message");
    // A later error is left to end the process, since its running jobs would lose their leases unawares.
    this.#thread = thread.on("message", (message) => this.#receive(message));
  }

  /** @param {unknown} cause */
  #doWithoutThread(cause) {
    this.#settings.report(
      new Error(
        `a handler that blocks can lose its lease, since there is no heartbeat thread: ${asError(cause).message}`,
        { cause },
      ),
    );

    this.#local = new Leases(this.#settings, this.#onLost);
  }

  /** @param {ToThread} message */
  #post(message) {
    this.#thread?.postMessage(message);
  }

  /** @param {FromThread} message */
  #receive(message) {
    if (message.type === "lost") this.#onLost(message.keys);
    else if (message.type === "trouble") this.#settings.report(revive(message.error));
    else if (message.type === "password") this.#givePassword(message.number);
    else if (message.type !== "started") {
      const asker = this.#asked.get(message.number);
      this.#asked.delete(message.number);
      if (message.type === "claimed") asker?.resolve(message.deliveries);
      else asker?.reject(revive(message.error));
    }
  }

  /** @param {number} number */
  async #givePassword(number) {
    try {
      this.#post({
        type: "password",
        number,
        password: await /** @type {() => Promise<string>} */ (this.#settings.config.password)(),
      });
    } catch (error) {
      this.#settings.report(error);
      this.#post({ type: "password", number });
    }
  }

  /**
   * For use once `started` has resolved.
   * @param {Exchange} exchange
   * @returns {Promise<Delivery[]>}
   */
  exchange(exchange) {
    if (this.#local) return this.#local.exchange(exchange);
    return new Promise((resolve, reject) => {
      this.#asked.set(++this.#questions, { resolve, reject });
      this.#post({ type: "exchange", number: this.#questions, exchange, settledLots: this.#settledLots.splice(0) });
    });
  }

  /**
   * Stops renewing a lot, by the next `exchange` or `flush`.
   * @param {number} lot
   */
  forget(lot) {
    if (this.#local) this.#local.forget([lot]);
    else this.#settledLots.push(lot);
  }

  flush() {
    if (this.#settledLots.length > 0) this.#post({ type: "forget", settledLots: this.#settledLots.splice(0) });
  }

  async close() {
    await this.started;
    this.#local?.close();
    const thread = this.#thread;
    if (!thread) return;
    this.#post({ type: "close" });
    // A statement on a silent connection would keep it alive.
    const timer = setTimeout(() => thread.terminate(), 1000);
    await new Promise((resolve) => thread.once("exit", resolve));
    clearTimeout(timer);
  }
}
