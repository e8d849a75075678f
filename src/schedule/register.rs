//! Creating and changing a schedule.

use super::pg_cron::mirror;
use super::state::{Next, Transition};
use super::timing::ServerCalendar;
use super::{advice, fire, lock_own, no_such_schedule, pauses, preview, save_locked, tell_ticker};
use crate::calendar::Expression;
use crate::calendar::due::ON_TIME;
use crate::pg::role::Role;
use crate::pg::{Array, Found, Interval, Json, Result, Text, Time};
use crate::queue::Batch;
use crate::store::*;
use crate::{access, apply_changes, arguments, check, error, sql_functions};

arguments! {
    #[derive(Default)]
    pub(super) struct Options {
        queue: Option<Text>,
        payload: Option<Json>,
        timezone: Option<Text>,
        priority: Option<i32>,
        max_attempts: Option<i32>,
        timeout: Option<Interval>,
        expires_in: Option<Interval>,
        catch_up: Option<Text>,
        grace: Option<Interval>,
        overlap: Option<Text>,
        jitter: Option<Interval>,
        starts_at: Option<Time>,
        ends_at: Option<Time>,
        max_runs: Option<i64>,
        exclude: Option<Text>,
        run_immediately: Option<bool>,
        expect_success_every: Option<Interval>,
        description: Option<Text>,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
        command: Option<Text>,
        flow: Option<Json>,
    }
}

arguments! {
    /// The options that come after `reset` in `alter_schedule`.
    #[derive(Default)]
    pub(super) struct MoreOptions {
        database: Option<Text>,
    }
}

fn blank(id: i64, owner: i64, name: &Text, now: Time) -> Schedule {
    Schedule {
        id,
        owner,
        name: name.clone(),
        anchor: now,
        planned_at: now,
        created_at: now,
        runs: 0,
        fires: 0,
        missed: 0,
        skipped: 0,
        paused: false,
        held: false,
        finished: false,
        broken: None,
        next_run_at: None,
        last_run_at: None,
        expression: Text::new(""),
        timezone: Text::new("UTC"),
        payload: Json::empty_object(),
        priority: 0,
        catch_up: CatchUp::Latest,
        run_immediately: false,
        queue: None,
        overlap: None,
        max_attempts: None,
        timeout: None,
        expires_in: None,
        grace: None,
        jitter: None,
        starts_at: None,
        ends_at: None,
        max_runs: None,
        exclude: None,
        expect_success_every: None,
        description: None,
        tags: None,
        metadata: None,
        command: None,
        flow: None,
        database: None,
    }
}

impl Options {
    fn apply(&self, more: &MoreOptions, schedule: &mut Schedule, reset: &Option<Array<Text>>) -> Result<()> {
        let (given, defaults) = (self, blank(0, 0, &schedule.name, Time::MIN));
        let mut changes = check::Changes::new(reset)?;
        apply_changes!(changes, schedule, given, defaults: queue, payload, timezone, priority, max_attempts, timeout,
            expires_in, grace, jitter, starts_at, ends_at, max_runs, exclude, run_immediately, expect_success_every,
            description, tags, metadata, command, flow);
        apply_changes!(changes, schedule, more, defaults: database);
        changes.apply(
            "catch_up",
            &mut schedule.catch_up,
            check::choice::<CatchUp>("catch_up", &self.catch_up)?,
            defaults.catch_up,
        )?;
        changes.apply(
            "overlap",
            &mut schedule.overlap,
            check::choice::<Overlap>("overlap", &self.overlap)?,
            None,
        )?;
        changes.finish()
    }
}

/// Checks everything that a fire will need, and creates its queues.
fn validate(schedule: &Schedule) -> Result<fire::Work> {
    check::duration("grace", schedule.grace)?;
    check::span("jitter", schedule.jitter)?;
    check::duration("expect_success_every", schedule.expect_success_every)?;
    check::time("starts_at", schedule.starts_at)?;
    check::time("ends_at", schedule.ends_at)?;
    check::at_least("max_runs", schedule.max_runs, 1)?;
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
            _ => "its years have passed".into(),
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
    Ok(())
}

/// The schedule with what `register` does not replace, and every option at its default.
fn history_of(old: &Schedule) -> Schedule {
    let Schedule {
        anchor,
        planned_at,
        runs,
        fires,
        missed,
        skipped,
        paused,
        held,
        finished,
        next_run_at,
        last_run_at,
        ..
    } = *old;
    let blank = blank(old.id, old.owner, &old.name, old.created_at);
    Schedule {
        anchor,
        planned_at,
        runs,
        fires,
        missed,
        skipped,
        paused,
        held,
        finished,
        next_run_at,
        last_run_at,
        ..blank
    }
}

pub(super) fn register(
    owner: Role,
    name: &Text,
    expression: &Text,
    options: &Options,
    more: &MoreOptions,
) -> Result<Option<Time>> {
    let build = |old: Option<&Schedule>, mut new: Schedule| {
        new.expression = expression.clone();
        options.apply(more, &mut new, &None)?;
        new.transition(Transition::Define, |new| complete(old, new)).map(|()| new)
    };
    loop {
        if let Some(mut stored) = lock_own(name)? {
            *stored.row = build(Some(&stored), history_of(&stored))?;
            save_locked(&mut stored);
            mirror::show(stored.id);
            return Ok(stored.next_run_at);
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
            mirror::show(new.id);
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
        let mut stored = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let old = stored.row.clone();
        stored.expression = schedule.unwrap_or_else(|| old.expression.clone());
        options.apply(&more, &mut stored, &reset)?;
        stored.transition(Transition::Define, |new| complete(Some(&old), new))?;
        save_locked(&mut stored);
        mirror::show(stored.id);
        Ok(stored.next_run_at)
    }
);
