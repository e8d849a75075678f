// Claims as many jobs as it has free places, runs them, and settles them. A job keeps its place until it is settled,
// and a finished job's ack shares a commit with the claim that fills its place.
/** @import * as api from "./api.js" */
/** @import { Store } from "./attempt.js" */
/** @import { Database } from "./database.js" */
/** @import { Keeper } from "./keeper.js" */
/** @import { Delivery } from "./leases.js" */
/** @import { Outcome } from "./outcomes.js" */
/** @import { Declaration } from "./schedules.js" */
import { setMaxListeners } from "node:events";
import { hostname } from "node:os";
import { Attempt } from "./attempt.js";
import { asArrays, keyOf, parseJobs } from "./claims.js";
import { Lookout } from "./lookout.js";
import { RELEASED, settle } from "./outcomes.js";
import { stopOnSignals } from "./shutdown.js";
import { impatient, isDisconnection } from "./sql.js";
import { queueNames, Tasks } from "./tasks.js";
import { interval, milliseconds, refuseOthers } from "./values.js";

/**
 * @typedef {object} Services What the workers of one scheduler share.
 * @property {Database} database For short statements.
 * @property {Database} longLived For sleeps and handlers' transactions.
 * @property {(worker: Worker) => Keeper} join
 * @property {(worker: Worker) => Promise<void>} leave
 *
 * @typedef {{ number: number, unsettled: number, running: (Held | undefined)[] }} Lot
 * @typedef {{ attempt: Attempt, lot: Lot, place: number, outcome: Outcome }} Held
 */

/** With more places than this, several exchanges are under way, so that the server works while handlers do. */
const PLACES_IN_LANE = 250;
const MOST_LANES = 4;
const LARGEST_CLAIM = 1000;
/** In characters. A longer result is sent alone. */
const LONGEST_SHARED_RESULT = 16_384;
/** How long a worker that is stopped without a grace goes on trying to reach the database. */
const LAST_TRIES = 60_000;

/** @param {Held[]} finished */
function acksOf(finished) {
  const plain = finished.filter(({ outcome }) => outcome.values[0] === null);
  const valued = finished.filter(({ outcome }) => outcome.values[0] !== null);
  const claims = [plain, valued].flatMap((some) => asArrays(some.map(({ attempt }) => attempt)));
  return [...claims, `[${valued.map(({ outcome }) => outcome.values[0]).join()}]`];
}

/** @implements {api.Worker} */
export class Worker {
  #services;
  #tasks;
  #keeper;
  #lookout;
  /** @type {Store} */
  #store;
  #terms;
  #lanes;
  #share;

  #freePlaces;
  #exchanges = 0;
  /** @type {Set<Lot>} Not of jobs: a busy Set's discarded tables would carry each one into V8's old heap. */
  #lots = new Set();
  /** @type {Held[]} */
  #finished = [];
  #settling = 0;
  #hasStarted = false;
  #isPumpDue = false;

  #stopping = new AbortController();
  #givingUp = new AbortController();
  #onIdle = () => {};
  /** @type {Promise<void> | undefined} */
  #stopped;
  /** @type {NodeJS.Timeout[]} */
  #timers = [];
  #hasGrace = false;
  #forgetSignals;

  /**
   * @param {Services} services
   * @param {string | string[]} queues
   * @param {api.Handlers} handlers
   * @param {api.WorkerOptions} options
   */
  constructor(services, queues, handlers, options) {
    const {
      concurrency = 1,
      lease,
      name = `${hostname()}:${process.pid}`,
      handleSignals = true,
      grace = 25_000,
      transaction,
      schedule,
      ...others
    } = options;
    refuseOthers(others);
    milliseconds(grace, "grace");
    if (!Number.isSafeInteger(concurrency) || concurrency < 1)
      throw new TypeError("concurrency must be a whole number, 1 or more");
    const names = queueNames(queues);
    this.#tasks = new Tasks(handlers, { transaction, schedule });
    const schedules = this.#tasks.schedules(names[0]);
    this.#terms = { lease: lease === undefined ? null : interval(lease, "lease"), name };
    this.#freePlaces = concurrency;
    this.#lanes = Math.min(Math.ceil(concurrency / PLACES_IN_LANE), MOST_LANES);
    this.#share = Math.min(Math.ceil(concurrency / this.#lanes), LARGEST_CLAIM);

    const { database, longLived } = (this.#services = services);
    this.#store = {
      ask: (text, values, signal) => database.persist(text, values, { signal }),
      transaction: (work, signal) => longLived.transaction(work, signal),
      // A wait for a lock must end before the connection is taken for silent.
      wrap: (value) => impatient(Math.min(database.settings.silence / 2, 1000), value),
    };
    setMaxListeners(0, this.#givingUp.signal);
    this.#lookout = new Lookout(longLived, names, () => this.#pump(), this.#stopping.signal);
    this.#keeper = services.join(this);
    this.#forgetSignals = handleSignals
      ? stopOnSignals((isUrgent) => this.stop({ grace: isUrgent ? 0 : grace }))
      : undefined;
    this.ready = this.#start(schedules);
  }

  /** @param {Declaration[]} schedules */
  async #start(schedules) {
    const { signal } = this.#stopping;
    try {
      for (const schedule of schedules) await schedule.register(this.#services.database, signal);
    } catch (error) {
      if (signal.aborted) return;
      await this.stop();
      throw error;
    }
    await this.#keeper.started;
    this.#hasStarted = true;
    this.#pump();
  }

  /** @param {api.StopOptions} [options] */
  async stop({ grace = Infinity } = {}) {
    milliseconds(grace, "grace");
    const { silence } = this.#services.database.settings;
    if (grace + silence < 2 ** 31) {
      this.#hasGrace = true;
      this.#after(grace, () => this.#releaseRunning());
      this.#after(grace + Math.min(2 * silence, 5000), () => this.#giveUp());
    }
    return (this.#stopped ??= this.#drain());
  }

  /** @param {Set<string>} keys */
  lose(keys) {
    for (const { attempt } of this.#running()) if (keys.has(keyOf(attempt))) attempt.abort();
  }

  async #drain() {
    this.#stopping.abort();
    await new Promise((resolve) => {
      this.#onIdle = () => resolve(undefined);
      this.#pump();
    });
    this.#timers.forEach(clearTimeout);
    await this.#services.leave(this);
    this.#forgetSignals?.();
  }

  /**
   * @param {number} delay
   * @param {() => void} action
   */
  #after(delay, action) {
    this.#timers.push(setTimeout(action, delay).unref());
  }

  #releaseRunning() {
    for (const held of this.#running()) {
      this.#endRun(held);
      held.attempt.abort("was released, because the worker is stopping");
      this.#settleAlone(held);
    }
  }

