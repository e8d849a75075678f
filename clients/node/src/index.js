export { fromDrizzle, fromKnex, fromPostgresJs, fromPrisma } from "./adapters.js";
export { DoNotRetry, JobFailed, ResultTimeout, RetryIn, Snooze } from "./errors.js";
export { Scheduler } from "./scheduler.js";
