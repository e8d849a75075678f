//! Schedules: what they are, when they are due, and the jobs that they enqueue.

mod advice;
mod backfill;
mod control;
mod events;
mod fire;
mod holidays;
mod options;
pub mod pauses;
pub mod pg_cron;
mod preview;
mod register;
pub mod runs;
pub mod state;
pub mod tick;
pub mod timing;

use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{Change, Error, Result, Stored, Text, Wait};
use crate::store::*;
use crate::{access, check, error};

fn no_such_schedule(name: &Text) -> Error {
    error!(NotFound, "schedule {name} does not exist")
}

/// The schedule of that name, if there is one. It is an error if the caller does not own it.
fn find_own(name: &Text) -> Result<Option<Stored<Schedule>>> {
    check::name("name", name)?;
    let found = SCHEDULE_BY_NAME.named(name).only();
    found
        .map(|schedule| access::require_owner("schedule", name, schedule.owner).map(|()| schedule))
        .transpose()
}

/// Holds the newest version of the caller's schedule until the transaction ends.
fn lock_own(name: &Text) -> Result<Option<Stored<Schedule>>> {
    loop {
        match find_own(name)? {
            Some(schedule) if !SCHEDULES.lock(&schedule, Wait::Block).done() => {}
            found => return Ok(found),
        }
    }
}

fn tell_ticker(schedule: &Schedule) {
    if let Some(next) = schedule.next_run_at {
        pending::mark(Duty::Fire, schedule.owner, Mark::at(next));
    }
}

pub fn save(schedule: &mut Stored<Schedule>, wait: Wait) -> Change {
    tell_ticker(schedule);
    SCHEDULES.update(schedule, wait)
}

fn save_locked(schedule: &mut Stored<Schedule>) {
    assert!(save(schedule, Wait::Block).done(), "a locked schedule changed");
}
