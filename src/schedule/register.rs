//! Creating and changing a schedule.

pub(super) use super::options::{MoreOptions, Options};
use super::options::{blank, history_of};
use super::pg_cron::mirror;
use super::state::{Next, Transition};
use super::timing::{self, ServerCalendar};
use super::{
    advice, events, fire, holidays, lock_own, no_such_schedule, pauses, preview, save_locked, tell_ticker,
};
use crate::calendar::Expression;
use crate::calendar::due::ON_TIME;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::role::Role;
use crate::pg::{Array, Found, Result, Stored, Text, Time};
use crate::queue::Batch;
use crate::store::*;
use crate::{access, check, error, sql_functions};

/// The pruner counts that many runs back after each new one.
const MOST_RUNS_KEPT: i32 = 10_000;

/// Checks everything that a fire will need, and creates its queues.
fn validate(schedule: &Schedule) -> Result<fire::Work> {
    check::duration("grace", schedule.grace)?;
    check::span("jitter", schedule.jitter)?;
    check::duration("expect_success_every", schedule.expect_success_every)?;
    check::time("starts_at", schedule.starts_at)?;
    check::time("ends_at", schedule.ends_at)?;
    check::at_least("max_runs", schedule.max_runs, 1)?;
    check::at_least("keep_runs", schedule.keep_runs, 0)?;
    check::count("keep_runs", schedule.keep_runs.unwrap_or(1).max(1), MOST_RUNS_KEPT)?;
    check::note("description", &schedule.description)?;
    check::optional_name("database", &schedule.database)?;
    if schedule.database.is_some() && schedule.command.is_none() {
        return Err(error!(BadArgument, "database needs a command to run there"));
    }
    if let (Some(start), Some(end)) = (schedule.starts_at, schedule.ends_at)
        && end < start
    {
        return Err(error!(BadArgument, "ends_at {end} is before starts_at {start}"));
    }
    match (&schedule.queue, &schedule.command, &schedule.flow) {
        (None, None, None) => {
            Err(error!(BadArgument, "queue must not be NULL unless command or flow is given"))
        }
        (_, Some(_), Some(_)) => Err(error!(BadArgument, "command and flow cannot both be given")
            .hint("Give a step of the flow the command.")),
        _ => Batch::run(|batch| {
            let work = fire::Work::of(schedule, fire::owner(schedule)?, batch.now)?;
            work.open_queues(batch).map(|()| work)
        }),
    }
}

fn has_same_timing(old: &Schedule, new: &Schedule, calendar: &ServerCalendar) -> bool {
    old.starts_at == new.starts_at
        && old.calendar().is_ok_and(|old| {
            old.expression.is_like(&calendar.expression)
                && old.exclusion.is_like(&calendar.exclusion)
                && old.zone.name() == calendar.zone.name()
        })
}

fn start_afresh(schedule: &mut Schedule, calendar: ServerCalendar, is_new: bool, now: Time) -> Result<()> {
    (schedule.anchor, schedule.fires) = (schedule.starts_at.unwrap_or(now), 0);
    let calendar = ServerCalendar { anchor: schedule.anchor.unix(), ..calendar };
    // `starts_at => now()` is a moment ago by the time that we get it.
    let is_recent =
        |start: &Time| *start >= Time::transaction_start() - ON_TIME && Some(*start) > schedule.last_run_at;
    schedule.plan(&calendar, schedule.starts_at.filter(is_recent).map_or(now, |start| now.min(start - 1)));
    if schedule.finished {
        preview::require_some_fire(&schedule.expression, &calendar)?;
        let cause = match (&*calendar.expression, schedule.ends_at) {
            (_, Some(end)) => format!("it has no time between now and ends_at {end}"),
            (Expression::At(_), _) => "its time has passed or is excluded".into(),
            (Expression::Rules(_), _) => "its last time has passed".into(),
            _ => "its dates have passed".into(),
        };
        return Err(error!(BadArgument, "schedule {} never fires: {cause}", schedule.expression)
            .hint("Preview it with scheduler.next_runs."));
    }
    if is_new && schedule.run_immediately {
        schedule.expect(Next::At(now), now);
    }
    Ok(())
}

