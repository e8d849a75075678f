//! Folds the tallies that consumers leave into the totals of queues, schedules and workers.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::duties::{Duty, Mark, Subject};
use crate::hints::pending;
use crate::pg::{Result, Stored, Text, Time, Wait};
use crate::queue::Batch;
use crate::schedule::runs::{self, Outcome};
use crate::schedule::timing::Calendars;
use crate::store::*;
use std::collections::HashMap;

fn add_to_total(more: Total) {
    let Some(mut total) = TOTAL_BY_ID.get(more.id) else { return drop(TOTALS.insert(more)) };
    total.succeeded += more.succeeded;
    total.failed += more.failed;
    total.duration = total.duration.saturating_add(more.duration);
    total.last_success_at = total.last_success_at.max(more.last_success_at);
    total.last_error = more.last_error.or(total.last_error.take());
    assert!(TOTALS.update(&mut total, Wait::Block).done(), "another process changed the totals");
}

fn note_sighting(queue_id: i64, worker: Text, last_seen_at: Time) {
    match SIGHTING_BY_QUEUE.eq(queue_id).named(&worker).only() {
        None => drop(SIGHTINGS.insert(Sighting { queue_id, last_seen_at, worker })),
        Some(mut sighting) => {
            sighting.last_seen_at = last_seen_at;
            let _ = SIGHTINGS.update(&mut sighting, Wait::Skip);
        }
    }
}

struct Folding {
    batch: Batch,
    calendars: Calendars,
    totals: HashMap<i64, Total>,
    sightings: HashMap<(i64, Text), Time>,
}

impl Gather for Folding {
    fn begin(terms: Terms) -> Self {
        Self {
            batch: Batch::begin(terms),
            calendars: Calendars::default(),
            totals: HashMap::new(),
            sightings: HashMap::new(),
        }
    }

    fn end(self) {
        self.totals.into_values().for_each(add_to_total);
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

    fn fold(&mut self, tally: &Stored<Tally>) -> Step {
        if !TALLIES.is_free(tally) {
            return Step::Locked;
        }
        if let Some(schedule) = tally.schedule_id {
            let Ok(run) = runs::account(&mut self.batch, &mut self.calendars, schedule, tally) else {
                return Step::Locked;
            };
            if let Some(run) = run.filter(|_| SCHEDULE_BY_ID.get(schedule).is_some()) {
                self.count_run(schedule, run);
            }
            if PINNED.key_after(schedule - 1) == Some(schedule) {
                pending::mark(Duty::Unpin, schedule, Mark::whole_lane());
            }
        }
        assert!(TALLIES.delete(tally, Wait::Block).done(), "another process folded a tally");
        if self.batch.queue(tally.queue_id).is_some() {
            let total = self.total(tally.queue_id);
            total.succeeded += tally.completed;
            total.failed += tally.failed;
            self.sightings.extend(tally.worker.clone().map(|worker| ((tally.queue_id, worker), tally.at)));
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