  #running() {
    return [...this.#lots].flatMap(({ running }) => running.filter((held) => held !== undefined));
  }

  /**
   * @param {Held} held
   * @returns {boolean} Whether it was still running.
   */
  #endRun({ lot, place }) {
    if (lot.running[place] === undefined) return false;
    lot.running[place] = undefined;
    return true;
  }

  #giveUp() {
    this.#givingUp.abort(new Error("the worker stopped before it could reach the database"));
    this.#onIdle();
  }

  #pumpSoon() {
    if (this.#isPumpDue) return;
    this.#isPumpDue = true;
    setImmediate(() => {
      this.#isPumpDue = false;
      this.#pump();
    });
  }

  #pump() {
    const isStopping = this.#stopping.signal.aborted;
    while (this.#hasStarted && this.#exchanges < this.#lanes) {
      const finished = this.#finished.splice(0, this.#share);
      const wanted = isStopping ? 0 : Math.min(this.#share, this.#freePlaces + finished.length);
      const queue = wanted > 0 ? this.#lookout.next() : undefined;
      if (queue === undefined && finished.length === 0) break;
      this.#exchange(finished, queue, wanted);
    }
    this.#keeper.flush();
    if (!isStopping || this.#running().length > 0) return;
    if (this.#exchanges + this.#settling === 0) this.#onIdle();
    else if (!this.#hasGrace && this.#timers.length === 0) this.#after(LAST_TRIES, () => this.#giveUp());
  }

  /**
   * @param {Held[]} finished
   * @param {string | undefined} queue
   * @param {number} wanted
   */
  async #exchange(finished, queue, wanted) {
    const reserved = queue === undefined ? 0 : Math.max(0, wanted - finished.length);
    this.#exchanges++;
    this.#freePlaces -= reserved;
    try {
      const { lease, name } = this.#terms;
      const deliveries = await this.#keeper.exchange({
        acks: acksOf(finished),
        claim: queue === undefined ? undefined : [queue, wanted, lease, name],
      });
      for (const held of finished) this.#vacate(held);
      if (queue !== undefined)
        this.#lookout.claimed(
          queue,
          wanted,
          deliveries.reduce((count, each) => count + this.#runAll(queue, each), 0),
        );
    } catch (error) {
      // If one of the acks is to blame, it shows when each is sent alone.
      if (finished.length === 0 || isDisconnection(error)) {
        this.#services.database.settings.report(error);
        if (queue !== undefined) this.#lookout.failed(queue);
      }
      for (const held of finished) this.#settleAlone(held);
    }
    this.#exchanges--;
    this.#freePlaces += reserved;
    this.#pumpSoon();
  }

  /**
   * @param {string} queue
   * @param {Delivery} delivery
   * @returns {number} How many jobs it has.
   */
  #runAll(queue, delivery) {
    const jobs = parseJobs(delivery.jobs);
    /** @type {Lot} */
    const lot = { number: delivery.lot, unsettled: jobs.length, running: [] };
    this.#lots.add(lot);
    this.#freePlaces -= jobs.length;
    for (const fields of jobs) {
      // It is released unless its handler comes to another outcome in time.
      const held = { attempt: new Attempt(this.#store, queue, fields), lot, place: lot.running.length, outcome: RELEASED };
      if (this.#stopped) {
        this.#settleAlone(held);
      } else {
        lot.running.push(held);
        held.attempt.run(this.#tasks).then((outcome) => this.#finish(held, outcome));
      }
    }
    return jobs.length;
  }

  /**
   * @param {Held} held
   * @param {Outcome} outcome
   */
  #finish(held, outcome) {
    if (!this.#endRun(held)) return;
    held.outcome = outcome;
    if (outcome.kind === "ack" && (outcome.values[0]?.length ?? 0) <= LONGEST_SHARED_RESULT) this.#finished.push(held);
    else this.#settleAlone(held);
    this.#pumpSoon();
  }

  /** @param {Held} held */
  async #settleAlone(held) {
    const { ask, wrap } = this.#store;
    this.#settling++;
    try {
      await settle((text, values) => ask(text, values, this.#givingUp.signal), held.attempt, held.outcome, wrap);
    } catch (cause) {
      this.#services.database.settings.report(
        new Error(`job ${held.attempt.id} is not settled, and will be retried when its lease lapses`, { cause }),
      );
    }
    this.#settling--;
    this.#vacate(held);
    this.#pumpSoon();
  }

  /** @param {Held} held */
  #vacate({ lot }) {
    this.#freePlaces++;
    if (--lot.unsettled > 0) return;
    this.#lots.delete(lot);
    this.#keeper.forget(lot.number);
  }
}
