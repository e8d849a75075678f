use super::stored_enum;
use super::{DONE_BY_ID, IdRanges};
use crate::pg::{Array, Index, Interval, Table, Text, Time};
use crate::record;

stored_enum! {
    Backoff { Exponential = 0 "exponential", Linear = 1 "linear", Fixed = 2 "fixed" }
}

record! {
    pub struct Queue {
        id: i64,
        owner: i64,
        lease: Interval,
        backoff_base: Interval,
        backoff_max: Interval,
        keep_completed: Interval,
        rate_period: Interval,
        max_attempts: i32,
        backoff: Backoff,
        paused: bool,
        name: Text,
        timeout: Option<Interval>,
        keep_dead: Option<Interval>,
        concurrency: Option<i32>,
        rate_limit: Option<i32>,
        max_pending: Option<i64>,
        events_topic_id: Option<i64>,
        group_concurrency: Option<i32>,
        group_rate_limit: Option<i32>,
        schedule_events: Option<bool>,
    }
}
pub static QUEUES: Table<Queue> = Table::new(c"_queue");
pub static QUEUE_BY_ID: Index<Queue> = QUEUES.index(c"_queue_pkey");
pub static QUEUE_BY_NAME: Index<Queue> = QUEUES.index(c"_queue_name_key");

record! {
    /// What one call added to the totals. Inserting these spares consumers a shared counter row.
    #[derive(Default)]
    pub struct Tally {
        id: i64,
        queue_id: i64,
        at: Time,
        completed: i64,
        failed: i64,
        worker: Option<Text>,
        /// This and the next four are set when a scheduled job has finished.
        schedule_id: Option<i64>,
        flow_run_id: Option<i64>,
        duration: Option<i64>,
        outcome: Option<super::State>,
        error: Option<Text>,
        /// It also counts the jobs that name it: see `open_tally`.
        is_open: Option<bool>,
        /// The open tally whose erased jobs it counts.
        stands_in_for: Option<i64>,
        /// Of the completed jobs that it counts, but for those that name it.
        lowest_id: Option<i64>,
        highest_id: Option<i64>,
    }
}

fn whole_history() -> (i64, i64) {
    (0, DONE_BY_ID.all().at_most(i64::MAX).backward().first_key().unwrap_or(0))
}

impl Tally {
    /// 0.1.0 did not say, so its tallies stand for the whole history.
    pub fn completed_ids(&self) -> Option<(i64, i64)> {
        let is_old = self.completed > 0 && self.stands_in_for.is_none();
        self.lowest_id.zip(self.highest_id).or_else(|| is_old.then(whole_history))
    }
}

pub static TALLIES: Table<Tally> = Table::new(c"_tally");
/// Queue, id.
pub static TALLY_BY_QUEUE: Index<Tally> = TALLIES.index(c"_tally_pkey");
pub static STAND_INS: Index<Tally> = TALLIES.index(c"_tally_stand_in");

record! {
    /// A queue's or a schedule's totals. Only the ticker and `repair` write them.
    #[derive(Default)]
    pub struct Total {
        id: i64,
        succeeded: i64,
        failed: i64,
        duration: i64,
        last_success_at: Option<Time>,
        last_error: Option<Text>,
        /// A queue's `IdRanges`.
        completed_ids: Option<Array<i64>>,
    }
}

impl Total {
    /// As `Tally::completed_ids`, for a queue's totals.
    pub fn completed_ids(&self) -> Vec<(i64, i64)> {
        let Some(stored) = &self.completed_ids else { return vec![whole_history()] };
        let bounds: Vec<_> = stored.elements().into_iter().flatten().collect();
        bounds
            .as_chunks()
            .0
            .iter()
            .map(|[low, high]| (*low, *high))
            .filter(|(low, high)| low <= high)
            .collect()
    }

    /// `completed` is given for a queue. A deputy may be folding another of its tallies.
    pub fn add_to_stored(&self, mut completed: Option<IdRanges>) {
        let completed_ids = completed.as_ref().map(IdRanges::stored);
        TOTAL_BY_ID.eq(self.id).upsert(
            || Total { id: self.id, completed_ids, ..Total::default() },
            |total| {
                if let Some(ids) = &mut completed {
                    ids.extend(total.completed_ids());
                    total.completed_ids = Some(ids.stored());
                }
                total.succeeded += self.succeeded;
                total.failed += self.failed;
                total.duration = total.duration.saturating_add(self.duration);
                total.last_success_at = total.last_success_at.max(self.last_success_at);
                total.last_error = self.last_error.clone().or(total.last_error.take());
            },
        );
    }
}

pub static TOTALS: Table<Total> = Table::new(c"_total");
pub static TOTAL_BY_ID: Index<Total> = TOTALS.index(c"_total_pkey");

record! {
    pub struct Sighting { queue_id: i64, last_seen_at: Time, worker: Text }
}
pub static SIGHTINGS: Table<Sighting> = Table::new(c"_worker");
pub static SIGHTING_BY_QUEUE: Index<Sighting> = SIGHTINGS.index(c"_worker_pkey");
