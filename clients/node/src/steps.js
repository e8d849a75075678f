// Durable steps. The checkpoint is { steps: { NAME: VALUE }, waiting: NAME }. A wait is a step too, named "@KIND N",
// whose value is the `@wake` that ended it.
/** @import { Attempt } from "./attempt.js" */
/** @import { Ask, Outcome } from "./outcomes.js" */
import { cannotStore, DoNotRetry } from "./errors.js";
import { isBadValue } from "./sql.js";
import { json } from "./values.js";

/** Unwinds a handler whose job goes to wait. */
export class Suspended extends Error {
  name = "Suspended";
}

const isObject = (/** @type {unknown} */ value) => typeof value === "object" && value !== null && !Array.isArray(value);

export class Steps {
  #attempt;
  /** What others have put in the checkpoint. */
  #foreign;
  /** @type {Map<string, string>} As JSON, so that a handler that changes a value does not change the record. */
  #finished;
  /** @type {Set<string>} */
  #reached = new Set();
  /** @type {Map<string, number>} */
  #waitCounts = new Map();
  /** @type {Set<Promise<unknown>>} */
  #running = new Set();
  /** @type {Promise<unknown>} Each save replaces the whole checkpoint, so they take turns. */
  #lastTurn = Promise.resolve();
  /** @type {{ name: string, values: (string | null)[] } | undefined} */
  #suspension;
  /** @type {unknown} The error of a commit that may have gone through. No later save may undo that step. */
  #doubt;

  /**
   * @param {Attempt} attempt
   * @param {any} checkpoint
   * @param {unknown} wake
   */
  constructor(attempt, checkpoint, wake) {
    const { steps, waiting, ...foreign } = isObject(checkpoint) ? checkpoint : /** @type {any} */ ({});
    this.#attempt = attempt;
    this.#foreign = foreign;
    this.#finished = new Map(
      Object.entries(isObject(steps) ? steps : {}).map(([name, value]) => [name, JSON.stringify(value)]),
    );
    if (typeof waiting === "string" && wake) this.#finished.set(waiting, JSON.stringify(wake));
  }

  /**
   * @param {string} name
   * @param {(client?: any) => unknown} work
   * @param {boolean} isTransaction
   */
  async run(name, work, isTransaction) {
    this.#checkMayGoOn();
    // In a loop, the second step would silently get the value of the first.
    if (this.#reached.has(name)) throw new DoNotRetry(`the job has two steps named "${name}"`);
    this.#reached.add(name);
    if (!this.#finished.has(name)) {
      const running = this.#runAndSave(name, work, isTransaction);
      this.#running.add(running);
      try {
        await running;
      } catch (error) {
        this.#reached.delete(name);
        throw error;
      } finally {
        this.#running.delete(running);
      }
    }
    return this.#valueOf(name);
  }

  /**
   * Gives what ended the wait, or throws to start it.
   * @param {string} kind
   * @param {(string | null)[]} values The signal, batch and timeout of `suspend`.
   */
  wait(kind, values) {
    this.#checkMayGoOn();
    const count = (this.#waitCounts.get(kind) ?? 0) + 1;
    this.#waitCounts.set(kind, count);
    const name = `@${kind} ${count}`;
    if (this.#finished.has(name)) return this.#valueOf(name);
    this.#suspension = { name, values };
    throw new Suspended("the job goes to wait");
  }

  /**
   * Lets the steps that still run be recorded.
   * @returns {Promise<Outcome | undefined>} The suspension, if the handler has reached a wait.
   */
  async finish() {
    while (this.#running.size > 0) await Promise.allSettled(this.#running);
    if (!this.#suspension || this.#doubt) return undefined;
    return {
      kind: "suspend",
      values: [...this.#suspension.values, this.#checkpoint(this.#finished, this.#suspension.name)],
    };
  }

  #checkMayGoOn() {
    this.#attempt.signal.throwIfAborted();
    if (this.#doubt) throw this.#doubt;
    if (this.#suspension) throw new Suspended("the job goes to wait");
  }

  /** @param {string} name */
  #valueOf(name) {
    return JSON.parse(/** @type {string} */ (this.#finished.get(name)));
  }

  /**
   * @param {Map<string, string>} finished
   * @param {string} [waiting]
   */
  #checkpoint(finished, waiting) {
    const steps = Object.fromEntries([...finished].map(([name, value]) => [name, JSON.parse(value)]));
    return JSON.stringify({ ...this.#foreign, steps, waiting });
  }

  /**
   * @param {string} name
   * @param {(client?: any) => unknown} work
   * @param {boolean} isTransaction
   */
  async #runAndSave(name, work, isTransaction) {
    const what = `the value of step "${name}"`;
    let [endTurn, isSaved] = [() => {}, false];
    /** @type {(value: unknown, ask?: Ask) => Promise<string>} */
    const save = async (value, ask) => {
      let text;
      try {
        text = json(value) ?? "null";
      } catch (error) {
        throw cannotStore(what, error);
      }
      const turn = this.#lastTurn;
      this.#lastTurn = new Promise((resolve) => (endTurn = () => resolve(undefined)));
      await turn;
      if (this.#doubt) throw this.#doubt;
      const checkpoint = this.#checkpoint(new Map(this.#finished).set(name, text));
      await this.#attempt
        .heartbeat({ checkpoint }, ask)
        .catch((error) => Promise.reject(isBadValue(error) ? cannotStore(what, error) : error));
      isSaved = true;
      return text;
    };
    try {
      const { store, signal } = this.#attempt;
      this.#finished.set(
        name,
        await (isTransaction
          ? store.transaction(async (client, ask) => save(await work(client), ask), signal)
          : save(await work())),
      );
    } catch (error) {
      if (isSaved) this.#doubt = error;
      throw error;
    } finally {
      endTurn();
    }
  }
}
