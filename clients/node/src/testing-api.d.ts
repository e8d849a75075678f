import type { Handlers, Queryable } from "./api.js";

export interface JobFilter {
  queue?: string;
  task?: string;
  /** Matches a payload that contains it. */
  payload?: unknown;
}

export interface EnqueuedJob {
  id: string;
  queue: string;
  task: string | null;
  payload: any;
  state: "scheduled" | "blocked" | "ready";
  priority: number;
  runAt: Date;
}

export interface DrainOptions {
  /** As in `work`. */
  transaction?: boolean;
  /** Counts the jobs that fail. By default the first one's error is thrown. */
  allowFailures?: boolean;
  /** Also runs the jobs that are not due yet. */
  skipDelays?: boolean;
}

/** How many attempts ended in each way. */
export interface Drained {
  completed: number;
  failed: number;
  snoozed: number;
  suspended: number;
}

/** The jobs that wait, as this connection sees them, oldest first. */
export function enqueued(client: Queryable, filter?: JobFilter): Promise<EnqueuedJob[]>;
/** Gives the first job that matches. If none does, the AssertionError lists those that wait. */
export function assertEnqueued(client: Queryable, filter: JobFilter): Promise<EnqueuedJob>;
export function assertNotEnqueued(client: Queryable, filter?: JobFilter): Promise<void>;
/** Runs due jobs one by one until none is left, inside the transaction that is open on `client`. */
export function drain(
  client: Queryable,
  queues: string | string[],
  handlers: Handlers,
  options?: DrainOptions,
): Promise<Drained>;
