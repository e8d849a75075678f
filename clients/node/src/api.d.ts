import type { ClientBase, PoolConfig } from "pg";

/** A number is milliseconds. A string is a Postgres interval, such as "5 minutes". */
export type Duration = number | string;

/** Ids are 64 bits wide, so they come back as strings. */
export type Id = string | number | bigint;

/** A client or pool of `pg`, or what one of the adapters returns. */
export interface Queryable {
  query(text: string, values: (string | null)[]): PromiseLike<{ rows: any[] }>;
}

export interface InTransaction {
  /** Makes the call part of this connection's transaction. */
  client?: Queryable;
}

export interface SchedulerOptions extends PoolConfig {
  /** Milliseconds after which a connection that owes an answer is given up. 15,000 by default. */
  silenceTimeout?: number;
  /** Gets the errors that are retried or have no caller, and the server's warnings. They default to standard error. */
  onError?: (error: Error) => void;
  /** For tests: the `client` of every call that takes one and is given none. */
  client?: Queryable;
}

interface CommonOptions {
  priority?: number;
  maxAttempts?: number;
  timeout?: Duration;
  expiresIn?: Duration;
  groupKey?: string;
  cost?: number;
  tags?: string[];
  metadata?: Record<string, unknown>;
}

/** The arguments of `scheduler.enqueue` in SQL. */
export interface JobOptions extends CommonOptions {
  /** Picks the handler, on a queue that has several. */
  task?: string;
  runAt?: Date | string;
  delay?: Duration;
  uniqueKey?: string;
  uniqueFor?: Duration;
  onConflict?: "keep" | "replace";
  maxDelay?: Duration;
  serialKey?: string;
  dependsOn?: Id[];
  runIf?: "succeeded" | "finished" | "failed";
  batch?: Id;
}

/** The payload of each queue, by the queue's name. */
type AnyPayloads = Record<string, any>;

export type NewJob<Payloads = AnyPayloads> = {
  [Queue in keyof Payloads & string]: JobOptions & { queue: Queue; payload?: Payloads[Queue] };
}[keyof Payloads & string];

export interface BatchOptions<Payloads = AnyPayloads> extends InTransaction {
  description?: string;
  onSuccess?: NewJob<Payloads>;
  onFailure?: NewJob<Payloads>;
  onFinish?: NewJob<Payloads>;
}

export interface FinishedBatch {
  id: string;
  description: string | null;
  total: number;
  completed: number;
  failed: number;
}

/** The arguments of `scheduler.register` in SQL. */
export interface Schedule<Payload = any> extends CommonOptions {
  schedule: string;
  /** By default "QUEUE/TASK", or the queue's name for a lone handler. */
  name?: string;
  /** A declaration never replaces one of a higher version. 0 by default. */
  version?: number;
  /** By default the worker's first. */
  queue?: string;
  payload?: Payload;
  timezone?: string;
  catchUp?: "latest" | "all" | "none";
  grace?: Duration;
  overlap?: "allow" | "skip" | "queue" | "replace";
  jitter?: Duration;
  startsAt?: Date | string;
  endsAt?: Date | string;
  maxRuns?: number;
  exclude?: string;
  calendar?: string;
  keepRuns?: number;
  runImmediately?: boolean;
  expectSuccessEvery?: Duration;
  description?: string;
}

export interface Job<Payload = any> {
  readonly id: string;
  readonly queue: string;
  readonly task: string | null;
  readonly payload: Payload;
  /** Starts at 1. */
  readonly attempt: number;
  readonly maxAttempts: number;
  readonly schedule: string | null;
  readonly scheduledFor: Date | null;
  readonly metadata: Record<string, any> | null;
  /** The parents' results, or the row of the batch that this job is a callback of. */
  readonly inputs: Record<string, any> | null;
  /** Aborts when the job is cancelled, times out, is taken back or is released by a shutdown. */
  readonly signal: AbortSignal;

  /** Records how far the job is, from 0 to 1. It need not be awaited. */
  progress(fraction: number, message?: string): Promise<void>;
  /** Runs `work` unless an earlier attempt finished it, and gives its value as JSON stores it. */
  step<Value>(name: string, work: () => Value | Promise<Value>): Promise<Value>;
  /** What `work` writes through `client` commits with the record of the step. */
  step<Value>(
    name: string,
    work: (client: ClientBase) => Value | Promise<Value>,
    options: { transaction: true },
  ): Promise<Value>;
  /** Frees the worker meanwhile. The handler then starts again, and passes its finished steps and waits. */
  sleep(duration: Duration): Promise<void>;
  /** Gives the signal's payload, or undefined at the timeout. */
  waitForSignal<Value = any>(name: string, options?: { timeout?: Duration }): Promise<Value | undefined>;
  waitForBatch(batch: Id): Promise<FinishedBatch>;
  /** Gives undefined at the timeout. */
  waitForBatch(batch: Id, options: { timeout?: Duration }): Promise<FinishedBatch | undefined>;
}

/** What it returns is the job's result. The second argument is there only with `transaction: true`. */
export type Handler<Payload = any> = (job: Job<Payload>, client: ClientBase) => unknown;

