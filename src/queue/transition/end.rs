//! How an attempt ends, and how a job does.

use super::rules::Transition;
use super::{Batch, stats, unique};
use crate::check;
use crate::hints::duties::{Duty, Mark, ONLY_LANE, Start};
use crate::hints::pending;
use crate::hints::waiters::Bell;
use crate::pg::{Change, Interval, Json, SECOND, Stored, Text, Wait};
use crate::queue::LiveQueue;
use crate::queue::limits::capacity;
use crate::store::*;
use std::collections::BTreeSet;

/// The retention of the hidden shelf.
pub const HIDDEN_FOR: i64 = 5 * SECOND;

#[derive(Clone, Copy)]
pub enum Retry {
    AfterBackoff,
    After(i64),
    Never,
}

fn backoff(queue: &Queue, attempt: i32) -> i64 {
    let base = queue.backoff_base.length() as f64;
    let most = (queue.backoff_max.length() as f64).max(base);
    let delay = match queue.backoff {
        // The jitter keeps jobs that failed together from retrying together. It needs room below the maximum.
        Backoff::Exponential => {
            (base * 2_f64.powi((attempt - 1).min(64))).min(most / 1.25) * (1.0 + fastrand::f64() / 4.0)
        }
        Backoff::Linear => base * f64::from(attempt),
        Backoff::Fixed => base,
    };
    delay.min(most) as i64
}

impl Job {
    pub(super) fn end_claim(&mut self) {
        (self.token, self.lease, self.lease_until, self.deadline) = (None, None, None, None);
    }

    pub(super) fn hide(&mut self) {
        (self.payload, self.checkpoint, self.inputs, self.metadata) =
            (Json::empty_object(), None, None, None);
        (self.wake, self.shelf) = (None, Some(Shelf::Hidden));
    }
}

impl Queue {
    /// How long a shelf keeps its jobs, if not for good.
    pub fn retention(&self, shelf: Shelf) -> Option<i64> {
        match shelf {
            Shelf::Kept => Some(self.keep_completed.length()),
            Shelf::Dead => self.keep_dead.map(Interval::length),
            Shelf::Hidden => Some(HIDDEN_FOR),
            Shelf::PinnedKept | Shelf::PinnedDead => None,
        }
    }
}

impl Batch {
    /// Moves a job to the history. Its row there is buffered.
    pub fn finish(
        &mut self,
        queue: &LiveQueue,
        job: Stored<Job>,
        transition: Transition,
        wait: Wait,
    ) -> Change {
        let (from, state) = (job.phase(), transition.ending());
        let change = queue.delete(&job, wait);
        if !change.done() {
            return change;
        }
        let mut job = job.row;
        self.catch_up_with(&job);
        if job.state == State::Running && job.runner != CONSUMERS && state == State::Cancelled {
            pending::mark(Duty::Recall, ONLY_LANE, Mark::whole_lane());
        }
        job.end_suspension();
        let shelf = if state == State::Dead { Shelf::Dead } else { Shelf::Kept };
        (job.state, job.shelf, job.finished_at, job.ready_at) = (state, Some(shelf), Some(self.now), None);
        transition.confirm(from, job.phase());
        job.end_claim();
        if job.max_attempts.is_none() && state != State::Completed {
            job.inherits_attempts = AttemptsFrom::Queue;
        }
        job.max_attempts = job.max_attempts.or(Some(queue.max_attempts));
        let is_unwanted = shelf == Shelf::Kept && queue.keep_completed.length() == 0;
        let shelf = if is_unwanted && job.schedule_id.is_none() && !job.is_awaiting_parents() {
            job.hide();
            Shelf::Hidden
        } else {
            shelf
        };
        if let Some(keep) = queue.retention(shelf) {
            pending::mark(
                shelf.pruner(),
                queue.id,
                Mark { due: self.now + keep, from: Start::Key(self.now.0) },
            );
        }
        pending::ring(Bell::job(job.id));
        capacity::give_back(queue);
        if state != State::Skipped {
            queue.emit_about(state.word(), &job);
        }
        self.advance_key_at_close(&job);
        let has_failed = state == State::Dead;
        self.tallies.count(&job, i64::from(state == State::Completed), i64::from(has_failed), self.now);
        self.members.count_ending(&job, 1);
        if has_failed || state == State::Completed {
            stats::note_end(queue, &job, state, self.now);
        }
        self.buffer_finished(job);
        change
    }

    /// Cancels the jobs, waiting for those that others hold. Returns how many had not finished.
    pub fn cancel_all(&mut self, ids: BTreeSet<i64>) -> i64 {
        let mut cancelled = 0;
        for id in ids {
            while let Some(job) = JOB_BY_ID.get(id)
                && let Some(queue) = self.queue(job.queue_id)
            {
                if self.finish(&queue, job, Transition::Cancel, Wait::Block).done() {
                    cancelled += 1;
                    break;
                }
            }
        }
        cancelled
    }

    /// Ends a claim without spending its attempt.
    pub fn release(&mut self, queue: &LiveQueue, mut job: Stored<Job>, delay: i64, wait: Wait) -> Change {
        job.attempt -= 1;
        if unique::is_superseded(&job) {
            return self.finish(queue, job, Transition::Yield, wait);
        }
        queue.update(&mut job, Transition::Release, wait, |job| {
            job.end_claim();
            job.state = State::Ready;
            match delay {
                0 => job.ready_at = Some(self.now),
                _ => job.run_at = self.now + delay,
            }
        })
    }

    /// Ends an attempt in failure, and returns the job's new state as the views name it.
    pub fn fail(
        &mut self,
        queue: &LiveQueue,
        mut job: Stored<Job>,
        error: &Text,
        retry: Retry,
        wait: Wait,
    ) -> (Change, &'static str) {
        let (now, error) = (self.now, check::cut(error));
        job.last_error = Some(error.clone());
        let Job { id: job_id, attempt, .. } = *job.row;
        let entry = JobError {
            job_id,
            id: 0,
            queue_id: queue.id,
            failed_at: now,
            attempt,
            worker: job.worker.clone(),
            error,
        };
        let delay = match retry {
            _ if attempt >= job.max_attempts.unwrap_or(queue.max_attempts) => None,
            Retry::AfterBackoff => Some(backoff(queue, attempt)),
            Retry::After(delay) => Some(delay),
            Retry::Never => None,
        };
        let (change, state) = match delay {
            _ if !matches!(retry, Retry::Never) && unique::is_superseded(&job) => {
                let failed = job.row.clone();
                let change = self.finish(queue, job, Transition::Yield, wait);
                self.tallies.count(&failed, 0, i64::from(change.done()), now);
                if change.done() {
                    stats::note_end(queue, &failed, State::Cancelled, now);
                }
                (change, "cancelled")
            }
            None => (self.finish(queue, job, Transition::GiveUp, wait), "dead"),
            Some(delay) => {
                let change = queue.update(&mut job, Transition::Retry, wait, |job| {
                    job.end_claim();
                    (job.state, job.run_at) = (State::Ready, now + delay);
                });
                if change.done() {
                    self.tallies.count(&job, 0, 1, now);
                    stats::note_end(queue, &job, State::Ready, now);
                    queue.emit_about("failed", &job);
                }
                (change, if delay > 0 { "scheduled" } else { "ready" })
            }
        };
        if change.done() {
            ERRORS.insert(JobError { id: IDS.next(), ..entry });
        }
        (change, state)
    }
}
