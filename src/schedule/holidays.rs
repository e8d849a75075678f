//! Calendars: named lists of the dates on which schedules do not fire.
//!
//! A change holds each schedule that has the calendar, and so is ordered with all else that plans it. One
//! that is only being given the calendar cannot be seen yet, so a lock on the name orders those two.

use super::save_locked;
use super::state::Transition;
use super::timing::Calendars;
use crate::pg::lock::{Mode, Subject};
use crate::pg::role::Role;
use crate::pg::{Array, DAY, Found, Result, Stored, Text, Time, Wait};
use crate::store::*;
use crate::{access, check, error, sql_functions};

const MOST_DATES: usize = 10_000;
/// Names share this many locks, so that no transaction can fill the server's lock table.
const LOCKS: u64 = 1_024;

fn lock(name: &Text, mode: Mode) {
    Subject::Calendar(name.digest() % LOCKS).lock(mode);
}

pub(super) fn existing(name: &Text) -> Result<Holidays> {
    check::name("calendar", name)?;
    let missing = || {
        error!(NotFound, "calendar {name} does not exist")
            .hint("Create it with scheduler.configure_calendar.")
    };
    HOLIDAYS_BY_NAME.named(name).only().map(|holidays| *holidays.row).ok_or_else(missing)
}

/// A superuser's calendar is for everyone. The view `calendars` applies the same rule.
pub(super) fn usable(name: &Text) -> Result<Holidays> {
    let holidays = existing(name)?;
    if !access::role_of(holidays.owner).is_some_and(Role::is_superuser) {
        access::require_owner("calendar", name, holidays.owner)?;
    }
    Ok(holidays)
}

/// Keeps a calendar as it is until the transaction ends. Call it before locking the schedule.
pub(super) fn hold(name: &Option<Text>) -> Result<()> {
    let Some(name) = name else { return Ok(()) };
    usable(name)?;
    lock(name, Mode::Use);
    usable(name).map(drop)
}

/// Takes the lock on the name, unless the calendar is another role's, and then finds it.
fn lock_own(name: &Text) -> Result<Found<Holidays>> {
    check::name("name", name)?;
    let require_own = |holidays: &Holidays| access::require_owner("calendar", name, holidays.owner);
    HOLIDAYS_BY_NAME.named(name).only().map_or(Ok(()), |holidays| require_own(&holidays))?;
    lock(name, Mode::Exclusive);
    loop {
        match HOLIDAYS_BY_NAME.named(name).find_or_reserve() {
            Found::Row(holidays) if !HOLIDAYS.lock(&holidays, Wait::Block).done() => {}
            Found::Row(holidays) => return require_own(&holidays).map(|()| Found::Row(holidays)),
            absent => return Ok(absent),
        }
    }
}

/// The schedules that have the calendar, each held as it is handed out.
fn schedules_with(name: &Text) -> impl Iterator<Item = Stored<Schedule>> {
    let has_it = |schedule: &Stored<Schedule>| schedule.calendar.as_ref() == Some(name);
    let ids: Vec<_> = SCHEDULE_BY_ID.all().rows().filter(has_it).map(|schedule| schedule.id).collect();
    ids.into_iter().filter_map(move |id| {
        loop {
            let schedule = SCHEDULE_BY_ID.get(id).filter(has_it)?;
            if SCHEDULES.lock(&schedule, Wait::Block).done() {
                return Some(schedule);
            }
        }
    })
}

fn replan_all_with(name: &Text) {
    let mut calendars = Calendars::default();
    for mut schedule in schedules_with(name).filter(|schedule| schedule.broken.is_none()) {
        // One whose zone has gone breaks at its next fire.
        if let Ok(calendar) = calendars.of(&schedule) {
            schedule.transition(Transition::Toggle, |schedule| {
                schedule.plan_around_holidays(&calendar, Time::now())
            });
            save_locked(&mut schedule);
        }
    }
}

fn checked(dates: &Array<Date>) -> Result<Vec<Date>> {
    let mut dates = check::elements("dates", dates, MOST_DATES)?;
    let is_valid = |date: &Date| {
        check::time("dates", Some(Time::from_unix(date.days_since_1970().saturating_mul(DAY)))).is_ok()
    };
    if let Some(place) = dates.iter().position(|date| !is_valid(date)) {
        return Err(error!(
            BadArgument,
            "dates must be in the years 1 to 9999, but element {} is not",
            place + 1
        ));
    }
    dates.sort_unstable();
    dates.dedup();
    Ok(dates)
}

sql_functions!(
    fn configure_calendar(name: Text, dates: Array<Date>) -> Result<()> {
        let (dates, owner) = (checked(&dates)?, access::owner_id(Role::current())?);
        match lock_own(&name)? {
            Found::Absent(_gate) => {
                HOLIDAYS.insert(Holidays { version: IDS.next(), owner, name, dates: Array::new(&dates) });
            }
            Found::Row(old) if old.dates.elements().iter().flatten().eq(&dates) => {}
            Found::Row(mut holidays) => {
                (holidays.version, holidays.dates) = (IDS.next(), Array::new(&dates));
                assert!(HOLIDAYS.update(&mut holidays, Wait::Block).done(), "a locked calendar changed");
                replan_all_with(&name);
            }
        }
        Ok(())
    }

    fn drop_calendar(name: Text) -> Result<bool> {
        let Found::Row(holidays) = lock_own(&name)? else { return Ok(false) };
        if let Some(schedule) = schedules_with(&name).next() {
            return Err(error!(WrongState, "calendar {name} is used by schedule {}", schedule.name)
                .hint("Take it off with scheduler.alter_schedule(name, reset => '{calendar}')."));
        }
        Ok(HOLIDAYS.delete(&holidays, Wait::Block).done())
    }
);
