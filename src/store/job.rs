use super::stored_enum;
use crate::hints::duties::Duty;
pub use crate::hints::lines::CONSUMERS;
use crate::hints::stretch::Point;
use crate::pg::{Array, Index, Json, Query, Sequence, Stored, Table, Text, Time};
use crate::{flag_enum, record};

pub static JOB_IDS: Sequence = Sequence::new(c"_job_id_seq");

stored_enum! {
    /// A `Ready` job is shown as `scheduled` until its `run_at`. Indexes rely on this order.
    State {
        Ready = 0 "ready",
        Running = 1 "running",
        Blocked = 2 "blocked",
        Completed = 3 "completed",
        Dead = 4 "dead",
        Cancelled = 5 "cancelled",
        Expired = 6 "expired",
        Skipped = 7 "skipped",
        /// Shown as `blocked`. It sorts among the states that hold a `serial_key`.
        Suspended = -1 "suspended",
    }
}

stored_enum! {
    /// Which retention a finished job is under.
    Shelf {
        Kept = 0 "kept",
        Dead = 1 "dead",
        /// Left out of the views. It stays a moment for `wait_job`, and for as long as its children or its run need it.
        Hidden = 2 "hidden",
        /// Past retention, but among its schedule's newest runs.
        PinnedKept = 3 "pinned kept",
        PinnedDead = 4 "pinned dead",
    }
}

stored_enum! {
    Trigger { Manual = 0 "manual", Backfill = 1 "backfill" }
}

flag_enum! {
    /// Whether a job has got past its parents and its run's turn. A job that ends first stays `Awaited`.
    Parents { Passed, Awaited }
}

flag_enum! {
    /// Whether a job is skipped if all of its parents complete.
    RunsOn { Any, Failure }
}

flag_enum! {
    PayloadPlace { InRow, Apart }
}

flag_enum! {
    /// Whose `max_attempts` a finished job shows. The queue's is dropped again by a redrive.
    AttemptsFrom { Job, Queue }
}

flag_enum! {
    /// Whether all above a finished parent has finished too.
    Ancestors { Finished, Unfinished }
}

record! {
    /// Durations are microseconds. An option that is `None` follows the queue's setting.
    pub struct Job {
        id: i64,
        queue_id: i64,
        /// The role that a command runs as, or `CONSUMERS`.
        runner: i64,
        run_at: Time,
        created_at: Time = run_at,
        priority: i32,
        attempt: i32 = 0_i32,
        state: State,
        /// Always `None` once the row has been read.
        old_payload: Option<Json>,
        worker: Option<Text>,
        started_at: Option<Time>,
        token: Option<i64>,
        /// Unless it is the time from `started_at` to `lease_until`.
        lease: Option<i64>,
        lease_until: Option<Time>,
        finished_at: Option<Time>,
        shelf: Option<Shelf>,
        max_attempts: Option<i32>,
        result: Option<Json>,
        /// When the attempt's timeout ends it.
        deadline: Option<Time>,
        timeout: Option<i64>,
        /// For a suspended job, when its wait times out.
        expires_at: Option<Time>,
        schedule_id: Option<i64>,
        /// Shared by the jobs of one fire, and growing from fire to fire.
        run_id: Option<i64>,
        scheduled_for: Option<Time>,
        schedule: Option<Text>,
        progress: Option<f32>,
        awaits_parents: Parents,
        step: Option<Text>,
        message: Option<Text>,
        checkpoint: Option<Json>,
        inputs: Option<Json>,
        last_error: Option<Text>,
        unique_key: Option<Text>,
        serial_key: Option<Text>,
        depends_on: Option<Array<i64>>,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
        command: Option<Text>,
        /// The open tally that counts its completion.
        tally_id: Option<i64>,
        /// Read it with `whole_payload`.
        payload: Json | old_payload,
        /// When a waiting job became claimable, if that was later than its `run_at`.
        ready_at: Option<Time>,
        inherits_attempts: AttemptsFrom,
        /// How often `replace` has overwritten it.
        replacements: Option<i64>,
        /// The job that took over its `unique_key`.
        superseded_by: Option<i64>,
        /// Where the command runs, if not here.
        database: Option<Text>,
        /// Set for a scheduled job that the schedule did not fire by itself.
        trigger: Option<Trigger>,
        /// Stands for the key in indexes and in shared memory.
        group_id: Option<i64>,
        group_key: Option<Text>,
        /// Unless it is 1.
        cost: Option<i32>,
        batch_id: Option<i64>,
        /// The latest `run_at` that a `replace` may give it.
        due_by: Option<Time>,
        runs_on_failure: RunsOn,
        awaited_signal: Option<Text>,
        awaited_batch: Option<i64>,
        /// What ended its last suspension.
        wake: Option<Json>,
        payload_is_apart: PayloadPlace,
    }
}

