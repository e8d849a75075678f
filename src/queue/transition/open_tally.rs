//! Spares a consumer that acks one job after another a tally row for each.
//!
//! Such a backend's tally is *open*: the jobs that it completes in the next second name it in their history rows,
//! and the ticker counts those when it folds it. Each side writes first and looks afterwards. A job whose tally is
//! being folded leaves it again, and a tally whose job has yet to commit is put back.
//!
//! Whoever erases such a job leaves a *stand-in*, a tally that counts only if the open one is still there.

use super::tally;
use crate::pg::{Moment, Query, SECOND, Text, Time, Trace, Wait};
use crate::store::*;
use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};

pub const OPEN_FOR: i64 = SECOND;
const QUEUES_REMEMBERED: usize = 16;

/// This backend's latest tally for one completed job of a queue.
#[derive(Clone, Copy)]
struct Latest {
    queue_id: i64,
    id: i64,
    at: Time,
    trace: Trace,
}

thread_local!(static LATEST: [Cell<Option<Latest>>; QUEUES_REMEMBERED] = Default::default());

impl Latest {
    /// If it is no older than that.
    fn of(tally: &Tally, age: i64) -> Option<Self> {
        LATEST
            .with(|latest| latest[tally.queue_id as usize % QUEUES_REMEMBERED].get())
            .filter(|latest| latest.queue_id == tally.queue_id && (0..=age).contains(&(tally.at - latest.at)))
    }

    fn is_open(self) -> bool {
        TALLIES
            .follow(self.trace)
            .is_some_and(|tally| (tally.id, tally.at, tally.is_open) == (self.id, self.at, Some(true)))
    }
}

impl Tally {
    pub(super) fn is_one_completion(&self) -> bool {
        (self.completed, self.failed, self.schedule_id) == (1, 0, None)
    }
}

/// Writes a tally for one completed job. It is open if more are likely to follow.
pub(super) fn write(tally: Tally) {
    let is_open = Latest::of(&tally, 2 * OPEN_FOR).map(|_| true);
    let tally = TALLIES.insert(Tally { is_open, ..tally });
    let latest = Latest { queue_id: tally.queue_id, id: tally.id, at: tally.at, trace: tally.trace() };
    LATEST.with(|all| all[tally.queue_id as usize % QUEUES_REMEMBERED].set(Some(latest)));
}

#[must_use]
pub(super) struct Joining {
    job: i64,
    tally: Latest,
}

/// Has a job that is about to be written name an open tally, in place of its own.
pub(super) fn join(own: &Tally, job: &mut Job) -> Option<Joining> {
    let is_counted =
        own.is_one_completion() && job.state == State::Completed && job.finished_at == Some(own.at);
    let tally = Latest::of(own, OPEN_FOR).filter(|tally| is_counted && tally.is_open())?;
    job.tally_id = Some(tally.id);
    Some(Joining { job: job.id, tally })
}

impl Joining {
    /// Call once the job is written. Returns false if it needs its own tally after all.
    pub fn confirm(self, now: Time) -> bool {
        if self.tally.is_open() {
            tally::have_folded(self.tally.queue_id, self.tally.id, now + SECOND);
            return true;
        }
        let _ = DONE_BY_ID.eq(self.job).update_only(|job| Ok(job.tally_id.take().is_some()));
        false
    }
}

pub fn exists(queue: i64, id: i64) -> bool {
    TALLY_BY_QUEUE.eq(queue).eq(id).only().is_some()
}

/// How many jobs of each queue and tally one call has erased.
#[derive(Default)]
pub(super) struct Erased(BTreeMap<(i64, i64), i64>);

impl Erased {
    pub fn count(&mut self, queue: i64, tally: i64) {
        *self.0.entry((queue, tally)).or_default() += 1;
    }

    pub fn write_stand_ins(self) {
        for ((queue_id, id), completed) in self.0.into_iter().filter(|((queue, id), _)| exists(*queue, *id)) {
            let at = Time::now();
            TALLIES.insert(Tally {
                id: IDS.next(),
                queue_id,
                at,
                completed,
                stands_in_for: Some(id),
                ..Tally::default()
            });
            tally::have_folded(queue_id, id, at + SECOND);
        }
    }
}

/// The jobs that joined some tallies.
#[derive(Default)]
pub struct Joined {
    pub completed: i64,
    pub ids: IdRanges,
    /// When each worker finished its last.
    pub workers: HashMap<Text, Time>,
}

/// Has every job on the shelf that names an open tally from between those times.
pub fn possible_members(queue: i64, shelf: Shelf, (from, to): (Time, Time)) -> Query<Job> {
    DONE_BY_SHELF.eq(queue).eq(shelf).eq(State::Completed).at_least(from).at_most(to + OPEN_FOR)
}

/// Counts the jobs of one queue's open tallies, which this transaction has deleted. It reads all that finished
/// between them, so they should be close in time.
pub fn count_joined(tallies: &[Tally]) -> Joined {
    let (mut joined, times) = (Joined::default(), tallies.iter().map(|tally| tally.at));
    let (Some(from), Some(to)) = (times.clone().min(), times.max()) else { return joined };
    let queue_id = tallies[0].queue_id;
    let shelves = [Shelf::Kept, Shelf::Hidden].map(|shelf| possible_members(queue_id, shelf, (from, to)));
    let undecided: Vec<_> =
        shelves.iter().flat_map(|jobs| jobs.changing_rows()).filter_map(|job| job.tally_id).collect();
    // A job and its stand-in change places in one commit.
    let moment = Moment::now();
    let mut counts: BTreeMap<_, i64> = tallies.iter().map(|tally| (tally.id, 0)).collect();
    for job in shelves.iter().flat_map(|jobs| jobs.rows_at(&moment)).map(|job| job.row) {
        if let Some(count) = job.tally_id.and_then(|id| counts.get_mut(&id)) {
            *count += 1;
            joined.ids.cover((job.id, job.id));
            joined.workers.extend(job.worker.zip(job.finished_at));
        }
    }
    for tally in tallies {
        joined.completed += counts[&tally.id];
        for stand_in in STAND_INS.eq(tally.id).rows_at(&moment) {
            assert!(TALLIES.delete(&stand_in, Wait::Block).done(), "another process folded a tally");
            joined.completed += stand_in.completed;
        }
        if undecided.contains(&tally.id) {
            // The next count will find these jobs again.
            TALLIES.insert(Tally { completed: -counts[&tally.id], worker: None, ..tally.clone() });
        }
    }
    joined
}
