//! Firing what is due, for the ticker and for `scheduler.tick`.
//!
//! A schedule's row is locked, its jobs are inserted and its next run is saved in one transaction.
//! That is why no crash and no concurrent tick can double or lose a fire.

use super::fire::{self, Fired, Mode};
use super::state::Transition;
use super::timing::Calendars;
use super::{save, save_locked};
use crate::pg::role::Role;
use crate::pg::{DAY, Failure, Result, Stored, Text, Time, Wait, transaction, warn};
use crate::queue::Batch;
use crate::store::*;
use crate::{access, check, error, sql_functions};

const LATEST_TICK: Time = Time::from_unix(84_006 * DAY);

#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Done,
    /// The time ran out with some of its fires still due.
    Partial,
    /// Another transaction holds the schedule, or something that it needs.
    Locked,
}

/// Fires schedules of one owner.
pub struct Firing {
    batch: Batch,
    now: Time,
    deadline: Time,
    calendars: Calendars,
    owner: Option<Role>,
    fired: Vec<Fired>,
}

impl Firing {
    pub fn new(now: Time, deadline: Time) -> Self {
        Self {
            batch: Batch::until(deadline),
            now,
            deadline,
            calendars: Calendars::default(),
            owner: None,
            fired: Vec::new(),
        }
    }

    fn fire_as(&mut self, mut schedule: Stored<Schedule>, mode: Mode) -> Result<Progress> {
        if !SCHEDULES.lock(&schedule, Wait::Skip).done() {
            return Ok(Progress::Locked);
        }
        let role = *self.owner.insert(self.owner.map_or_else(|| fire::owner(&schedule), Ok)?);
        let calendar = self.calendars.of(&schedule)?;
        let fire =
            |schedule: &mut _| fire::fire(&mut self.batch, schedule, (role, &calendar), self.now, mode);
        self.fired.extend(schedule.transition(Transition::Fire, fire)?);
        save_locked(&mut schedule);
        Ok(if schedule.next_run_at.is_some_and(|next| next <= self.now) {
            Progress::Partial
        } else {
            Progress::Done
        })
    }

    /// After an error, roll back and use `fire_or_break`.
    pub fn fire(&mut self, schedule: Stored<Schedule>) -> Result<Progress> {
        self.fire_as(schedule, Mode::Enqueue)
    }

    /// Fires in a subtransaction. A schedule that could never fire as it is becomes broken.
    pub fn fire_or_break(
        &mut self,
        mut schedule: Stored<Schedule>,
    ) -> std::result::Result<Progress, Failure> {
        let attempt = |mode| {
            transaction::attempt(|| {
                let mut alone = Self::new(self.now, self.deadline);
                alone.fire_as(schedule.clone(), mode).map(|progress| (progress, alone.close()))
            })
        };
        let outcome = match attempt(Mode::Enqueue) {
            Ok(Err(error)) if error.is_passing => attempt(Mode::Drop),
            outcome => outcome,
        };
        let reason = match outcome {
            Ok(Ok((progress, fired))) => {
                self.fired.extend(fired);
                return Ok(progress);
            }
            Ok(Err(error)) => Text::new(&error.message),
            Err(failure) if failure.is_bad_data() => failure.message(),
            Err(failure) if failure.is_lock_conflict() => return Ok(Progress::Locked),
            Err(failure) => return Err(failure),
        };
        schedule.transition(Transition::Break, |schedule| schedule.mark_broken(&reason));
        if !save(&mut schedule, Wait::Skip).done() {
            return Ok(Progress::Locked);
        }
        warn(&format!("schedule {} is broken: {}", schedule.name, reason.to_utf8()));
        Ok(Progress::Done)
    }

    pub fn close(self) -> Vec<Fired> {
        self.batch.close();
        self.fired
    }
}

fn fire_all(owner: i64, now: Time) -> Vec<Fired> {
    let due = || DUE.eq(owner).at_most(now).rows();
    let together = || {
        let mut firing = Firing::new(now, Time::MAX);
        due().try_for_each(|schedule| firing.fire(schedule).map(drop)).map(|()| firing.close())
    };
    if due().next().is_none() {
        return Vec::new();
    }
    if let Ok(Ok(fired)) = transaction::attempt(together) {
        return fired;
    }
    let mut firing = Firing::new(now, Time::MAX);
    for schedule in due() {
        let name = schedule.name.clone();
        if let Err(failure) = firing.fire_or_break(schedule) {
            warn(&format!("schedule {name} will be tried again: {}", failure.message().to_utf8()));
        }
    }
    firing.close()
}

sql_functions!(
    fn tick(at: Option<Time>) -> Result<Vec<Fired>> {
        check::time("at", at)?;
        if let Some(at) = at.filter(|at| *at >= LATEST_TICK) {
            return Err(error!(BadArgument, "at must be before the year 2200, not {at}"));
        }
        transaction::require_writable();
        let now = at.unwrap_or_else(Time::now);
        let owners = ROLE_BY_ID.all().rows().map(|known| known.id);
        let owners: Vec<_> = owners.filter(|id| access::acts_for(Role::current(), *id)).collect();
        let mut fired: Vec<_> = owners.into_iter().flat_map(|owner| fire_all(owner, now)).collect();
        fired.sort_by_key(|fired| (fired.scheduled_for, fired.job_id));
        Ok(fired)
    }
);
