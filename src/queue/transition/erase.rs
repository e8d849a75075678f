//! What becomes of a finished job: it moves between shelves, and is erased.

use super::end::HIDDEN_FOR;
use super::open_tally::Erased;
use super::rules::Transition;
use crate::hints::duties::{Mark, Start};
use crate::hints::pending;
use crate::pg::{Change, HOUR, Stored, Time, Trace, Wait};
use crate::store::*;
use std::collections::HashMap;

/// Moves a finished job to another shelf.
pub fn shelve(job: &mut Stored<Job>, shelf: Shelf, wait: Wait) -> Change {
    job.shelf = Some(shelf);
    ask_for_pruning(job);
    update_finished(job, wait)
}

/// Has the ticker look at the job, even if it has passed its time.
pub fn ask_for_pruning(job: &Job) {
    if let (Some(shelf @ (Shelf::Kept | Shelf::Dead | Shelf::Hidden)), Some(at)) =
        (job.shelf, job.finished_at)
    {
        pending::mark(shelf.pruner(), job.queue_id, Mark::now_from(at.0));
    }
}

pub(super) fn update_finished(job: &mut Stored<Job>, wait: Wait) -> Change {
    let change = DONE.update(job, wait);
    Track::cover(job);
    change
}

/// Erases jobs that a scan has found. Make it after the scan has begun.
#[must_use = "an eraser must be closed"]
pub struct Eraser {
    wait: Wait,
    has_edges: bool,
    has_signals: bool,
    /// For each run that was asked about, whether it has a job that could be redriven.
    redrivable: HashMap<i64, bool>,
    from_tallies: Erased,
    last_deleted: Option<Trace>,
    /// They are on the page of the last deletion, and cheaper to delete together.
    put_off: Vec<Stored<Job>>,
    missed: Vec<i64>,
}

impl Eraser {
    pub fn new(wait: Wait) -> Self {
        Self {
            wait,
            has_edges: EDGE_BY_PARENT.key_after(0).is_some(),
            has_signals: SIGNAL_BY_JOB.key_after(0).is_some(),
            redrivable: HashMap::new(),
            from_tallies: Erased::default(),
            last_deleted: None,
            put_off: Vec::new(),
            missed: Vec::new(),
        }
    }

    pub fn erase_one(job: Stored<Job>) -> Change {
        let mut eraser = Self::new(Wait::Block);
        let change = eraser.erase(job);
        eraser.close();
        change
    }

    /// Returns the jobs that `erase_soon` has put off, and that somebody else then got first.
    pub fn close(mut self) -> Vec<i64> {
        self.erase_put_off();
        self.from_tallies.write_stand_ins();
        self.missed
    }

    /// Whether the job's run has yet to be counted, or can be opened and counted again.
    fn may_be_counted(&mut self, job: &Job, (schedule, run): (i64, i64)) -> bool {
        let has_failed_job =
            || DONE_BY_RUN.eq(schedule).eq(run).rows().any(|job| Transition::Redrive.applies_to(&job));
        RUN_BY_SCHEDULE.eq(schedule).eq(run).only().is_some()
            || (job.step.is_some() && *self.redrivable.entry(run).or_insert_with(has_failed_job))
    }

    /// Whether a child has yet to hear from the job, or its run must not pass for a success.
    fn is_needed(&mut self, job: &Job) -> bool {
        (self.has_edges && EDGE_BY_PARENT.eq(job.id).dirty_rows().any(|(edge, _)| edge.is_open()))
            || (job.state != State::Completed
                && job.schedule_id.zip(job.run_id).is_some_and(|run| self.may_be_counted(job, run)))
    }

    /// As `erase`, but it may say `Done` of a job that it only puts off.
    pub fn erase_soon(&mut self, job: Stored<Job>) -> Change {
        let is_quick = job.state == State::Completed && job.depends_on.is_none() && !job.has_large_result();
        let follows =
            job.is_plain() && self.last_deleted.is_some_and(|last| last.page() == job.trace().page());
        if is_quick && follows && !self.is_needed(&job) {
            self.put_off.push(job);
            return Change::Done;
        }
        self.erase_put_off();
        self.erase(job)
    }

    fn erase_put_off(&mut self) {
        let Some(first) = self.last_deleted.filter(|_| !self.put_off.is_empty()) else { return };
        let mut jobs = std::mem::take(&mut self.put_off);
        DONE.delete_followers(first, jobs.iter_mut());
        for job in jobs {
            let id = job.id;
            if !self.erase(job).done() {
                self.missed.push(id);
            }
        }
    }

    /// Deletes a finished job with its errors, signals and edges. One that is still needed is hidden instead.
    pub fn erase(&mut self, mut job: Stored<Job>) -> Change {
        let is_read = |job: &Job| job.has_large_result() && EDGE_BY_PARENT.eq(job.id).probe().is_some();
        let (payload, tally) = (job.disown_payload(), job.tally_id.take());
        let mut is_needed = !job.is_deleted() && (self.is_needed(&job) || is_read(&job));
        let change = if is_needed {
            DONE.update(hidden_for_now(&mut job), self.wait)
        } else {
            DONE.delete(&job, self.wait)
        };
        // A child that was enqueued just now may not have seen the deletion.
        if change.done() && !is_needed && is_read(&job) {
            DONE.insert(Job::clone(hidden_for_now(&mut job)));
            is_needed = true;
        }
        if change.done() {
            self.last_deleted = Some(job.trace()).filter(|_| !is_needed);
            payload.delete();
            tally.inspect(|tally| self.from_tallies.count(job.queue_id, *tally));
        }
        if change.done() && (job.last_error.is_some() || job.replacements.is_some()) {
            ERROR_BY_JOB.eq(job.id).delete_all();
        }
        if change.done() && self.has_signals {
            SIGNAL_BY_JOB.eq(job.id).delete_all();
        }
        if change.done() && job.depends_on.is_some() && !is_needed {
            EDGE_BY_CHILD.eq(job.id).delete_all();
        }
        change
    }
}

/// Nobody sees a hidden job's `finished_at`, so that says when to try again: the older the job, the later.
fn hidden_for_now(job: &mut Stored<Job>) -> &mut Stored<Job> {
    let now = Time::now();
    let from = now + ((now - job.created_at) / 8).clamp(0, HOUR);
    job.hide();
    job.finished_at = Some(from);
    pending::mark(
        Shelf::Hidden.pruner(),
        job.queue_id,
        Mark { due: from + HIDDEN_FOR, from: Start::Key(from.0) },
    );
    job
}
