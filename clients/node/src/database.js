// A pool that notices silent connections, and finds the primary among several hosts.
/** @import { Socket } from "node:net" */
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { impatient, isDisconnection, isLocked, isPassing, sqlstate } from "./sql.js";

/**
 * @typedef {object} Settings
 * @property {pg.PoolConfig} config
 * @property {number} silence Milliseconds that a connection may owe an answer.
 * @property {(error: unknown) => void} report
 *
 * @typedef {object} QueryOptions
 * @property {number} [silence] In place of the settings'.
 * @property {AbortSignal} [signal] Drops the connection.
 */

/** How many milliseconds a statement that waits for a lock keeps its connection. */
const TURN = 1000;

/** @param {number} failures */
export const backoff = (failures) => Math.min(50 * 2 ** failures, 3000) * (0.5 + Math.random() / 2);

/**
 * One address for each host of postgresql://one:5432,two:5432/app, which `pg` does not read.
 * @param {string | undefined} url
 */
function addresses(url) {
  const [, start, hosts, end] = /^(postgres(?:ql)?:\/\/(?:[^/?]*@)?)([^/?]*)(.*)$/s.exec(url ?? "") ?? [];
  return hosts ? hosts.split(",").map((host) => start + host + end) : [url];
}

/** @param {pg.Client} client */
const socketOf = (client) => /** @type {Socket} */ (client.connection.stream);

/**
 * Ends the connection, which fails its statement, unless it is heard from in every such period.
 * @param {pg.Client} client
 * @param {number} period
 * @returns {() => void} Stops watching.
 */
function watch(client, period) {
  const socket = socketOf(client);
  let [heard, isWatched] = [socket.bytesRead, true];
  const check = () => {
    if (!isWatched) return;
    if (socket.bytesRead === heard) socket.destroy(new Error(`the database has not answered for ${period} ms`));
    heard = socket.bytesRead;
  };
  // If a handler has blocked the event loop, the answer is there but unread. It is read before an immediate runs.
  const timer = period < 2 ** 31 ? setInterval(() => setImmediate(check), period) : undefined;
  return () => {
    isWatched = false;
    clearInterval(timer);
  };
}

export class Database {
  #pool;
  #addresses;
  #turn = 0;
  /**
   * The connections made since one was last lost. What broke that one has likely broken the older ones too.
   * @type {WeakSet<pg.ClientBase>}
   */
  #trusted = new WeakSet();
  /** @type {WeakSet<pg.ClientBase>} */
  #used = new WeakSet();
  /** @type {WeakSet<pg.ClientBase>} */
  #direct = new WeakSet();
  #names;

  /**
   * @param {Settings} settings
   * @param {pg.PoolConfig} [overrides]
   * @param {string[]} [frequent] Statements to prepare, on connections that no pooler shares.
   */
  constructor(settings, overrides, frequent = []) {
    this.#names = new Map(frequent.map((text, place) => [text, `pg-scheduler ${place}`]));
    this.settings = settings;
    this.#addresses = addresses(settings.config.connectionString);
    const address = () => this.#addresses[this.#turn % this.#addresses.length];
    class Client extends pg.Client {
      /** @param {pg.ClientConfig} [config] */
      constructor(config) {
        // The pool hides the password from a copy.
        super({ ...config, password: config?.password, connectionString: address() });
        // The statement that meets the error reports it.
        this.on("error", () => {});
        this.on("notice", ({ code, message }) => {
          if (code?.startsWith("01")) settings.report(new Error(`the database warns: ${message}`));
        });
      }

      /** @param {any[]} callback */
      end(...callback) {
        // A silent server would never answer the goodbye.
        setTimeout(() => socketOf(this).destroy(), 1000).unref();
        return Reflect.apply(super.end, this, callback);
      }
    }
    const defaults = {
      keepAlive: true,
      keepAliveInitialDelayMillis: 10_000,
      connectionTimeoutMillis: settings.silence,
      allowExitOnIdle: true,
    };
    this.#pool = new pg.Pool({ ...defaults, ...settings.config, ...overrides, Client });
    this.#pool.on("error", () => {});
  }

