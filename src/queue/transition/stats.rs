//! What an attempt adds to `queue_stats`.

use crate::hints::duties::Duty;
use crate::hints::pending;
use crate::hints::stats::{self, Count, Measure};
use crate::pg::Time;
use crate::queue::LiveQueue;
use crate::store::*;

/// Since when a ready job has waited for a consumer.
pub fn due_since(job: &Job) -> Time {
    job.run_at.max(job.created_at).max(job.ready_at.unwrap_or(Time::MIN))
}

pub(super) fn note_start(queue: &LiveQueue, job: &Job, due_since: Time) {
    let waited = job.started_at.map_or(0, |start| start - due_since);
    stats::note(queue.line(CONSUMERS), |figures| figures.observe(Measure::Wait, waited));
}

/// `state` is `Completed`, `Dead`, or any other for a failure that makes no dead letter.
pub(super) fn note_end(queue: &LiveQueue, job: &Job, state: State, now: Time) {
    stats::note(queue.line(CONSUMERS), |figures| {
        figures.count_one(if state == State::Completed { Count::Completed } else { Count::Failed });
        if state == State::Dead {
            figures.count_one(Count::Dead);
        }
        if let Some(start) = job.started_at {
            figures.observe(Measure::Run, now - start);
        }
    });
}

/// Ends a call. It writes only when more queues are active than shared memory has seats for.
pub fn spill() {
    for (queue_id, figures) in stats::take_unseated() {
        SPILLS.insert(Spill { queue_id, id: IDS.next(), at: Time::now(), figures: figures.stored() });
        pending::mark(Duty::Stats, queue_id, stats::mark());
    }
}
