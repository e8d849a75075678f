//! A schedule's options, and their defaults.

use crate::pg::{Array, Interval, Json, Result, Text, Time};
use crate::store::*;
use crate::{apply_changes, arguments, check};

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
        calendar: Option<Text>,
        keep_runs: Option<i32>,
        group_key: Option<Text>,
        cost: Option<i32>,
    }
}

pub(super) fn blank(id: i64, owner: i64, name: &Text, now: Time) -> Schedule {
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
        calendar: None,
        keep_runs: None,
        group_key: None,
        cost: None,
    }
}

impl Options {
    pub fn apply(
        &self,
        more: &MoreOptions,
        schedule: &mut Schedule,
        reset: &Option<Array<Text>>,
    ) -> Result<()> {
        let (given, defaults) = (self, blank(0, 0, &schedule.name, Time::MIN));
        let mut changes = check::Changes::new(reset)?;
        apply_changes!(changes, schedule, given, defaults: queue, payload, timezone, priority, max_attempts, timeout,
            expires_in, grace, jitter, starts_at, ends_at, max_runs, exclude, run_immediately, expect_success_every,
            description, tags, metadata, command, flow);
        apply_changes!(changes, schedule, more, defaults: database, calendar, keep_runs, group_key, cost);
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

/// The schedule with what `register` does not replace, and every option at its default.
pub(super) fn history_of(old: &Schedule) -> Schedule {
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
