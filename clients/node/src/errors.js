/** @import { Duration } from "./api.js" */
import { inspect } from "node:util";

export class RetryIn extends Error {
  name = "RetryIn";

  /**
   * @param {Duration} delay
   * @param {string} [message]
   * @param {ErrorOptions} [options]
   */
  constructor(delay, message = "the handler asked for a retry", options) {
    super(message, options);
    this.delay = delay;
  }
}

export class DoNotRetry extends Error {
  name = "DoNotRetry";
}

export class Snooze extends Error {
  name = "Snooze";

  /** @param {Duration} delay */
  constructor(delay) {
    super("the handler snoozed the job");
    this.delay = delay;
  }
}

export class JobFailed extends Error {
  name = "JobFailed";

  /**
   * @param {string} id
   * @param {string} state
   * @param {string | null} lastError
   */
  constructor(id, state, lastError) {
    super(`job ${id} is ${state}${lastError === null ? "" : `: ${lastError}`}`);
    this.id = id;
    this.state = state;
    this.lastError = lastError;
  }
}

export class ResultTimeout extends Error {
  name = "ResultTimeout";
}

/** @param {unknown} thrown */
export const asError = (thrown) => (thrown instanceof Error ? thrown : new Error(inspect(thrown)));

/**
 * @param {string} what
 * @param {unknown} cause
 */
export const cannotStore = (what, cause) => new DoNotRetry(`${what} cannot be stored: ${asError(cause).message}`);

/**
 * The stacks of an error and its causes. Other properties stay out, since they often hold a request's credentials.
 * @param {any} thrown
 * @returns {string}
 */
export function traceback(thrown, depth = 0) {
  if (typeof thrown?.stack !== "string") return typeof thrown === "string" ? thrown : inspect(thrown);
  const own = thrown.stack.includes(thrown.message) ? thrown.stack : `${thrown.message}\n${thrown.stack}`;
  const members = Array.isArray(thrown.errors) ? thrown.errors.slice(0, 3) : [];
  const causes = depth < 5 ? [thrown.cause, ...members].filter((cause) => cause !== undefined) : [];
  return [own, ...causes.map((cause) => traceback(cause, depth + 1))].join("\nCaused by: ");
}
