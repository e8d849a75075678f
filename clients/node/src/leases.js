// Claims jobs and keeps their leases. It runs in a thread of its own, so a job is renewed from the moment of its claim,
// whatever the handlers do to the event loop. Jobs that are claimed together are a lot. Most lots are settled and
// forgotten before their first renewal, and so are never parsed here.
/** @import { Claim } from "./claims.js" */
/** @import { Settings } from "./database.js" */
import { asArrays, claiming, keyOf, parseJobs } from "./claims.js";
import { Database } from "./database.js";
import { after, impatient, isDisconnection, isLocked, NO_PATIENCE, SHARED_PATIENCE } from "./sql.js";

/**
 * @typedef {object} Exchange Acks and then claims, in one commit.
 * @property {string[]} acks The ids and tokens of jobs without a result, then the ids, tokens and results of the others.
 * @property {[queue: string, jobs: number, lease: string | null, worker: string]} [claim]
 *
 * @typedef {{ lot: number, jobs: string }} Delivery
 * @typedef {{ jobs: string | Claim[], lease: number, period: number, dueAt: number }} Lot
 */

/** Also how soon a handler hears that its job is cancelled. */
const LONGEST_PERIOD = 2000;
const SHORTEST_PERIOD = 20;

const ACK_PLAIN = `(SELECT count(*) FROM scheduler.ack_many(${impatient(SHARED_PATIENCE, "$1::int8[]")}, $2::int8[]))`;
const ACK_VALUED = `(SELECT count(scheduler.ack(id, token, result))
  FROM ROWS FROM (unnest($3::int8[]), unnest($4::int8[]), jsonb_array_elements($5::jsonb)) AS finished (id, token, result))`;
const ACK = `SELECT ${after(ACK_PLAIN, ACK_VALUED)}`;
const ACK_AND_CLAIM = claiming(`${after(`(${ACK})`, "$6::text")}, $7::int, $8::interval, $9::text`);
const renewing = (/** @type {number} */ patience) => `SELECT id::text, token::text
  FROM unnest(${impatient(patience, "$1::int8[]")}, $2::int8[]) AS held (id, token) WHERE NOT scheduler.heartbeat(id, token)`;

/** @param {Lot} lot */
function claimsOf(lot) {
  if (typeof lot.jobs === "string") lot.jobs = parseJobs(lot.jobs).map(([id, token]) => ({ id, token }));
  return lot.jobs;
}

export class Leases {
  #database;
  #onLost;
  /** @type {Map<number, Lot>} */
  #lots = new Map();
  #lastLot = 0;
  /** @type {NodeJS.Timeout | undefined} */
  #timer;
  #wakesAt = Infinity;

  /**
   * @param {Settings} settings
   * @param {(keys: string[]) => void} onLost Also hears of settled jobs whose lot is not forgotten yet.
   */
  constructor(settings, onLost) {
    this.#database = new Database(settings, { max: Infinity, idleTimeoutMillis: 60_000 }, [ACK, ACK_AND_CLAIM]);
    this.#onLost = onLost;
  }

  /**
   * @param {Exchange} exchange
   * @returns {Promise<Delivery[]>}
   */
  async exchange({ acks, claim }) {
    if (!claim) return this.#database.query(ACK, acks).then(() => []);
    return (await this.#database.query(ACK_AND_CLAIM, [...acks, ...claim])).map(({ jobs, lease }) => {
      const period = Math.max(SHORTEST_PERIOD, Math.min(Number(lease) / 3, LONGEST_PERIOD));
      const dueAt = performance.now() + period;
      this.#lots.set(++this.#lastLot, { jobs, lease: Number(lease), period, dueAt });
      this.#wakeBy(dueAt);
      return { lot: this.#lastLot, jobs };
    });
  }

  /** @param {number[]} lots */
  forget(lots) {
    for (const lot of lots) this.#lots.delete(lot);
  }

  close() {
    this.#lots.clear();
    clearTimeout(this.#timer);
    return this.#database.close();
  }

  /** @param {number} time */
  #wakeBy(time) {
    if (time >= this.#wakesAt) return;
    clearTimeout(this.#timer);
    this.#wakesAt = time;
    this.#timer = setTimeout(() => this.#renewDue(), Math.max(0, time - performance.now()));
  }

  async #renewDue() {
    this.#wakesAt = -Infinity;
    const now = performance.now();
    // Those that are nearly due come along, so that jobs claimed at different times soon share a statement.
    const due = [...this.#lots.values()].filter(({ period, dueAt }) => dueAt - period / 2 <= now);
    let { silence } = this.#database.settings;
    for (const lot of due) {
      lot.dueAt = now + lot.period;
      // A short lease cannot afford the whole wait for a connection that has gone silent.
      silence = Math.min(silence, Math.max(lot.lease / 3, 1000));
    }
    const lost = new Set(await this.#renew(due.flatMap(claimsOf), silence));
    if (lost.size > 0) {
      for (const lot of due) lot.jobs = claimsOf(lot).filter((claim) => !lost.has(keyOf(claim)));
      this.#onLost([...lost]);
    }
    this.#wakesAt = Infinity;
    this.#wakeBy([...this.#lots.values()].reduce((next, { dueAt }) => Math.min(next, dueAt), Infinity));
  }

  /**
   * @param {Claim[]} claims
   * @param {number} silence
   * @returns {Promise<string[]>} The keys of those that are lost.
   */
  async #renew(claims, silence, patience = SHARED_PATIENCE) {
    if (claims.length === 0) return [];
    try {
      return (await this.#database.query(renewing(patience), asArrays(claims), { silence })).map(keyOf);
    } catch (error) {
      if (claims.length > 1 && !isDisconnection(error)) {
        // One job that is locked or refused must not cost the others their leases.
        const half = claims.length >> 1;
        return [
          ...(await this.#renew(claims.slice(0, half), silence, NO_PATIENCE)),
          ...(await this.#renew(claims.slice(half), silence, NO_PATIENCE)),
        ];
      }
      if (!isLocked(error)) this.#database.settings.report(error);
      return [];
    }
  }
}
