//! What a queue's stream is told about the schedules that feed it.

use super::fire::{self, Work};
use crate::access::{self, Right};
use crate::pg::{Array, JsonObject, Text, Time};
use crate::queue::LiveQueue;
use crate::store::*;

pub(super) fn emit(
    queue: &LiveQueue,
    event: &str,
    schedule: &Schedule,
    details: impl FnOnce(JsonObject) -> JsonObject,
) {
    queue.emit(
        event,
        || schedule.name.clone(),
        |object| details(object.text("schedule", Some(&schedule.name))),
    );
}

/// Tells the queue only if it asks for that, and the schedule may still feed it.
fn offer(queue: &Text, event: &str, schedule: &Schedule, details: impl FnOnce(JsonObject) -> JsonObject) {
    if let Ok(Some(queue)) = LiveQueue::find(queue)
        && queue.schedule_events == Some(true)
        && access::role_of(schedule.owner).is_some_and(|owner| access::has(owner, Right::Enqueue, &**queue))
    {
        emit(&queue, event, schedule, details);
    }
}

fn first_queue(schedule: &Schedule) -> Option<Text> {
    match (&schedule.flow, &schedule.queue) {
        (None, Some(queue)) => Some(queue.clone()),
        _ => Some(Work::of(schedule, fire::owner(schedule).ok()?, Time::now()).ok()?.first_queue().clone()),
    }
}

pub(super) fn changed(event: &str, schedule: &Schedule) {
    if let Some(queue) = first_queue(schedule) {
        offer(&queue, event, schedule, |object| object);
    }
}

pub(super) fn skipped(schedule: &Schedule, queue: &Text) {
    offer(queue, "skipped", schedule, |object| object);
}

/// An application registers its schedules at each start, which is no news.
pub(super) fn redefined(old: &Schedule, new: &Schedule) {
    macro_rules! differs {
        ($($option:ident),+) => { $(old.$option != new.$option)||+ };
    }
    let tags = |schedule: &Schedule| schedule.tags.as_ref().map(Array::elements);
    let differs_in_timing = differs!(
        expression, timezone, exclude, calendar, starts_at, ends_at, max_runs, catch_up, grace, overlap,
        jitter
    );
    let differs_in_jobs = differs!(
        queue,
        payload,
        priority,
        max_attempts,
        timeout,
        expires_in,
        metadata,
        command,
        flow,
        database
    );
    let differs_otherwise =
        differs!(run_immediately, expect_success_every, description, keep_runs, group_key, cost);
    if differs_in_timing || differs_in_jobs || differs_otherwise || tags(old) != tags(new) {
        changed("altered", new);
        if let Some(left) = first_queue(old).filter(|left| Some(left) != first_queue(new).as_ref()) {
            offer(&left, "altered", new, |object| object);
        }
    }
}