impl Job {
    /// A job with no option set, no id and no queue yet.
    pub fn new(payload: Json, now: Time) -> Self {
        Self {
            id: 0,
            queue_id: 0,
            runner: CONSUMERS,
            run_at: now,
            created_at: now,
            priority: 0,
            attempt: 0,
            state: State::Ready,
            shelf: None,
            max_attempts: None,
            token: None,
            lease: None,
            lease_until: None,
            deadline: None,
            started_at: None,
            finished_at: None,
            timeout: None,
            expires_at: None,
            schedule_id: None,
            run_id: None,
            scheduled_for: None,
            progress: None,
            awaits_parents: Parents::Passed,
            payload,
            old_payload: None,
            worker: None,
            schedule: None,
            step: None,
            message: None,
            checkpoint: None,
            result: None,
            inputs: None,
            last_error: None,
            unique_key: None,
            serial_key: None,
            depends_on: None,
            tags: None,
            metadata: None,
            command: None,
            ready_at: None,
            inherits_attempts: AttemptsFrom::Job,
            replacements: None,
            superseded_by: None,
            database: None,
            trigger: None,
            group_id: None,
            group_key: None,
            cost: None,
            batch_id: None,
            due_by: None,
            runs_on_failure: RunsOn::Any,
            awaited_signal: None,
            awaited_batch: None,
            wake: None,
            payload_is_apart: PayloadPlace::InRow,
            tally_id: None,
        }
    }

    pub fn point(&self) -> Point {
        (self.run_at, self.id)
    }

    pub fn cost(&self) -> i64 {
        self.cost.map_or(1, i64::from)
    }

    pub fn is_finished(&self) -> bool {
        self.finished_at.is_some()
    }

    pub fn table(&self) -> &'static Table<Job> {
        if self.is_finished() { &DONE } else { &JOBS }
    }

    pub fn is_awaiting_parents(&self) -> bool {
        self.awaits_parents == Parents::Awaited
    }
}

pub static JOBS: Table<Job> = Table::new(c"_job");
pub static JOB_BY_ID: Index<Job> = JOBS.index(c"_job_pkey");
/// The jobs without a group that wait for consumers. Queue, priority (highest first), `run_at`, id.
pub static READY: Index<Job> = JOBS.index(c"_job_ready");
/// The commands without a group that wait. As `READY`, with the runner after the queue.
pub static READY_COMMANDS: Index<Job> = JOBS.index(c"_job_command");
/// Queue, `lease_until`.
pub static RUNNING: Index<Job> = JOBS.index(c"_job_running");
/// Queue, id, as the next.
pub static BLOCKED: Index<Job> = JOBS.index(c"_job_blocked");
pub static SUSPENDED: Index<Job> = JOBS.index(c"_job_suspended");
/// Queue, `expires_at`, id.
pub static EXPIRING: Index<Job> = JOBS.index(c"_job_expiring");
/// Key, queue, `run_at`. A superseded job stays in it until the ticker has marked its row.
pub static UNIQUE: Index<Job> = JOBS.index(c"_job_unique");
/// Key, queue, state, id.
pub static SERIAL: Index<Job> = JOBS.index(c"_job_serial");
/// Schedule, run.
pub static JOB_BY_RUN: Index<Job> = JOBS.index(c"_job_run");
/// Schedule, `scheduled_for`.
pub static JOB_BY_FIRE: Index<Job> = JOBS.index(c"_job_fire");
/// A schedule's name, state, id.
pub static JOB_BY_SCHEDULE: Index<Job> = JOBS.index(c"_job_schedule");

