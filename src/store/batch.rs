use super::{DONE, JOBS, Job};
use crate::pg::{Array, Index, Json, Query, Table, Text, Time};
use crate::record;

record! {
    /// What users call a batch. Its counts lack the changes that the ticker has yet to fold in.
    pub struct JobBatch {
        id: i64,
        owner: i64,
        created_at: Time,
        total: i64,
        completed: i64,
        failed: i64,
        /// The callbacks of other batches that keep it from finishing.
        holds: i64,
        /// No change has a lower id, or ever will. So nobody need pass those that have been folded in.
        changes_from: i64,
        closed: bool,
        finished_at: Option<Time>,
        /// When to see whether its jobs have left the history.
        prune_at: Option<Time>,
        description: Option<Text>,
        /// Each callback is removed once it has been enqueued.
        on_success: Option<Json>,
        on_failure: Option<Json>,
        on_finish: Option<Json>,
        /// The batches that its callbacks hold, until it first finishes.
        holding: Option<Array<i64>>,
    }
}
pub static BATCHES: Table<JobBatch> = Table::new(c"_batch");
pub static BATCH_BY_ID: Index<JobBatch> = BATCHES.index(c"_batch_pkey");
/// `prune_at`, id.
pub static BATCH_BY_PRUNING: Index<JobBatch> = BATCHES.index(c"_batch_prune");

record! {
    /// What one call added to a batch's counts. Inserting these spares its members a shared row.
    #[derive(Default)]
    pub struct BatchChange { batch_id: i64, id: i64, total: i64, completed: i64, failed: i64, holds: i64 }
}
pub static BATCH_CHANGES: Table<BatchChange> = Table::new(c"_batch_change");
/// Batch, id.
pub static CHANGE_BY_BATCH: Index<BatchChange> = BATCH_CHANGES.index(c"_batch_change_pkey");

impl JobBatch {
    pub fn changes(&self) -> Query<BatchChange> {
        CHANGE_BY_BATCH.eq(self.id).at_least(self.changes_from)
    }

    pub fn add(&mut self, change: &BatchChange) {
        self.total += change.total;
        self.completed += change.completed;
        self.failed += change.failed;
        self.holds += change.holds;
    }

    pub fn unfinished(&self) -> i64 {
        self.total - self.completed - self.failed
    }

    pub fn has_nothing_left(&self) -> bool {
        self.closed && self.unfinished() == 0 && self.holds == 0
    }
}

/// Batch, state.
pub static JOB_BY_BATCH: Index<Job> = JOBS.index(c"_job_batch");
pub static DONE_BY_BATCH: Index<Job> = DONE.index(c"_done_batch");
/// The suspended jobs, by the batch that they wait for.
pub static AWAITING_BATCH: Index<Job> = JOBS.index(c"_job_awaits_batch");
