//! Runs for fire times of the caller's choosing, beside the schedule's own.

use super::fire::{self, Fire, Work};
use super::{lock_own, no_such_schedule, save_locked};
use crate::calendar::Expression;
use crate::pg::{Result, Text, Time, check_interrupts};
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

/// A run has completed if a job of it has, and no other has ended worse than by being skipped.
fn has_completed_run(schedule: i64, time: Time) -> bool {
    let mut runs = HashMap::new();
    for job in DONE_BY_FIRE.eq(schedule).eq(time).rows().filter(|job| job.state != State::Skipped) {
        // A purged job is hidden for a while: it is no longer history.
        *runs.entry(job.run_id).or_insert(true) &=
            job.state == State::Completed && job.shelf != Some(Shelf::Hidden);
    }
    runs.into_values().any(|is_completed| is_completed)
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
        times.retain(|time| {
            let is_unfinished = JOB_BY_FIRE.eq(schedule.id).eq(*time).first().is_some();
            !is_unfinished && (again == Some(true) || !has_completed_run(schedule.id, *time))
        });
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