  /** @returns {Promise<pg.PoolClient & pg.Client>} */
  async #connect() {
    for (let hostsLeft = this.#addresses.length; ;) {
      const turn = this.#turn;
      try {
        const client = /** @type {pg.PoolClient & pg.Client} */ (await this.#pool.connect());
        if (!this.#used.has(client)) await this.#admit(client);
        if (this.#trusted.has(client)) return client;
        client.release(true);
      } catch (error) {
        if (turn === this.#turn) this.#turn++;
        if (--hostsLeft === 0) throw error;
      }
    }
  }

  /** @param {pg.PoolClient & pg.Client} client */
  async #admit(client) {
    try {
      if (this.#addresses.length > 1 || this.#names.size > 0) {
        const [{ standby, pid }] = await this.ask(
          client,
          "SELECT pg_is_in_recovery()::text AS standby, pg_backend_pid()::text AS pid",
        );
        if (standby === "true") throw new Error(`${client.host}:${client.port} is a standby`);
        // A pooler makes up the process id that it greets a client with.
        if (Number(pid) === Reflect.get(client, "processID")) this.#direct.add(client);
      }
    } catch (error) {
      client.release(true);
      throw error;
    }
    this.#used.add(client);
    this.#trusted.add(client);
  }

  /**
   * Runs a statement on a connection that is lent out.
   * @param {pg.Client} client
   * @param {string} text
   * @param {unknown[]} [values]
   * @returns {Promise<any[]>}
   */
  async ask(client, text, values, silence = this.settings.silence) {
    const stopWatching = watch(client, silence);
    try {
      return (await client.query({ text, values, name: this.#direct.has(client) ? this.#names.get(text) : undefined }))
        .rows;
    } catch (error) {
      if (isDisconnection(error) && this.#trusted.has(client)) this.#trusted = new WeakSet();
      // A standby refuses to wait with this code too, and a new connection may lead to the primary.
      if (sqlstate(error) === "55000" && text.startsWith("CALL")) this.#trusted.delete(client);
      throw error;
    } finally {
      stopWatching();
    }
  }

  /**
   * @template T
   * @param {(client: pg.Client) => Promise<T>} use
   * @param {AbortSignal} [signal]
   */
  async #lend(use, signal) {
    signal?.throwIfAborted();
    const client = await this.#connect();
    const drop = () => {
      this.#trusted.delete(client);
      socketOf(client).destroy();
    };
    signal?.addEventListener("abort", drop);
    try {
      signal?.throwIfAborted();
      return await use(client);
    } catch (error) {
      throw signal?.aborted ? signal.reason : error;
    } finally {
      signal?.removeEventListener("abort", drop);
      client.release(!this.#trusted.has(client));
    }
  }

  /**
   * @param {string} text
   * @param {unknown[]} values
   * @param {QueryOptions} [options]
   */
  query(text, values, { silence, signal } = {}) {
    return this.#lend((client) => this.ask(client, text, values, silence), signal);
  }

  /**
   * Runs a SELECT that may rightly take any length of time. While it waits for another transaction, it lets others
   * have its connection in turn.
   * @param {string} text
   * @param {unknown[]} values
   */
  async queryInTurns(text, values) {
    // The filter runs before the rest.
    const turn = `SELECT * FROM (${text}) AS answer WHERE (SELECT ${impatient(TURN, "true")})`;
    for (;;) {
      try {
        return await this.query(turn, values, { silence: Infinity });
      } catch (error) {
        if (sqlstate(error) !== "55P03") throw error;
      }
    }
  }

  /**
   * Repeats a statement until the server carries it out or refuses it. It may so run twice.
   * @param {string} text
   * @param {unknown[]} values
   * @param {QueryOptions} [options]
   */
  async persist(text, values, options = {}) {
    for (let failures = 0; ; failures++) {
      try {
        return await this.query(text, values, options);
      } catch (error) {
        if (options.signal?.aborted || this.isClosed || !isPassing(error)) throw error;
        if (!isLocked(error)) this.settings.report(error);
        await sleep(backoff(failures), undefined, { signal: options.signal }).catch(() => {});
      }
    }
  }

  /**
   * Calls a procedure that sleeps. Its last parameter gets the length of the sleep.
   * @param {string} text
   * @param {unknown[]} values
   * @param {AbortSignal} signal
   * @returns {Promise<any>} Nothing if the role's statement_timeout cut it short.
   */
  async sleep(text, values, signal, longest = Infinity) {
    const length = Math.ceil(Math.min(longest, this.settings.silence, 60_000));
    try {
      return (
        await this.query(text, [...values, `${length} ms`], { silence: length + this.settings.silence, signal })
      )[0];
    } catch (error) {
      if (sqlstate(error) !== "57014") throw error;
    }
  }

  /**
   * @template T
   * @param {(client: pg.Client, ask: (text: string, values: unknown[]) => Promise<any[]>) => Promise<T>} work
   * @param {AbortSignal} signal
   */
  async transaction(work, signal) {
    for (let failures = 0, hasBegun = false; ; failures++) {
      try {
        return await this.#lend(async (client) => {
          await this.ask(client, "BEGIN");
          hasBegun = true;
          try {
            const value = await work(client, (text, values) => this.ask(client, text, values));
            await this.ask(client, "COMMIT");
            return value;
          } catch (error) {
            await this.ask(client, "ROLLBACK").catch(() => this.#trusted.delete(client));
            throw error;
          }
        }, signal);
      } catch (error) {
        // Until the work has started, a lost connection need not cost the job an attempt.
        if (hasBegun || signal.aborted || this.isClosed) throw error;
        this.settings.report(error);
        await sleep(backoff(failures), undefined, { signal }).catch(() => {});
      }
    }
  }

  get isClosed() {
    return this.#pool.ending;
  }

  close() {
    return this.#pool.end();
  }
}
