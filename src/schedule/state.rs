//! A schedule's state machine.

use super::timing::{self, Calendars, ServerCalendar};
use crate::calendar::Expression;
use crate::check;
use crate::pg::{Text, Time};
use crate::store::*;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// It fires at `next_run_at`.
    Planned,
    /// An `@after` schedule with an unfinished job.
    AwaitsRun,
    /// An `@reboot` schedule.
    AwaitsRestart,
    /// By `pause` or by `pause_all`.
    Paused,
    Finished,
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transition {
    /// `register` or `alter_schedule`.
    Define,
    /// A pause begins or ends, a new owner mends it, or its holidays change.
    Toggle,
    Fire,
    RunsEnd,
    Restart,
    CorrectClock,
    Break,
}

use Phase::*;
const ACTIVE: &[Phase] = &[Planned, AwaitsRun, AwaitsRestart];
const ANY: &[Phase] = &[Planned, AwaitsRun, AwaitsRestart, Paused, Finished, Broken];

impl Transition {
    #[rustfmt::skip]
    const fn rule(self) -> (&'static [Phase], &'static [Phase]) {
        match self {
            Self::Define       => (ANY,              &[Planned, AwaitsRun, AwaitsRestart, Paused, Finished]),
            Self::Toggle       => (ANY,              ANY),
            Self::Fire         => (&[Planned],       &[Planned, AwaitsRun, AwaitsRestart, Finished]),
            Self::RunsEnd      => (&[AwaitsRun],     &[Planned, AwaitsRun, Finished, Broken]),
            Self::Restart      => (&[AwaitsRestart], &[Planned, Finished]),
            Self::CorrectClock => (ANY,              ANY),
            Self::Break        => (ACTIVE,           &[Broken]),
        }
    }
}

/// What a schedule's timing says comes next.
#[derive(Clone, Copy)]
pub enum Next {
    At(Time),
    /// The end of its runs, or a start of the server.
    AfterEvent,
    Nothing,
}

impl From<Option<i64>> for Next {
    fn from(fire: Option<i64>) -> Self {
        fire.map_or(Self::Nothing, |fire| Self::At(Time::from_unix(fire)))
    }
}

pub(super) fn is_reboot(expression: &Text) -> bool {
    timing::expression(expression).is_ok_and(|expression| matches!(*expression, Expression::Reboot))
}

impl Schedule {
    pub fn phase(&self) -> Phase {
        match self.next_run_at {
            _ if self.broken.is_some() => Broken,
            _ if self.finished => Finished,
            _ if self.paused || self.held => Paused,
            Some(_) => Planned,
            None if is_reboot(&self.expression) => AwaitsRestart,
            None => AwaitsRun,
        }
    }

    pub fn is_active(&self) -> bool {
        !(self.paused || self.held || self.finished || self.broken.is_some())
    }

    /// Applies `edit`, and fails the transaction rather than go where the table above does not allow.
    pub fn transition<T>(&mut self, transition: Transition, edit: impl FnOnce(&mut Self) -> T) -> T {
        let (from, result, (sources, targets)) = (self.phase(), edit(self), transition.rule());
        let to = self.phase();
        let is_allowed = from == to || (sources.contains(&from) && targets.contains(&to));
        assert!(is_allowed, "{transition:?} cannot take a schedule from {from:?} to {to:?}");
        result
    }

    pub(super) fn runs_left(&self) -> i64 {
        self.max_runs.map_or(i64::MAX, |most| (most - self.fires).max(0))
    }

    /// Buffered jobs are not seen.
    pub(super) fn has_unfinished_job(&self) -> bool {
        Keyed::Scheduled(self.id).search(|scope| (scope.all().backward().first().is_some(), 1))
    }

    pub(super) fn has_backfill(&self) -> bool {
        Keyed::Scheduled(self.id).search(|scope| {
            let (all, mut rows) = (scope.all(), 0);
            (all.rows().inspect(|_| rows += 1).any(|job| job.trigger == Some(Trigger::Backfill)), rows)
        })
    }

    /// Each with its queue.
    pub(super) fn unfinished_jobs(&self) -> BTreeMap<i64, i64> {
        self.unfinished_jobs_where(|_| true)
    }

