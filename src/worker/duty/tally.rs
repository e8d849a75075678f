//! Folds the tallies that consumers leave into the totals of queues, schedules and workers.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::duties::{Duty, Mark, Subject};
use crate::hints::pending;
use crate::pg::{Found, Result, Stored, Text, Time, Wait};
use crate::queue::Batch;
use crate::queue::transition::open_tally::{self, OPEN_FOR};
use crate::queue::transition::run;
use crate::schedule::runs::{self, Outcome};
use crate::schedule::timing::Calendars;
use crate::store::*;
use std::collections::HashMap;

fn note_sighting(queue_id: i64, worker: Text, last_seen_at: Time) {
    match SIGHTING_BY_QUEUE.eq(queue_id).named(&worker).find_or_reserve() {
        Found::Absent(_gate) => drop(SIGHTINGS.insert(Sighting { queue_id, last_seen_at, worker })),
        // A tally that commits late says nothing new.
        Found::Row(sighting) if (last_seen_at..=Time::now()).contains(&sighting.last_seen_at) => {}
        Found::Row(mut sighting) => {
            sighting.last_seen_at = last_seen_at;
            let _ = SIGHTINGS.update(&mut sighting, Wait::Skip);
        }
    }
}

struct Folding {
    batch: Batch,
    /// The schedules that a job has finished for, and when the last did.
    to_advance: HashMap<i64, Time>,
    totals: HashMap<i64, Total>,
    completed_ids: HashMap<i64, IdRanges>,
    sightings: HashMap<(i64, Text), Time>,
    /// Deleted, with their jobs yet to be counted.
    open: Vec<Tally>,
}

impl Gather for Folding {
    fn begin(terms: Terms) -> Self {
        Self {
            batch: Batch::begin(terms),
            to_advance: HashMap::new(),
            totals: HashMap::new(),
            completed_ids: HashMap::new(),
            sightings: HashMap::new(),
            open: Vec::new(),
        }
    }

    fn end(mut self) {
        self.advance_schedules();
        self.count_joined();
        self.totals.into_iter().for_each(|(id, total)| total.add_to_stored(self.completed_ids.remove(&id)));
        self.sightings.into_iter().for_each(|((queue, worker), at)| note_sighting(queue, worker, at));
        self.batch.close();
    }
}

impl Folding {
    fn total(&mut self, id: i64) -> &mut Total {
        self.totals.entry(id).or_insert_with(|| Total { id, ..Total::default() })
    }

    fn count_run(&mut self, schedule: i64, run: Outcome) {
        let total = self.total(schedule);
        if run.state == State::Completed {
            total.succeeded += 1;
            total.duration = total.duration.saturating_add(run.duration);
            total.last_success_at = total.last_success_at.max(Some(run.finished_at));
        } else if run.state == State::Dead {
            total.failed += 1;
            total.last_error = run.error;
        }
    }

    fn advance_schedules(&mut self) {
        let mut calendars = Calendars::default();
        for (schedule, finished_at) in self.to_advance.drain() {
            if !runs::advance(&mut self.batch, &mut calendars, schedule, finished_at) {
                run::look_again_later(schedule);
            }
            if PINNED.key_after(schedule - 1) == Some(schedule) {
                pending::mark(Duty::Unpin, schedule, Mark::whole_lane());
            }
        }
    }

    fn note_completed(&mut self, queue: i64, ranges: &[(i64, i64)]) {
        self.completed_ids.entry(queue).or_default().extend(ranges.iter().copied());
    }

    fn note_worker(&mut self, queue: i64, worker: Text, at: Time) {
        let latest = self.sightings.entry((queue, worker)).or_insert(at);
        *latest = at.max(*latest);
    }

    fn count_joined(&mut self) {
        let open = std::mem::take(&mut self.open);
        let Some(queue) = open.first().map(|tally| tally.queue_id) else { return };
        let joined = open_tally::count_joined(&open);
        self.total(queue).succeeded += joined.completed;
        self.note_completed(queue, joined.ids.ranges());
        joined.workers.into_iter().for_each(|(worker, at)| self.note_worker(queue, worker, at));
    }

    /// It is counted with its open tally, or came too late to matter.
    fn drop_if_late(&self, stand_in: &Stored<Tally>, open: i64) -> Step {
        if self.open.iter().all(|tally| tally.id != open) && !open_tally::exists(stand_in.queue_id, open) {
            let _ = TALLIES.delete(stand_in, Wait::Skip);
        }
        Step::Done
    }

    fn fold(&mut self, tally: &Stored<Tally>) -> Step {
        if let Some(open) = tally.stands_in_for {
            return self.drop_if_late(tally, open);
        }
        if !TALLIES.is_free(tally) {
            return Step::Locked;
        }
        if let Some(schedule) = tally.schedule_id {
            let Ok(run) = runs::account(schedule, tally) else { return Step::Locked };
            let latest = self.to_advance.entry(schedule).or_insert(tally.at);
            *latest = run.as_ref().map_or(tally.at, |run| run.finished_at).max(*latest);
            if let Some(run) = run.filter(|_| SCHEDULE_BY_ID.get(schedule).is_some()) {
                self.count_run(schedule, run);
            }
        }
        assert!(TALLIES.delete(tally, Wait::Block).done(), "another process folded a tally");
        if self.batch.queue(tally.queue_id).is_some() {
            let total = self.total(tally.queue_id);
            total.succeeded += tally.completed;
            total.failed += tally.failed;
            self.note_completed(tally.queue_id, tally.completed_ids().as_slice());
            if let Some(worker) = tally.worker.clone() {
                self.note_worker(tally.queue_id, worker, tally.at);
            }
            if self.open.first().is_some_and(|first| (tally.at - first.at).abs() > OPEN_FOR) {
                self.count_joined();
            }
            self.open.extend(tally.is_open.map(|_| Tally::clone(tally)));
        }
        Step::Done
    }
}

pub fn fold(turn: &mut Turn) -> Result<()> {
    let tallies = TALLY_BY_QUEUE.eq(turn.lane).at_least(turn.from().key).at_most(turn.last_id()).rows();
    turn.each(
        tallies,
        |tally| Sight::due(tally.id, Subject::Tally(tally.id)),
        |folding: &mut Folding, tally| Ok(folding.fold(&tally)),
    )
}
