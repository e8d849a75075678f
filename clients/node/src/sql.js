// Pieces of statements, and what the server's errors mean for a retry.

/**
 * An expression that gives `value`, once `first` has been evaluated.
 * @param {string} first
 * @param {string} value
 */
export const after = (first, value) => `CASE WHEN ${first} IS NOT NULL THEN ${value} END`;

/**
 * As the first argument of a call, makes it raise 55P03 if it waits this long for another transaction.
 * The setting lasts for the statement, so it is safe behind a pooler.
 * @param {number} patience In milliseconds.
 * @param {string} value
 */
export const impatient = (patience, value) =>
  after(`pg_catalog.set_config('lock_timeout', '${Math.ceil(patience)}', true)`, value);

/** For a statement that carries several jobs: one locked job must not hold up the others for longer. */
export const SHARED_PATIENCE = 100;
/** For the halves of a statement that met a lock, of which there may be hundreds. */
export const NO_PATIENCE = 1;

/**
 * @param {any} error
 * @returns {string} Empty unless the server sent the error.
 */
export const sqlstate = (error) => (error?.severity && error.code) || "";

/** @param {any} error */
export const isClaimLost = (error) =>
  sqlstate(error) === "55000" && (error.constraint ?? error.constraint_name) === "claim_lost";

/** @param {unknown} error */
export const isLocked = (error) => ["55P03", "40P01"].includes(sqlstate(error));

/** @param {unknown} error */
export const isBadValue = (error) => /^(22|54)/.test(sqlstate(error));

/**
 * Whether the connection is of no more use: it broke, was refused, or leads to a server that has become a standby.
 * @param {unknown} error
 */
export const isDisconnection = (error) => /^($|08|28|3D|53300|57P|25006|25P03)/.test(sqlstate(error));

/**
 * Whether the same statement may succeed later.
 * @param {unknown} error
 */
export const isPassing = (error) =>
  isDisconnection(error) || (/^(40|53|55|57|58)/.test(sqlstate(error)) && !isClaimLost(error));