    /// Those that `overlap => 'replace'` cancels.
    pub(super) fn replaceable_jobs(&self) -> BTreeMap<i64, i64> {
        self.unfinished_jobs_where(|job| job.trigger != Some(Trigger::Backfill))
    }

    fn unfinished_jobs_where(&self, is_wanted: impl Fn(&Job) -> bool) -> BTreeMap<i64, i64> {
        Keyed::Scheduled(self.id).search(|scope| {
            let (all, mut rows) = (scope.all(), 0);
            let jobs = all.rows().inspect(|_| rows += 1).filter(|job| is_wanted(job));
            (jobs.map(|job| (job.id, job.queue_id)).collect(), rows)
        })
    }

    /// Takes it out of the ticker's way until someone registers, alters or resumes it.
    pub fn mark_broken(&mut self, reason: &Text) {
        (self.broken, self.next_run_at) = (Some(check::cut(reason)), None);
    }

    /// Sets what comes next, unless `ends_at` or `max_runs` ends the schedule first.
    pub fn expect(&mut self, next: Next, now: Time) {
        let time = if let Next::At(time) = next { Some(time) } else { None };
        let has_ended = self.ends_at.is_some_and(|end| time.unwrap_or(now) > end);
        self.finished = has_ended || self.runs_left() == 0 || matches!(next, Next::Nothing);
        (self.next_run_at, self.planned_at) = (time.filter(|_| self.is_active()), now);
    }

    /// Works out what comes next, counting from `now`.
    pub fn plan(&mut self, calendar: &ServerCalendar, now: Time) {
        let next = match (&*calendar.expression, self.starts_at.filter(|start| *start > now)) {
            (Expression::Reboot, _) => Next::AfterEvent,
            (Expression::After(_), _) if self.has_unfinished_job() => Next::AfterEvent,
            (Expression::After(_), Some(start)) => calendar.first_allowed(start.unix()).into(),
            (Expression::After(_), None) => calendar.following(now.unix()).into(),
            (_, start) => calendar.next(start.map_or(now, |start| start - 1).unix()).into(),
        };
        self.expect(next, now);
    }

    /// As `plan`, for a schedule whose zone may have gone since it was registered.
    pub fn plan_or_break(&mut self, calendars: &mut Calendars, now: Time) {
        match calendars.of(self) {
            Ok(calendar) => self.plan(&calendar, now),
            Err(error) => self.mark_broken(&Text::new(&error.message)),
        }
    }

    /// Moves the next run after a change of holidays. A fire that is overdue and still wanted stays.
    pub(super) fn plan_around_holidays(&mut self, calendar: &ServerCalendar, now: Time) {
        let (planned_at, next) = (self.planned_at, self.next_run_at);
        let is_immediate = self.run_immediately && self.fires == 0;
        match (&*calendar.expression, next.filter(|next| *next <= now)) {
            (_, Some(due)) if is_immediate || !calendar.is_holiday(due.unix()) => {}
            (Expression::Reboot, None) => {}
            (Expression::After(_), _) if next.is_none() => {}
            (Expression::After(_), _) => {
                // It was planned from the end of its last run.
                self.plan(calendar, planned_at);
                if self.next_run_at.is_some_and(|next| next < now) {
                    self.expect(calendar.first_allowed(now.unix()).into(), planned_at);
                }
            }
            (Expression::Reboot, Some(_)) => self.expect(Next::AfterEvent, now),
            (_, due) => {
                // After `tick`, or a step back of the clock, it has already fired for a time ahead.
                let fired = self.last_run_at.filter(|last| next.is_none_or(|next| *last < next));
                self.plan(calendar, due.unwrap_or(fired.map_or(now, |last| last.max(now))));
                self.planned_at = now;
            }
        }
    }

    /// Whether this is an `@reboot` schedule that has not fired since the server started.
    pub fn awaits_this_start(&self) -> bool {
        let start = Time::server_start();
        self.planned_at < start
            && self.starts_at.is_none_or(|first| first <= start)
            && self.phase() == AwaitsRestart
    }
}
