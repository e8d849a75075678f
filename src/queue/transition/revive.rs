//! Redriving a job, and the jobs that were skipped because of it.

use super::rules::Transition;
use super::unique::{self, Placement};
use super::{Batch, depend, run};
use crate::access::Right;
use crate::error;
use crate::pg::role::Role;
use crate::pg::{Change, Error, Result, Stored, Wait};
use crate::queue::LiveQueue;
use crate::queue::limits::capacity;
use crate::queue::live::locking;
use crate::store::*;
use std::collections::BTreeSet;

fn refusal(job: &Job, cause: String) -> Error {
    error!(WrongState, "job {} cannot be redriven: {cause}", job.id)
}

impl Batch {
    /// Returns `None` for a skipped job that would only be skipped again.
    pub fn redrive(&mut self, queue: &LiveQueue, job: Stored<Job>) -> Result<Option<Change>> {
        let id = job.id;
        if job.state == State::Skipped {
            if FAILED_EDGES.get(id).is_some() {
                return Ok(None);
            }
            self.require_parents_readable(id)?;
        }
        let change = self.revive(queue, job)?;
        if !change.done() {
            return Ok(Some(change));
        }
        let mut children = BTreeSet::from_iter(depend::withdraw_outcome(id));
        while let Some(id) = children.pop_first() {
            let Some(child) = DONE_BY_ID.get(id) else { continue };
            children.extend(match self.revive_if_allowed(child)? {
                true => depend::withdraw_outcome(id),
                false => depend::linger_again(id),
            });
        }
        Ok(Some(change))
    }

    /// Their results will reach the job, as they would a new one that depended on them.
    fn require_parents_readable(&mut self, id: i64) -> Result<()> {
        for edge in EDGE_BY_CHILD.eq(id).rows() {
            if let Some(queue) = find_job(edge.parent).and_then(|parent| self.queue(parent.queue_id)) {
                self.require(Role::current(), &queue, Right::Read)?;
            }
        }
        Ok(())
    }

    /// A skipped job comes back with its parent only if the caller could redrive it directly.
    fn revive_if_allowed(&mut self, job: Stored<Job>) -> Result<bool> {
        if job.state != State::Skipped || FAILED_EDGES.get(job.id).is_some() || unique::is_superseded(&job) {
            return Ok(false);
        }
        let Ok(Some(queue)) = self.permit(&job, Transition::Redrive) else { return Ok(false) };
        Ok(self.revive(&queue, job)?.done())
    }

    /// Moves a finished job back among the unfinished.
    fn revive(&mut self, queue: &LiveQueue, job: Stored<Job>) -> Result<Change> {
        locking::keep_from_dropping(&queue.name);
        JOBS.expect_write();
        if LiveQueue::with_id(queue.id).is_none() {
            return Err(refusal(&job, "its queue was dropped".into()));
        }
        let change = DONE.delete(&job, Wait::Block);
        if !change.done() {
            return Ok(change);
        }
        let (from, mut job) = (job.phase(), job.row);
        if run::rejoin(&job) {
            job.awaits_parents = Parents::Awaited;
        }
        let key = job.unique_key.as_ref().map(|key| unique::place_keeping(queue, key));
        if let Some(successor) = unique::successor(&job) {
            return Err(
                refusal(&job, format!("job {successor} has replaced it")).hint("Redrive that job instead.")
            );
        }
        if let (Some(Placement::Existing(holder)), Some(key)) = (&key, &job.unique_key) {
            return Err(refusal(&job, format!("job {holder} holds its unique_key {key}"))
                .hint("Wait for that job to finish, or cancel it."));
        }
        let _reservation = capacity::reserve(queue, 1)?;
        self.members.count_ending(&job, -1);
        self.catch_up();
        match job.state {
            State::Skipped => job.last_error = None,
            _ => job.run_at = self.now,
        }
        if std::mem::replace(&mut job.inherits_attempts, AttemptsFrom::Job) == AttemptsFrom::Queue {
            job.max_attempts = None;
        }
        (job.attempt, job.shelf, job.started_at, job.finished_at, job.expires_at) =
            (0, None, None, None, None);
        (job.progress, job.message) = (None, None);
        job.begin_waiting();
        Transition::Redrive.confirm(from, job.phase());
        self.advance_key_at_close(&job);
        if job.is_awaiting_parents() {
            self.reconsider_at_close(job.id, queue.id);
            Chore::new(ChoreKind::CheckParents, queue.id, job.id).leave();
        }
        queue.insert(&job);
        Ok(change)
    }
}
