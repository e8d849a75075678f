// The ways in which an attempt ends, and the statement for each.
/** @import { Claim } from "./claims.js" */
import { cannotStore, DoNotRetry, RetryIn, Snooze, traceback } from "./errors.js";
import { isBadValue, isClaimLost } from "./sql.js";
import { interval, json, prose } from "./values.js";

/**
 * @typedef {object} Outcome
 * @property {keyof typeof PARAMETERS | "committed" | "lost"} kind The last two leave nothing to send.
 * @property {(string | null)[]} values
 * @property {unknown} [error]
 *
 * @typedef {(text: string, values: (string | null)[]) => Promise<any[]>} Ask
 */

/** The SQL functions, and the types of their arguments after the id and the token. */
const PARAMETERS = {
  ack: ["jsonb"],
  fail: ["text", "interval"],
  dead_letter: ["text"],
  release: ["interval"],
  suspend: ["text", "int8", "interval", "jsonb"],
};

/** @type {Outcome} */
export const COMMITTED = { kind: "committed", values: [] };
/** @type {Outcome} */
export const LOST = { kind: "lost", values: [] };
/** @type {Outcome} */
export const RELEASED = { kind: "release", values: ["0"] };
/** @type {Outcome} */
const NO_RESULT = { kind: "ack", values: [null] };

/**
 * @param {unknown} result
 * @returns {Outcome}
 */
export function returned(result) {
  try {
    return result === undefined || result === null ? NO_RESULT : { kind: "ack", values: [json(result)] };
  } catch (error) {
    return threw(cannotStore("the result", error));
  }
}

/**
 * @param {unknown} error
 * @returns {Outcome}
 */
export function threw(error) {
  try {
    if (error instanceof Snooze) return { kind: "release", values: [interval(error.delay, "the delay of Snooze")] };
    const text = prose(traceback(error));
    if (error instanceof DoNotRetry) return { kind: "dead_letter", values: [text], error };
    return {
      kind: "fail",
      values: [text, error instanceof RetryIn ? interval(error.delay, "the delay of RetryIn") : null],
      error,
    };
  } catch (mistake) {
    return threw(mistake);
  }
}

/**
 * @param {Ask} ask
 * @param {Claim} claim
 * @param {Outcome} outcome
 * @param {(value: string) => string} [wrap] Applied to the first argument.
 */
export async function send(ask, claim, { kind, values }, wrap = (value) => value) {
  if (kind === "committed" || kind === "lost") return;
  const [id, ...rest] = ["int8", "int8", ...PARAMETERS[kind]].map((type, place) => `$${place + 1}::text::${type}`);
  await ask(`SELECT scheduler.${kind}(${wrap(id)}, ${rest.join(", ")})::text`, [
    String(claim.id),
    String(claim.token),
    ...values,
  ]);
}

/**
 * Ends a claim. If the server refuses the outcome, the job fails with that reason.
 * @param {Ask} ask
 * @param {Claim} claim
 * @param {Outcome} outcome
 * @param {(value: string) => string} [wrap]
 * @returns {Promise<Outcome>} The one that was stored.
 */
export async function settle(ask, claim, outcome, wrap) {
  for (let isSecondTry = false; ; isSecondTry = true) {
    try {
      await send(ask, claim, outcome, wrap);
      return outcome;
    } catch (error) {
      if (isClaimLost(error)) return LOST;
      if (isSecondTry) throw error;
      outcome = threw(outcome.kind === "ack" && isBadValue(error) ? cannotStore("the result", error) : error);
    }
  }
}
