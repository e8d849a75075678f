//! Firing what is due, for the ticker and for `scheduler.tick`.
//!
//! A schedule's row is locked, its jobs are inserted and its next run is saved in one transaction.
//! That is why no crash and no concurrent tick can double or lose a fire.

use super::fire::{self, Fired, Mode};
use super::timing::Calendars;
use super::{save, save_locked};
use crate::pg::role::Role;
use crate::pg::{Change, Code, DAY, MILLISECOND, Result, Stored, Text, Time, Wait, transaction, warn};
use crate::queue::Batch;
use crate::store::*;
use crate::{access, check, error, sql_functions};

const BATCH: usize = 1_000;
/// After this long, a batch ends so that other owners' schedules get their turn.
const TURN: i64 = 50 * MILLISECOND;
const LATEST_TICK: Time = Time::from_unix(84_006 * DAY);

/// A place in one owner's part of the index of due schedules.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Place(pub Time, pub i64);

impl Place {
    fn of(schedule: &Schedule) -> Self {
        Self(schedule.next_run_at.unwrap_or(Time::MAX), schedule.id)
    }

    fn after(schedule: &Schedule) -> Self {
        Self(Self::of(schedule).0, schedule.id + 1)
    }
}

#[derive(Default)]
pub struct Progress {
    pub fired: Vec<Fired>,
    /// Where to go on, if this batch did not reach the end of what is due.
    pub resume: Option<Place>,
    /// The earliest fire that another transaction kept us from.
    pub postponed: Option<Time>,
}

impl Progress {
    fn postpone(&mut self, schedule: &Schedule) {
        let due = Place::of(schedule).0;
        self.postponed = Some(self.postponed.map_or(due, |other| other.min(due)));
    }
}

fn fire_together(
    schedules: impl Iterator<Item = Stored<Schedule>>,
    now: Time,
    mode: Mode,
) -> Result<Progress> {
    let (mut progress, mut calendars, mut owner) = (Progress::default(), Calendars::default(), None);
    Batch::run(|batch| {
        for (count, mut schedule) in schedules.enumerate() {
            if count == BATCH || (count > 0 && Time::now() - batch.now > TURN) {
                progress.resume = Some(Place::of(&schedule));
                break;
            }
            match SCHEDULES.lock(&schedule, Wait::Skip) {
                Change::Done => {}
                _ => {
                    progress.postpone(&schedule);
                    continue;
                }
            }
            let role = *owner.insert(owner.map_or_else(|| fire::owner(&schedule), Ok)?);
            let calendar = calendars.of(&schedule)?;
            progress.fired.extend(fire::fire(batch, &mut schedule, (role, &calendar), now, mode)?);
            save_locked(&mut schedule);
        }
        Ok(())
    })?;
    Ok(progress)
}

fn fire_alone(mut schedule: Stored<Schedule>, now: Time, progress: &mut Progress) {
    let attempt = |mode| transaction::attempt(|| fire_together(std::iter::once(schedule.clone()), now, mode));
    let outcome = match attempt(Mode::Enqueue) {
        Ok(Err(error)) if error.code == Code::PastLimit => attempt(Mode::Drop),
        outcome => outcome,
    };
    let reason = match outcome {
        Ok(Ok(alone)) => {
            progress.fired.extend(alone.fired);
            return alone.postponed.into_iter().for_each(|_| progress.postpone(&schedule));
        }
        Ok(Err(error)) => Text::new(&error.message),
        Err(failure) if failure.is_bad_data() => failure.message(),
        Err(failure) => {
            if !failure.is_lock_conflict() {
                warn(&format!(
                    "schedule {} will be tried again: {}",
                    schedule.name,
                    failure.message().to_utf8()
                ));
            }
            return progress.postpone(&schedule);
        }
    };
    warn(&format!("schedule {} is broken: {}", schedule.name, reason.to_utf8()));
    let before = schedule.row.clone();
    schedule.mark_broken(&reason);
    if !save(&mut schedule, Wait::Skip).done() {
        progress.postpone(&before);
    }
}

/// Fires one batch of an owner's schedules that are due at `now`.
pub fn fire_batch(owner: i64, from: Place, now: Time) -> Progress {
    let due = || {
        DUE.eq(owner).starting_at(from.0, from.1).rows().take_while(|schedule| Place::of(schedule).0 <= now)
    };
    if due().next().is_none() {
        return Progress::default();
    }
    if let Ok(Ok(progress)) = transaction::attempt(|| fire_together(due(), now, Mode::Enqueue)) {
        return progress;
    }
    // One of them failed. Each gets a subtransaction of its own, and few enough for the server to cache.
    let (mut progress, started) = (Progress::default(), Time::now());
    let schedules: Vec<_> = due().take(50).collect();
    for schedule in schedules {
        progress.resume = Some(Place::after(&schedule));
        fire_alone(schedule, now, &mut progress);
        if Time::now() - started > TURN {
            break;
        }
    }
    progress
}

sql_functions!(
    fn tick(at: Option<Time>) -> Result<Vec<Fired>> {
        check::time("at", at)?;
        if let Some(at) = at.filter(|at| *at >= LATEST_TICK) {
            return Err(error!(BadArgument, "at must be before the year 2200, not {at}"));
        }
        transaction::require_writable();
        let (now, mut fired) = (at.unwrap_or_else(Time::now), Vec::new());
        let owners: Vec<_> = ROLE_BY_ID
            .all()
            .rows()
            .map(|known| known.id)
            .filter(|id| access::acts_for(Role::current(), *id))
            .collect();
        for owner in owners {
            let mut from = Some(Place(Time::MIN, 0));
            while let Some(place) = from {
                let progress = fire_batch(owner, place, now);
                fired.extend(progress.fired);
                from = progress.resume;
            }
        }
        fired.sort_by_key(|fired| (fired.scheduled_for, fired.job_id));
        Ok(fired)
    }
);
