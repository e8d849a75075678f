// A worker's handlers: which one takes a job, and the schedules that are declared beside them.
/** @import { Handlers, Job, Task, TaskOptions } from "./api.js" */
import { Declaration } from "./schedules.js";
import { refuseOthers, withMetadata } from "./values.js";

/**
 * @param {string | string[]} queues
 * @returns {string[]}
 */
export function queueNames(queues) {
  const names = [...new Set([queues].flat())];
  if (names.length > 0 && names.every((name) => typeof name === "string" && name !== "")) return names;
  throw new TypeError("queues must be a name, or an array of names");
}

export class Tasks {
  /** @type {Map<string | null, Task>} A lone handler has no name, and takes every job. */
  #byName = new Map();

  /**
   * @param {Handlers} handlers
   * @param {TaskOptions} options
   */
  constructor(handlers, { transaction, schedule }) {
    if (typeof handlers === "function") {
      this.#byName.set(null, { handler: handlers, transaction, schedule });
      return;
    }
    if (schedule !== undefined)
      throw new TypeError("with named tasks, a schedule goes beside its handler: { handler, schedule }");
    for (const [name, task] of Object.entries(handlers ?? {})) {
      const {
        handler,
        transaction: own = transaction,
        schedule,
        ...others
      } = typeof task === "function" ? /** @type {Task} */ ({ handler: task }) : task;
      if (typeof handler !== "function") throw new TypeError(`the task "${name}" has no handler`);
      refuseOthers(others);
      this.#byName.set(name, { handler, transaction: own, schedule });
    }
    if (this.#byName.size === 0) throw new TypeError("a worker needs a handler, or an object of handlers by task name");
  }

  /** @param {Job} job */
  find({ task, queue }) {
    const found =
      this.#byName.get(null) ??
      (task === null && this.#byName.size === 1 ? [...this.#byName.values()][0] : this.#byName.get(task));
    if (found) return found;
    const problem = task === null ? "the job names no task in metadata.task" : `unknown task "${task}"`;
    throw new Error(`${problem}: for queue "${queue}", this worker has ${[...this.#byName.keys()].join(", ")}`);
  }

  /** @param {string} firstQueue */
  schedules(firstQueue) {
    const names = new Set();
    return [...this.#byName].flatMap(([task, { schedule = [] }]) =>
      [schedule].flat().map((declared) => {
        const options = typeof declared === "string" ? { schedule: declared } : declared;
        const { queue = firstQueue, name = task === null ? queue : `${queue}/${task}` } = options;
        if (names.has(name)) throw new TypeError(`two schedules are named "${name}": give each a name`);
        names.add(name);
        return new Declaration({
          ...options,
          name,
          queue,
          metadata: task === null ? options.metadata : withMetadata(options.metadata, { task }),
        });
      }),
    );
  }
}
