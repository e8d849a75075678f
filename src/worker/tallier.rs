//! Folds the tallies that consumers leave into the totals of queues, schedules and workers.

use super::BATCH;
use crate::hints::databases::Mark;
use crate::pg::{MILLISECOND, Text, Time, Wait};
use crate::queue::Batch;
use crate::schedule::runs;
use crate::schedule::timing::Calendars;
use crate::store::*;
use std::collections::HashMap;

const RETRY_AFTER: i64 = 200 * MILLISECOND;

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
    match SIGHTING_BY_QUEUE.eq(queue_id).named(&worker).first() {
        None => drop(SIGHTINGS.insert(Sighting { queue_id, last_seen_at, worker })),
        Some(mut sighting) => {
            sighting.last_seen_at = last_seen_at;
            let _ = SIGHTINGS.update(&mut sighting, Wait::Skip);
        }
    }
}

pub fn run(mark: Mark) -> Mark {
    let (mut batch, mut calendars, mut next, mut folded) =
        (Batch::new(), Calendars::default(), Mark::NONE, 0);
    let (mut totals, mut sightings) = (HashMap::<i64, Total>::new(), HashMap::new());
    for tally in TALLY_BY_ID.all().at_least(mark.from).rows() {
        if folded == BATCH {
            next = next.and(Mark::now_from(tally.id));
            break;
        }
        let Ok(run) = runs::account(&mut batch, &mut calendars, &tally) else {
            next = next.and(Mark { due: batch.now + RETRY_AFTER, from: tally.id });
            continue;
        };
        assert!(TALLIES.delete(&tally, Wait::Block).done(), "another process folded a tally");
        folded += 1;
        if let (Some(id), Some(run)) = (tally.schedule_id, run) {
            let total = totals.entry(id).or_insert_with(|| Total { id, ..Total::default() });
            if run.state == State::Completed {
                total.succeeded += 1;
                total.duration = total.duration.saturating_add(run.duration);
                total.last_success_at = total.last_success_at.max(Some(run.finished_at));
            } else if run.state == State::Dead {
                total.failed += 1;
                total.last_error = run.error;
            }
        }
        if batch.queue(tally.queue_id).is_some() {
            let total = totals
                .entry(tally.queue_id)
                .or_insert_with(|| Total { id: tally.queue_id, ..Total::default() });
            total.succeeded += tally.completed;
            total.failed += tally.failed;
            sightings.extend(tally.worker.clone().map(|worker| ((tally.queue_id, worker), tally.at)));
        }
    }
    totals.into_values().for_each(add_to_total);
    sightings.into_iter().for_each(|((queue, worker), at)| note_sighting(queue, worker, at));
    batch.close();
    next
}
