//! Which jobs may have the executor that is kept for short ones.

use crate::hints::pool::{self, Source};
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

/// Whether the schedule's past shows it to be short. `None` if it has none.
pub fn verdict(job: &Job) -> Option<bool> {
    let total = TOTAL_BY_ID.get(job.schedule_id?).filter(|total| total.succeeded > 0)?;
    Some(total.duration / total.succeeded < SHORT_RUN)
}

/// Call when a schedule's run has succeeded.
pub fn note_success(started: Time) {
    let now = Time::now();
    pool::with(|pool| {
        if now - started < SHORT_RUN && pool.own_seat().is_some_and(|seat| seat.source == Source::Worker) {
            pool.short_run_at = Some(now);
        }
    });
}

/// Commands that differ only in their numbers tend to take as long.
fn shape(job: &Job) -> impl Iterator<Item = &u8> {
    job.command.iter().flat_map(|command| command.bytes()).filter(|byte| !byte.is_ascii_digit())
}

/// A schedule without a past could keep the executor for any time. It gets a chance only while no short one
/// is using the workers, if it fires often and is unlike those that are holding the other executors.
fn deserves_chance(job: &Job) -> bool {
    pool::with(|pool| pool.short_run_at).is_none_or(|at| (Time::now() - at).abs() > SHORT_GAP + SHORT_RUN)
        && job
            .schedule_id
            .and_then(|id| SCHEDULE_BY_ID.get(id))
            .is_some_and(|schedule| fires_often(&schedule))
        && !RUNNING.eq(job.queue_id).rows().any(|other| shape(&other).eq(shape(job)))
}

pub fn is_short(job: &Job) -> bool {
    verdict(job).unwrap_or_else(|| deserves_chance(job))
}
