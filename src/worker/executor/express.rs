//! Which jobs may have the executor that is kept for short ones.

use crate::pg::{SECOND, Time};
use crate::schedule::timing::Calendars;
use crate::store::*;

const SHORT_RUN: i64 = SECOND;
const SHORT_GAP: i64 = 10 * SECOND;

fn fires_often(schedule: &Schedule) -> bool {
    Calendars::default().of(schedule).is_ok_and(|calendar| {
        let mut fires = calendar.fires(Time::now().unix());
        fires.next().zip(fires.next()).is_some_and(|(first, second)| second - first <= SHORT_GAP)
    })
}

/// It goes by the schedule's past. One without a past gets a chance if it fires often, unless its command is
/// among those that are holding the other executors.
pub fn is_short(job: &Job) -> bool {
    let Some(schedule) = job.schedule_id else { return false };
    match TOTAL_BY_ID.get(schedule).filter(|total| total.succeeded > 0) {
        Some(total) => total.duration / total.succeeded < SHORT_RUN,
        None => {
            SCHEDULE_BY_ID.get(schedule).is_some_and(|schedule| fires_often(&schedule))
                && !RUNNING.eq(job.queue_id).rows().any(|other| other.command == job.command)
        }
    }
}