export interface TaskOptions<Payload = any> {
  /** Runs the handler in the transaction of the ack, so that its writes happen exactly once. */
  transaction?: boolean;
  /** Registered when the worker starts. */
  schedule?: string | Schedule<Payload> | Schedule<Payload>[];
}

export interface Task<Payload = any> extends TaskOptions<Payload> {
  handler: Handler<Payload>;
}

/** One handler for all jobs, or one for each task by name. */
export type Handlers<Payload = any> = Handler<Payload> | Record<string, Handler<Payload> | Task<Payload>>;

export interface WorkerOptions<Payload = any> extends TaskOptions<Payload> {
  /** Jobs that run at once, across the worker's queues. 1 by default. */
  concurrency?: number;
  /** The queue's by default. */
  lease?: Duration;
  /** Shown in the views. By default "HOST:PID". */
  name?: string;
  /** Whether SIGTERM and SIGINT stop the worker. True by default. */
  handleSignals?: boolean;
  /** Milliseconds that running jobs get after such a signal. 25,000 by default. */
  grace?: number;
}

export interface StopOptions {
  /** Milliseconds after which the jobs that still run are released. By default they may all finish. */
  grace?: number;
}

export interface Worker {
  /** Resolves once the schedules are registered. If the server refuses one, it rejects and the worker stops. */
  readonly ready: Promise<void>;
  stop(options?: StopOptions): Promise<void>;
}

export interface StreamEvent<Payload = any> {
  seq: string;
  key: string | null;
  payload: Payload;
  publishedAt: Date;
}

export interface ResultOptions {
  /** In milliseconds. None by default. */
  timeout?: number;
  signal?: AbortSignal;
}

export interface ReadOptions {
  /** The name under which the position is saved. */
  consumer?: string;
  after?: Id;
  /** Ends the loop, with the position saved at the last event given. */
  signal?: AbortSignal;
}

export class Scheduler<Payloads = AnyPayloads> {
  /** Without an address, it uses DATABASE_URL or libpq's variables. It connects at first use. */
  constructor(options?: string | SchedulerOptions);

  /** Gives the job's id. Without a `client`, it resolves once the job is committed. */
  enqueue<Queue extends keyof Payloads & string>(
    queue: Queue,
    payload?: Payloads[Queue],
    options?: JobOptions & InTransaction,
  ): Promise<string>;
  /** Adds all of the jobs, or none. */
  enqueueJobs(jobs: NewJob<Payloads>[], options?: InTransaction): Promise<{ id: string; duplicate: boolean }[]>;
  work<Queue extends keyof Payloads & string>(
    queues: Queue | Queue[],
    handlers: Handlers<Payloads[Queue]>,
    options?: WorkerOptions<Payloads[Queue]>,
  ): Worker;
  /** Waits for a job to finish. Rejects with JobFailed unless it completes, or with ResultTimeout. */
  result<Value = any>(id: Id, options?: ResultOptions): Promise<Value>;
  /** False if the job has finished. */
  cancel(id: Id, options?: InTransaction): Promise<boolean>;
  /** False if the job has finished. */
  signal(id: Id, name: string, payload?: unknown, options?: InTransaction): Promise<boolean>;
  openBatch(options?: BatchOptions<Payloads>): Promise<string>;
  closeBatch(id: Id, options?: InTransaction): Promise<boolean>;
  publish(topic: string, payload: unknown, options?: InTransaction & { key?: string }): Promise<void>;
  /** Gives a topic's events in order, and waits for more. An event counts as handled when the next is asked for. */
  read<Payload = any>(topic: string, options?: ReadOptions): AsyncGenerator<StreamEvent<Payload>, void>;
  /** Stops the workers and readers, lets pending enqueues commit, and disconnects. */
  close(options?: StopOptions): Promise<void>;
}

/** Thrown by a handler: fail this attempt, and retry after `delay` in place of the backoff. */
export class RetryIn extends Error {
  constructor(delay: Duration, message?: string, options?: { cause?: unknown });
  readonly delay: Duration;
}

/** Thrown by a handler: make the job a dead letter now. */
export class DoNotRetry extends Error {
  constructor(message?: string, options?: { cause?: unknown });
}

/** Thrown by a handler: run the job again after `delay`, without spending an attempt. */
export class Snooze extends Error {
  constructor(delay: Duration);
  readonly delay: Duration;
}

export class JobFailed extends Error {
  readonly id: string;
  readonly state: "dead" | "cancelled" | "expired" | "skipped";
  readonly lastError: string | null;
}

export class ResultTimeout extends Error {}

/** Takes the `sql` of `sql.begin`. */
export function fromPostgresJs(sql: { unsafe(text: string, values: any[]): PromiseLike<any> }): Queryable;
/** Takes the `trx` of `knex.transaction`. */
export function fromKnex(trx: { raw(text: string, values: any[]): PromiseLike<any> }): Queryable;
/** Takes the `tx` of `db.transaction`, and the `sql` that drizzle-orm exports. */
export function fromDrizzle(
  tx: { execute(query: any): PromiseLike<any> },
  sql: (parts: TemplateStringsArray, ...values: any[]) => unknown,
): Queryable;
/** Takes the `tx` of `prisma.$transaction`. */
export function fromPrisma(tx: { $queryRawUnsafe(text: string, ...values: any[]): PromiseLike<any> }): Queryable;

export {};
