//! Warnings about options that defeat each other. They are no errors, because 0.1.0 accepted them.

use super::fire::Work;
use super::timing::ServerCalendar;
use crate::calendar::due::ON_TIME;
use crate::pg::{Interval, Time, warn};
use crate::store::*;

/// The longest time between two of the next few fires.
fn longest_gap(calendar: &ServerCalendar, now: Time) -> Option<i64> {
    let fires: Vec<_> = calendar.fires(now.unix()).take(8).collect();
    let after_run = calendar.following(now.unix()).map(|fire| fire - now.unix());
    fires.windows(2).map(|pair| pair[1] - pair[0]).max().or(after_run)
}

pub(super) fn warn_of_conflicts(schedule: &Schedule, calendar: &ServerCalendar, work: &Work, now: Time) {
    let say = |problem: &str| warn(&format!("schedule {} {problem}", schedule.name));
    let overlap = schedule.overlap();
    let drops_runs = matches!(overlap, Overlap::Skip | Overlap::Replace);
    if schedule.catch_up == CatchUp::All && drops_runs {
        say(&format!(
            "will run only one of the fires that catch_up 'all' finds, because overlap is '{}'",
            overlap.word()
        ));
    }
    if schedule.catch_up == CatchUp::None && schedule.grace.is_some_and(|grace| grace.length() > ON_TIME) {
        say("has no use for its grace, because catch_up is 'none'");
    }
    let jitter = schedule.jitter.filter(|_| drops_runs).map(Interval::length);
    let expected = schedule.expect_success_every.map(Interval::length);
    if let Some(gap) = jitter.or(expected).and_then(|_| longest_gap(calendar, now)) {
        if jitter.is_some_and(|jitter| jitter > gap) && calendar.following(now.unix()).is_none() {
            say(&format!(
                "will lose runs to overlap '{}', because its jitter is longer than the time between fires",
                overlap.word()
            ));
        }
        if expected.is_some_and(|expected| expected < gap) {
            say(
                "will be reported as overdue, because expect_success_every is less than the time between fires",
            );
        }
    }
    for (queue, jobs) in work.limited_queues() {
        if queue.max_pending.is_some_and(|limit| jobs as i64 > limit) {
            say(&format!(
                "will miss every fire, because its flow has more steps in queue {} than max_pending",
                queue.name
            ));
        }
    }
}
