//! Every write to the table of unfinished jobs goes through here, so that shared memory hears of it.

use super::rules::Transition;
use super::stats;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::hints::stretch::Stretch;
use crate::pg::{Change, Json, SECOND, Stored, Wait};
use crate::queue::LiveQueue;
use crate::store::*;

/// How long before its end the ticker renews a SQL job's lease.
pub const RENEWAL_LEAD: i64 = SECOND;

/// Call after writing a version of an unfinished job. It has moved unless it is new.
pub(super) fn cover(job: &Job, has_moved: bool) {
    Keyed::cover(job, has_moved);
    Track::cover(job);
}

impl LiveQueue {
    pub(super) fn note_arrival(&self, job: &Job) {
        self.note_arrivals(job, job.id);
    }

    /// Of the job and its copies, up to that id.
    fn note_arrivals(&self, job: &Job, last_id: i64) {
        let (line, group) = (self.line(job.runner), job.group_id);
        let jobs = || Stretch::of_arrivals(job.point(), (job.run_at, last_id));
        match job.state {
            State::Ready if group.is_some() => {
                pending::added_to_group(line, self.bell, (group, job.priority), jobs())
            }
            State::Ready => pending::added(line, self.bell, job.priority, jobs()),
            _ => {}
        }
        if let Some(until) = job.lease_until {
            let lead = if job.runner == CONSUMERS { 0 } else { RENEWAL_LEAD };
            pending::mark(Duty::Rescue, self.id, Mark::at(until - lead));
        }
        if let Some(expires_at) = job.expires_at {
            pending::mark(Duty::Expire, self.id, Mark::at(expires_at));
        }
    }

    /// Called before the write: other claims move past a row as soon as it is being changed.
    pub fn note_departure(&self, job: &Job) {
        let (line, group) = (self.line(job.runner), job.group_id);
        match job.state {
            State::Ready if group.is_some() => {
                pending::taken_from_group(line, self.bell, (group, job.priority), job.point());
            }
            State::Ready => pending::taken(line, self.bell, job.priority, job.point()),
            _ => {}
        }
    }

    fn note_free_slot(&self, job: &Job) {
        if let Some(group) = job.group_id {
            pending::freed_in_group(self.line(job.runner), self.bell, group);
        }
        if self.concurrency.or(self.terms_of_group(job).concurrency).is_some() {
            self.stir();
        }
    }

    /// A limit may have held cheaper jobs back behind this one, which no claim takes.
    fn note_withdrawal(&self, job: &Job) {
        if job.state == State::Ready && job.cost.is_some() {
            self.note_free_slot(job);
            self.stir();
        }
    }

    pub(super) fn insert(&self, job: &Job) {
        self.note_arrival(job);
        JOBS.insert_many(&[job]);
        cover(job, false);
    }

    /// Inserts jobs that differ only in their ids, which ascend, and their payloads.
    pub(super) fn insert_copies(&self, mut template: Job, jobs: &[(i64, Json)]) {
        // Two are enough to say where they are, and that there are several.
        for (id, _) in jobs.iter().take(2) {
            template.id = *id;
            self.note_arrivals(&template, jobs[jobs.len() - 1].0);
        }
        JOBS.insert_copies(&template, ["id", "payload"], jobs);
        if let Some(((first, _), (last, _))) = jobs.first().zip(jobs.last()) {
            template.id = *first;
            Track::cover_up_to(&template, (template.run_at, *last));
        }
    }

    /// Applies `edit` and writes the row. Unless that is `Done`, `job` is of no further use.
    pub fn update(
        &self,
        job: &mut Stored<Job>,
        transition: Transition,
        wait: Wait,
        edit: impl FnOnce(&mut Job),
    ) -> Change {
        let change = self.change(job, transition, edit, |job| JOBS.update(job, wait));
        if change.done() {
            cover(job, true);
        }
        change
    }

    /// As `update`, for one of many claims. `finish_claims` must follow.
    pub fn begin_claim(&self, job: &mut Stored<Job>, edit: impl FnOnce(&mut Job)) -> Change {
        self.change(job, Transition::Claim, edit, |job| JOBS.begin_rewrite(job, Wait::Skip))
    }

    pub fn finish_claims(&self, jobs: &mut [Stored<Job>]) {
        JOBS.finish_rewrites(jobs);
        jobs.iter().for_each(|job| Keyed::cover(job, true));
    }

    fn change(
        &self,
        job: &mut Stored<Job>,
        transition: Transition,
        edit: impl FnOnce(&mut Job),
        write: impl FnOnce(&mut Stored<Job>) -> Change,
    ) -> Change {
        let (from, was_running) = (job.phase(), job.state == State::Running);
        let due_since = stats::due_since(job);
        if !job.is_deleted() {
            self.note_departure(job);
        }
        if transition != Transition::Claim {
            self.note_withdrawal(job);
        }
        edit(job);
        transition.confirm(from, job.phase());
        if was_running && job.state != State::Running {
            self.note_free_slot(job);
        }
        let change = write(job);
        if change.done() {
            self.note_arrival(job);
            if transition == Transition::Claim {
                stats::note_start(self, job, due_since);
            }
        }
        change
    }

    pub(super) fn delete(&self, job: &Stored<Job>, wait: Wait) -> Change {
        self.note_departure(job);
        self.note_withdrawal(job);
        if job.state == State::Running {
            self.note_free_slot(job);
        }
        JOBS.delete(job, wait)
    }
}
