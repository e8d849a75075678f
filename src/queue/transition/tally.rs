//! What one call adds to the totals. The ticker folds it in, so consumers share no counter.

use super::open_tally::{self, Joining};
use crate::hints::duties::{Duty, Mark, Start};
use crate::hints::pending;
use crate::pg::{MILLISECOND, SECOND, Time};
use crate::store::*;

/// A tally's ids all count as the queue's, so a job that is far from the last gets another, while the totals can
/// keep them apart.
const WIDEST_GAP: u64 = 1_000;

#[derive(Default)]
pub(super) struct Tallies(Vec<Tally>);

impl Tallies {
    /// Counts the job's attempts that ended now, and the job itself if it has finished and has a schedule.
    pub fn count(&mut self, job: &Job, completed: i64, failed: i64, now: Time) {
        let schedule_id = job.schedule_id.filter(|_| job.is_finished());
        let worker = job.worker.as_ref().filter(|_| completed + failed > 0);
        let id = (completed > 0).then_some(job.id);
        let may_split = self.0.len() < IdRanges::MOST;
        let is_far =
            |tally: &Tally| id.zip(tally.highest_id).is_some_and(|(id, last)| id.abs_diff(last) > WIDEST_GAP);
        let is_alike = |tally: &&mut Tally| {
            tally.queue_id == job.queue_id
                && !(may_split && is_far(tally))
                && tally.worker.as_ref() == worker
                && tally.schedule_id.or(schedule_id).is_none()
        };
        if let Some(tally) = self.0.last_mut().filter(is_alike) {
            (tally.lowest_id, tally.highest_id) =
                (tally.lowest_id.into_iter().chain(id).min(), tally.highest_id.max(id));
            tally.completed += completed;
            tally.failed += failed;
        } else if schedule_id.is_some() || completed + failed > 0 {
            self.0.push(Tally {
                queue_id: job.queue_id,
                at: now,
                completed,
                failed,
                worker: worker.cloned(),
                schedule_id,
                flow_run_id: job.run_id.filter(|_| schedule_id.is_some() && job.step.is_some()),
                duration: schedule_id.and(job.started_at).map(|start| now - start),
                outcome: schedule_id.map(|_| job.state),
                error: job.last_error.clone().filter(|_| schedule_id.is_some() && job.state == State::Dead),
                lowest_id: id,
                highest_id: id,
                ..Tally::default()
            });
        }
    }

    /// If all that the call counts is the one job that it has yet to write, that may join an open tally.
    pub fn join_open(&self, unwritten: &mut [Box<Job>]) -> Option<Joining> {
        let ([tally], [job]) = (&self.0[..], unwritten) else { return None };
        open_tally::join(tally, job)
    }

    pub fn write(self) {
        if !self.0.is_empty() {
            self.write_all();
        }
    }

    #[inline(never)]
    fn write_all(mut self) {
        for tally in &mut self.0 {
            tally.id = IDS.next();
            // An `@after` schedule or a held run may be waiting for this run to be counted.
            let delay = if tally.schedule_id.is_some() { 20 * MILLISECOND } else { SECOND };
            have_folded(tally.queue_id, tally.id, tally.at + delay);
        }
        match &self.0[..] {
            [tally] if tally.is_one_completion() => open_tally::write(tally.clone()),
            tallies => TALLIES.insert_many(tallies),
        }
    }
}

pub(super) fn have_folded(queue: i64, tally: i64, due: Time) {
    pending::mark(Duty::Tally, queue, Mark { due, from: Start::Key(tally) });
}
