//! Deletes what is past its retention.

use super::BATCH;
use super::ticker::{Setback, transact};
use crate::hints::databases::Mark;
use crate::pg::{HOUR, Interval, MINUTE, Stored, Time, Wait};
use crate::queue::{TOMBSTONE_LIFE, manage};
use crate::store::*;
use crate::stream::sequencer;
use std::collections::HashMap;

const RUNS_KEPT: usize = 20;
const WORKERS_LISTED_FOR: i64 = HOUR;

/// Where each shelf's remaining jobs begin.
type Cursors = HashMap<(i64, Shelf), Time>;

#[derive(Default)]
pub struct Pruner {
    cursors: Cursors,
    /// The queue to begin with, so that all get their turn when there is a backlog.
    next_queue: i64,
}

/// The oldest of a schedule's newest runs. No run of a schedule that is gone is kept.
fn oldest_kept_run(schedule: i64) -> i64 {
    if SCHEDULE_BY_ID.get(schedule).is_none() {
        return i64::MAX;
    }
    let before = |run: i64| DONE_BY_RUN.eq(schedule).below(run).backward().first().and_then(|job| job.run_id);
    std::iter::successors(before(i64::MAX), |run| before(*run)).nth(RUNS_KEPT - 1).unwrap_or(i64::MIN)
}

fn unpin_older(schedule: i64, oldest_kept: i64) {
    // The bound keeps dead letters, which may stay for good, from making this slow.
    let older = DONE_BY_RUN.eq(schedule).below(oldest_kept).backward().rows();
    let mut passed = 0;
    for job in older {
        match job.shelf {
            Some(Shelf::PinnedKept | Shelf::PinnedDead) => _ = manage::erase(&job, Wait::Skip),
            Some(Shelf::Dead) if passed < 10 * RUNS_KEPT => passed += 1,
            _ => break,
        }
    }
}

struct Pass {
    now: Time,
    due: Time,
    budget: usize,
    oldest_kept: HashMap<i64, i64>,
}

impl Pass {
    fn dispose(&mut self, mut job: Stored<Job>, has_open_edges: bool) -> bool {
        // A child that was enqueued while this job finished has yet to learn its outcome.
        if has_open_edges && EDGE_BY_PARENT.eq(job.id).dirty_rows().any(|(edge, _)| edge.outcome.is_none()) {
            return false;
        }
        let oldest_kept =
            job.schedule_id.map(|id| *self.oldest_kept.entry(id).or_insert_with(|| oldest_kept_run(id)));
        if oldest_kept.is_none_or(|oldest| job.run_id < Some(oldest)) {
            return manage::erase(&job, Wait::Skip).done();
        }
        job.shelf = Some(if job.state == State::Dead { Shelf::PinnedDead } else { Shelf::PinnedKept });
        DONE.update(&mut job, Wait::Skip).done()
    }

    /// Returns where the shelf's remaining jobs begin.
    fn prune_shelf(&mut self, queue: i64, shelf: Shelf, keep: i64, from: Time) -> Time {
        let (mut expired, mut rest) = (Vec::new(), Time::MAX);
        for job in DONE_BY_SHELF.eq(queue).eq(shelf).at_least(from).rows() {
            let finished_at = job.finished_at.unwrap_or(self.now);
            if finished_at + keep > self.now || expired.len() == self.budget {
                rest = finished_at;
                self.due = self.due.min(finished_at + keep);
                break;
            }
            expired.push((finished_at, job));
        }
        let has_open_edges = !expired.is_empty() && OPEN_EDGES.all().probe().is_some();
        for (finished_at, job) in expired {
            if self.dispose(job, has_open_edges) {
                self.budget -= 1;
            } else {
                (rest, self.due) = (rest.min(finished_at), self.due.min(self.now));
            }
        }
        rest
    }

    fn prune_others(&mut self, is_sweep: bool) {
        for topic in TOPIC_BY_ID.all().rows() {
            self.due = self.due.min(sequencer::prune(&topic, self.now));
        }
        for (count, start) in START_BY_EXPIRY.all().rows().enumerate() {
            if start.expires_at > self.now || count == 5 * BATCH || !STARTS.delete(&start, Wait::Skip).done()
            {
                self.due =
                    self.due.min(if count == 5 * BATCH { Time::MIN } else { start.expires_at + MINUTE });
                break;
            }
        }
        if is_sweep {
            let gone = SIGHTING_BY_QUEUE
                .all()
                .rows()
                .filter(|sighting| self.now - sighting.last_seen_at > WORKERS_LISTED_FOR);
            gone.for_each(|sighting| _ = SIGHTINGS.delete(&sighting, Wait::Skip));
        }
    }
}

impl Pruner {
    fn prune(&self, mark: Mark) -> (Self, Time) {
        let mut pass =
            Pass { now: Time::now(), due: Time::MAX, budget: 5 * BATCH, oldest_kept: HashMap::new() };
        let mut after = Self::default();
        let queues = [QUEUE_BY_ID.all().at_least(self.next_queue), QUEUE_BY_ID.all().below(self.next_queue)];
        for queue in queues.iter().flat_map(|queues| queues.rows()) {
            let had_budget = pass.budget > 0;
            let keep_dead = queue.keep_dead.map(Interval::length);
            for (shelf, keep) in [
                (Shelf::Kept, Some(queue.keep_completed.length())),
                (Shelf::Dead, keep_dead),
                (Shelf::Tombstone, Some(TOMBSTONE_LIFE)),
            ] {
                let Some(keep) = keep else { continue };
                let from = self
                    .cursors
                    .get(&(queue.id, shelf))
                    .map_or(Time::MIN, |cursor| Time(mark.from).min(*cursor));
                let can_have_work = from < Time::MAX && from + keep <= pass.now;
                pass.due = pass.due.min(if can_have_work { Time::MAX } else { from + keep });
                after.cursors.insert(
                    (queue.id, shelf),
                    if can_have_work { pass.prune_shelf(queue.id, shelf, keep, from) } else { from },
                );
            }
            if had_budget && pass.budget == 0 {
                (after.next_queue, pass.due) = (queue.id + 1, Time::MIN);
            }
        }
        pass.oldest_kept.iter().for_each(|(schedule, oldest)| unpin_older(*schedule, *oldest));
        pass.prune_others(mark.from == i64::MIN);
        (after, pass.due)
    }

    pub fn run(&mut self, mark: Mark) -> Result<Mark, Setback> {
        let due;
        (*self, due) = transact(|| self.prune(mark))?;
        Ok(Mark { due, from: i64::MAX })
    }
}