pub static DONE: Table<Job> = Table::new(c"_done");
pub static DONE_BY_ID: Index<Job> = DONE.index(c"_done_pkey");
/// Queue, shelf, state, `finished_at`.
pub static DONE_BY_SHELF: Index<Job> = DONE.index(c"_done_shelf");
/// Schedule, run.
pub static DONE_BY_RUN: Index<Job> = DONE.index(c"_done_run");
/// Schedule, `scheduled_for`.
pub static DONE_BY_FIRE: Index<Job> = DONE.index(c"_done_fire");
/// A schedule's name, state, id.
pub static DONE_BY_SCHEDULE: Index<Job> = DONE.index(c"_done_schedule");
/// State, queue, id: the jobs that did not complete.
pub static ENDED: Index<Job> = DONE.index(c"_done_ended");
/// The jobs on the shelves of dead letters.
pub static DEAD_BY_ID: Index<Job> = DONE.index(c"_done_dead");
/// Schedule, run: the jobs on the pinned shelves.
pub static PINNED: Index<Job> = DONE.index(c"_done_pinned");

/// The next column is the priority.
pub fn ungrouped_jobs(queue: i64, runner: i64) -> Query<Job> {
    if runner == CONSUMERS { READY.eq(queue) } else { READY_COMMANDS.eq(queue).eq(runner) }
}

/// The states for which the shelf has entries.
pub fn states_on(queue: i64, shelf: Shelf) -> impl Iterator<Item = State> {
    DONE_BY_SHELF.eq(queue).eq(shelf).values_from(State::Completed)
}

/// Finds a job, finished or not.
pub fn find_job(id: i64) -> Option<Stored<Job>> {
    // The third look finds a job that was redriven between the first two.
    JOB_BY_ID.get(id).or_else(|| DONE_BY_ID.get(id)).or_else(|| JOB_BY_ID.get(id))
}

impl Shelf {
    /// The duty that ends the shelf's retention.
    pub fn pruner(self) -> Duty {
        match self {
            Self::Kept => Duty::PruneKept,
            Self::Dead => Duty::PruneDead,
            Self::Hidden => Duty::PruneHidden,
            Self::PinnedKept | Self::PinnedDead => Duty::Unpin,
        }
    }
}

record! {
    pub struct Payload { job_id: i64, payload: Json }
}
pub static PAYLOADS: Table<Payload> = Table::new(c"_payload");
pub static PAYLOAD_BY_JOB: Index<Payload> = PAYLOADS.index(c"_payload_pkey");

record! {
    pub struct JobError { job_id: i64, id: i64, queue_id: i64, failed_at: Time, attempt: i32, worker: Option<Text>, error: Text }
}
pub static ERRORS: Table<JobError> = Table::new(c"_error");
pub static ERROR_BY_JOB: Index<JobError> = ERRORS.index(c"_error_pkey");

record! {
    /// A dependency. The parent's outcome, and its result if that is small, are copied here, so that they outlive its retention.
    pub struct Edge {
        child: i64,
        parent: i64,
        outcome: Option<State>,
        /// The child is skipped unless the parent completes.
        required: bool,
        /// The parent's key in the child's `inputs`.
        input: Text,
        result: Option<Json>,
        lingers: Ancestors,
    }
}

impl Edge {
    pub fn is_open(&self) -> bool {
        self.outcome.is_none() || self.lingers == Ancestors::Unfinished
    }
}

pub static EDGES: Table<Edge> = Table::new(c"_edge");
pub static EDGE_BY_CHILD: Index<Edge> = EDGES.index(c"_edge_pkey");
pub static EDGE_BY_PARENT: Index<Edge> = EDGES.index(c"_edge_parent");
/// By child: the edges whose parent, or an ancestor of it, has not finished.
pub static OPEN_EDGES: Index<Edge> = EDGES.index(c"_edge_open");
/// By child: the required edges whose parent did not complete.
pub static FAILED_EDGES: Index<Edge> = EDGES.index(c"_edge_failed");

record! {
    /// A `unique_key` that stays taken, whatever becomes of its job.
    pub struct KeyHold { queue_id: i64, until: Time, job_id: i64, key: Text }
}
pub static KEY_HOLDS: Table<KeyHold> = Table::new(c"_key");
/// Queue, key, `until`.
pub static HOLD_BY_KEY: Index<KeyHold> = KEY_HOLDS.index(c"_key_name");
/// Queue, `until`, job.
pub static HOLD_BY_END: Index<KeyHold> = KEY_HOLDS.index(c"_key_pkey");

record! {
    /// One that its job has not taken yet.
    pub struct Signal { job_id: i64, id: i64, name: Text, payload: Json }
}
pub static SIGNALS: Table<Signal> = Table::new(c"_signal");
/// Job, name, id.
pub static SIGNAL_BY_JOB: Index<Signal> = SIGNALS.index(c"_signal_pkey");

record! {
    /// A row of a function that returns job ids.
    pub struct JobId { id: i64 }
}
