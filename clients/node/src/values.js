// JavaScript's values and option names, as the SQL functions take them.
/** @import { Duration, Id, NewJob, Schedule } from "./api.js" */
import { traceContext } from "./tracing.js";

/**
 * @param {Duration} duration
 * @param {string} name
 */
export function interval(duration, name) {
  // Postgres 14 takes no more than 25 days as milliseconds.
  if (typeof duration === "number" && Number.isFinite(duration)) return `${(duration / 1000).toFixed(6)} seconds`;
  // Postgres would read "5000" as seconds.
  if (typeof duration === "string" && (Number.isNaN(Number(duration)) || duration === "0")) return duration;
  throw new TypeError(`${name} must be a number of milliseconds, or an interval with a unit such as "5 minutes"`);
}

/**
 * @param {Id} id
 * @param {string} name
 */
export function bigint(id, name) {
  if (typeof id === "number" ? Number.isSafeInteger(id) : /^\d+$/.test(String(id))) return String(id);
  throw new TypeError(`${name} must be a whole number, or its digits as a string`);
}

/**
 * @param {Date | string} moment
 * @param {string} name
 */
function time(moment, name) {
  if (typeof moment === "string") return moment;
  if (moment instanceof Date && !Number.isNaN(moment.getTime())) return moment.toISOString();
  throw new TypeError(`${name} must be a valid Date, or a string`);
}

/**
 * A wait that this process times itself.
 * @param {unknown} value
 * @param {string} name
 */
export function milliseconds(value, name) {
  if (typeof value === "number" && value >= 0) return value;
  throw new TypeError(`${name} must be a number of milliseconds`);
}

/**
 * Undefined is SQL's NULL.
 * @param {unknown} value
 */
export function json(value) {
  const text = JSON.stringify(value);
  if (text === undefined && value !== undefined) throw new TypeError(`a ${typeof value} has no JSON form`);
  return text ?? null;
}

/**
 * Text for people, which must be stored whatever it holds. Postgres takes no NUL, and cuts these at 64 kB.
 * @param {string} text
 */
export const prose = (text) => text.slice(0, 65_536).replaceAll("\0", "\\0");

/** @param {object} unknown What is left of the options once the known ones are taken out. */
export function refuseOthers(unknown) {
  for (const name of Object.keys(unknown)) throw new TypeError(`there is no option "${name}"`);
}

/**
 * JSON would turn NaN into null, which means the default.
 * @param {number} value
 * @param {string} name
 */
function integer(value, name) {
  if (Number.isInteger(value)) return value;
  throw new TypeError(`${name} must be a whole number`);
}

/**
 * @param {Record<string, unknown> | undefined} metadata
 * @param {Record<string, unknown>} additions
 */
export function withMetadata(metadata, additions) {
  if (typeof (metadata ?? {}) !== "object" || Array.isArray(metadata))
    throw new TypeError("metadata must be an object");
  return { ...metadata, ...additions };
}

/** @type {Record<string, (value: any, name: string) => unknown>} */
const CONVERSIONS = {
  interval,
  integer,
  bigint,
  timestamptz: time,
  "bigint[]": (ids, name) => ids.map((/** @type {Id} */ id) => bigint(id, name)),
};

/** @param {Record<string, string[]>} optionsByType */
function parameters(optionsByType) {
  const inSql = (/** @type {string} */ option) => option.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
  return new Map(
    Object.entries(optionsByType).flatMap(([type, options]) =>
      options.map((option) => [option, { name: inSql(option), type }]),
    ),
  );
}

const ENQUEUE = parameters({
  text: ["queue", "uniqueKey", "onConflict", "serialKey", "runIf", "groupKey"],
  jsonb: ["payload", "metadata"],
  integer: ["priority", "maxAttempts", "cost"],
  interval: ["delay", "timeout", "expiresIn", "uniqueFor", "maxDelay"],
  timestamptz: ["runAt"],
  bigint: ["batch"],
  "bigint[]": ["dependsOn"],
  "text[]": ["tags"],
});

const REGISTER = parameters({
  text: [
    "name",
    "schedule",
    "queue",
    "timezone",
    "catchUp",
    "overlap",
    "exclude",
    "calendar",
    "description",
    "groupKey",
  ],
  jsonb: ["payload", "metadata"],
  integer: ["priority", "maxAttempts", "keepRuns", "cost"],
  interval: ["timeout", "expiresIn", "grace", "jitter", "expectSuccessEvery"],
  timestamptz: ["startsAt", "endsAt"],
  bigint: ["maxRuns"],
  boolean: ["runImmediately"],
  "text[]": ["tags"],
});

/**
 * @param {Record<string, unknown>} options
 * @param {typeof ENQUEUE} known
 */
function convert(options, known) {
  return Object.keys(options).flatMap((option) => {
    const [parameter, value] = [known.get(option), options[option]];
    if (!parameter) throw new TypeError(`there is no option "${option}"`);
    if (value === undefined || (value === null && option !== "payload")) return [];
    const { name, type } = parameter;
    return { name, type, value: CONVERSIONS[type]?.(value, option) ?? value };
  });
}

/**
 * An element of the array that `enqueue_jobs` takes.
 * @param {NewJob} job
 */
export function jobJson({ task, ...options }) {
  const trace = options.metadata?.traceparent === undefined ? traceContext() : undefined;
  if (task !== undefined || trace)
    options.metadata = withMetadata(options.metadata, task === undefined ? { ...trace } : { ...trace, task });
  let members = "";
  for (const { name, value } of convert(options, ENQUEUE)) members += `,"${name}":${json(value)}`;
  return `{${members.slice(1)}}`;
}

/**
 * The statement that registers a schedule.
 * @param {Schedule} schedule
 */
export function registration(schedule) {
  const given = convert({ ...schedule }, REGISTER);
  const list = given.map(({ name, type }, place) => `"${name}" => $${place + 1}::${type}`);
  const values = given.map(({ type, value }) => (type === "jsonb" ? json(value) : value));
  return { text: `SELECT scheduler.register(${list.join(", ")})`, values };
}
