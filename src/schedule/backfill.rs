//! Runs for fire times of the caller's choosing, beside the schedule's own.

use super::fire::{self, Fire, Work};
use super::{lock_own, no_such_schedule, save_locked};
use crate::calendar::Expression;
use crate::pg::{Index, Result, Stored, Text, Time, check_interrupts};
use crate::queue::Batch;
use crate::store::*;
use crate::{check, error, record, sql_functions};
use std::collections::{BTreeSet, HashMap};

const MOST_FIRES: usize = 10_000;

record! {
    struct Backfilled { scheduled_for: Time, job_id: i64 }
}

fn fire_times(schedule: &Schedule, first: Time, last: Time) -> Result<BTreeSet<Time>> {
    let calendar = schedule.calendar()?;
    if matches!(*calendar.expression, Expression::After(_) | Expression::Reboot) {
        let Schedule { name, expression, .. } = schedule;
        return Err(error!(BadArgument, "schedule {name} has no fire times to backfill: it is {expression}")
            .hint("Use scheduler.run_now."));
    }
    let times = calendar.fires_between(first.unix(), last.unix()).take(MOST_FIRES + 1);
    let times: BTreeSet<_> = times.map(Time::from_unix).collect();
    if times.len() > MOST_FIRES {
        return Err(error!(
            PastLimit,
            "there are more than {MOST_FIRES} fire times from first_time to last_time"
        )
        .hint("Backfill a shorter range at a time."));
    }
    Ok(times)
}

/// The schedule's jobs from the first of the times to the last.
fn jobs_among(
    index: &Index<Job>,
    schedule: i64,
    times: &BTreeSet<Time>,
) -> impl Iterator<Item = Stored<Job>> + use<> {
    let between = |(first, last): (&Time, &Time)| index.eq(schedule).at_least(*first).at_most(*last).rows();
    times.first().zip(times.last()).map(between).into_iter().flatten()
}

fn remove_unfinished(schedule: i64, times: &mut BTreeSet<Time>) {
    for time in jobs_among(&JOB_BY_FIRE, schedule, times).filter_map(|job| job.scheduled_for) {
        times.remove(&time);
    }
}

/// A run has completed if a job of it has, and no other has ended worse than by being skipped.
fn remove_completed(schedule: i64, times: &mut BTreeSet<Time>) {
    let mut runs = HashMap::new();
    for job in jobs_among(&DONE_BY_FIRE, schedule, times).filter(|job| job.state != State::Skipped) {
        if let Some(time) = job.scheduled_for.filter(|time| times.contains(time)) {
            // A purged job is hidden for a while: it is no longer history.
            let is_completed = job.state == State::Completed && job.shelf != Some(Shelf::Hidden);
            *runs.entry((time, job.run_id)).or_insert(true) &= is_completed;
        }
    }
    for ((time, _), _) in runs.into_iter().filter(|(_, is_completed)| *is_completed) {
        times.remove(&time);
    }
}

sql_functions!(
    fn backfill(
        name: Text,
        first_time: Time,
        last_time: Time,
        again: Option<bool>,
    ) -> Result<Vec<Backfilled>> {
        check::time("first_time", Some(first_time))?;
        check::time("last_time", Some(last_time))?;
        if last_time < first_time {
            return Err(error!(BadArgument, "last_time {last_time} is before first_time {first_time}"));
        }
        let mut schedule = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let mut times = fire_times(&schedule, first_time, last_time)?;
        remove_unfinished(schedule.id, &mut times);
        if again != Some(true) {
            remove_completed(schedule.id, &mut times);
        }
        let runs = Batch::run(|batch| {
            let work = Work::of(&schedule, fire::owner(&schedule)?, batch.now)?;
            let enqueue = |scheduled_for: Time| {
                check_interrupts();
                // They are due now. At their own times they would go ahead of all that is waiting.
                let fire = Fire::new(&schedule, scheduled_for, batch.now, Some(Trigger::Backfill));
                if fire.takes_turn {
                    batch.write_buffered();
                }
                Ok(Backfilled { scheduled_for, job_id: work.enqueue(batch, &mut schedule, &fire)? })
            };
            times.into_iter().map(enqueue).collect()
        })?;
        save_locked(&mut schedule);
        Ok(runs)
    }
);