/// Completes `new`, which is `old` with other options, or a schedule that did not exist.
fn complete(old: Option<&Schedule>, new: &mut Schedule) -> Result<()> {
    let (now, calendar) = (Time::now(), new.calendar()?);
    let work = validate(new)?;
    if (new.command.is_some() || new.flow.is_some()) && !Role::current().may_become(fire::owner(new)?) {
        return Err(error!(
            NotAllowed,
            "permission denied: the commands of schedule {} run as a role that you cannot SET ROLE to",
            new.name
        ));
    }
    advice::warn_of_conflicts(new, &calendar, &work, now);
    if old.is_some_and(|old| new.runs_kept() < old.runs_kept()) {
        pending::mark(Duty::Unpin, new.id, Mark::whole_lane());
    }
    (new.timezone, new.broken) = (Text::new(&calendar.zone.name()), None);
    let Some(old) = old.filter(|old| has_same_timing(old, new, &calendar)) else {
        return start_afresh(new, calendar, old.is_none(), now);
    };
    let has_new_bounds = (old.ends_at, old.max_runs) != (new.ends_at, new.max_runs);
    match old.next_run_at {
        Some(next) => new.expect(Next::At(next), old.planned_at),
        None if has_new_bounds || old.broken.is_some() => new.plan(&calendar, now),
        None => {}
    }
    if old.calendar != new.calendar {
        new.plan_around_holidays(&calendar, now);
    }
    Ok(())
}

/// Returns the next run.
fn replace(stored: &mut Stored<Schedule>, new: Schedule) -> Option<Time> {
    let old = std::mem::replace(&mut *stored.row, new);
    save_locked(stored);
    mirror::show(if old.command.is_some() { &old } else { stored });
    events::redefined(&old, stored);
    stored.next_run_at
}

pub(super) fn register(
    owner: Role,
    name: &Text,
    expression: &Text,
    options: &Options,
    more: &MoreOptions,
) -> Result<Option<Time>> {
    holidays::hold(&more.calendar)?;
    let build = |old: Option<&Schedule>, mut new: Schedule| {
        new.expression = expression.clone();
        options.apply(more, &mut new, &None)?;
        new.transition(Transition::Define, |new| complete(old, new)).map(|()| new)
    };
    loop {
        if let Some(mut stored) = lock_own(name)? {
            let new = build(Some(&stored), history_of(&stored))?;
            return Ok(replace(&mut stored, new));
        }
        let owner = access::owner_id(owner)?;
        let new = build(
            None,
            Schedule { held: pauses::is_all_paused(owner), ..blank(IDS.next(), owner, name, Time::now()) },
        )?;
        if let Found::Absent(_gate) = SCHEDULE_BY_NAME.named(name).find_or_reserve() {
            tell_ticker(&new);
            let new = SCHEDULES.insert(new);
            if new.held != pauses::is_all_paused(owner) {
                pauses::check_later(owner);
            }
            mirror::show(&new);
            events::changed("registered", &new);
            return Ok(new.next_run_at);
        }
    }
}

sql_functions!(
    fn register(name: Text, schedule: Text, options: Options, more: MoreOptions) -> Result<Option<Time>> {
        register(Role::current(), &name, &schedule, &options, &more)
    }

    fn alter_schedule(
        name: Text,
        schedule: Option<Text>,
        options: Options,
        reset: Option<Array<Text>>,
        more: MoreOptions,
    ) -> Result<Option<Time>> {
        holidays::hold(&more.calendar)?;
        let mut stored = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let mut new = Schedule::clone(&stored);
        // The zone came with the old expression, and goes with it.
        if schedule.is_some() && timing::names_zone(&new.expression) {
            new.timezone = Text::new("UTC");
        }
        new.expression = schedule.unwrap_or(new.expression);
        options.apply(&more, &mut new, &reset)?;
        new.transition(Transition::Define, |new| complete(Some(&stored), new))?;
        Ok(replace(&mut stored, new))
    }
);
