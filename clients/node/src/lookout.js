// Which of a worker's queues to claim from next. When none may have a job, it sleeps in the server.
/** @import { Database } from "./database.js" */
import { setTimeout as sleep } from "node:timers/promises";
import { backoff } from "./database.js";

/** While one queue keeps the worker busy, the others get a turn this often, in milliseconds. */
const TURN = 50;

export class Lookout {
  #database;
  #queues;
  #onNews;
  #signal;
  /** The queues that may have a job, the one whose turn it is first. */
  #hopeful;
  #allTriedAt = 0;
  #isAsleep = false;
  #failures = 0;
  #falseAlarms = 0;

  /**
   * @param {Database} database
   * @param {string[]} queues
   * @param {() => void} onNews
   * @param {AbortSignal} signal
   */
  constructor(database, queues, onNews, signal) {
    this.#database = database;
    this.#queues = [...queues];
    this.#hopeful = new Set(queues);
    this.#onNews = onNews;
    this.#signal = signal;
  }

  /** Gives no queue if there is none to try, and then calls `onNews` once there is. */
  next() {
    const [queue] = this.#hopeful;
    if (queue !== undefined && this.#hopeful.delete(queue)) this.#hopeful.add(queue);
    else if (!this.#isAsleep) this.#sleep();
    return queue;
  }

  /**
   * @param {string} queue
   * @param {number} asked
   * @param {number} got
   */
  claimed(queue, asked, got) {
    this.#failures = 0;
    if (got > 0) this.#falseAlarms = 0;
    if (got < asked) {
      this.#hopeful.delete(queue);
    } else if (performance.now() - this.#allTriedAt > TURN) {
      this.#allTriedAt = performance.now();
      this.#hopeful = new Set([...this.#queues.filter((other) => !this.#hopeful.has(other)), ...this.#hopeful]);
    }
  }

  /** @param {string} queue */
  failed(queue) {
    this.#failures++;
    this.#hopeful.delete(queue);
  }

  async #sleep() {
    const signal = this.#signal;
    this.#isAsleep = true;
    while (!signal.aborted && this.#hopeful.size === 0) {
      try {
        if (this.#failures > 0) await sleep(backoff(this.#failures - 1), undefined, { signal });
        // `wait` also names a queue whose job someone else has locked, and would do so again at once.
        else if (this.#falseAlarms > 2) await sleep(Math.min(5 * this.#falseAlarms, 100), undefined, { signal });
        // It names the first queue that has a job, so each is first in turn.
        this.#queues.push(...this.#queues.splice(0, 1));
        // Not wait_claim: a job handed to a connection that has gone silent would lose an attempt, and a lease's time.
        const ready = (
          await this.#database.sleep("CALL scheduler.wait($1::text[], $2::interval)", [this.#queues], signal)
        )?.ready;
        this.#falseAlarms = ready ? this.#falseAlarms + 1 : 0;
        if (ready) this.#hopeful.add(ready);
        else this.#failures = 0;
      } catch (error) {
        this.#failures++;
        if (!signal.aborted) this.#database.settings.report(error);
      }
    }
    this.#isAsleep = false;
    this.#onNews();
  }
}
