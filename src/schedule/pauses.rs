//! `pause_all`, and the flag on each schedule that stands for it.
//!
//! Neither it nor `register` waits for the other. A chore catches the schedules that a pause could not see.

use super::pg_cron::mirror;
use super::state::Transition;
use super::timing::Calendars;
use super::{events, save, tell_ticker};
use crate::pg::role::Role;
use crate::pg::{Found, Result, Standing, Time, Wait};
use crate::store::*;
use crate::{access, sql_functions};
use std::collections::{BTreeSet, HashMap};

/// Whether a role that acts for this owner has called `pause_all`.
pub(super) fn is_all_paused(owner: i64) -> bool {
    let covers =
        |pause: &Pause| access::role_of(pause.role_id).is_some_and(|role| access::acts_for(role, owner));
    PAUSE_BY_ROLE.all().rows().any(|pause| covers(&pause))
}

/// Makes the next run agree with the flags: none in a pause, and counted from now after one.
pub(super) fn replan(schedule: &mut Schedule, calendars: &mut Calendars) {
    schedule.transition(Transition::Toggle, |schedule| {
        schedule.next_run_at = None;
        if schedule.is_active() {
            schedule.plan_or_break(calendars, Time::now());
        }
    });
    tell_ticker(schedule);
}

/// One that is paused by itself too has not changed for anyone who listens.
fn announce(schedule: &Schedule) {
    if !schedule.paused {
        events::changed(if schedule.held { "paused" } else { "resumed" }, schedule);
    }
}

/// Sets the flag of each schedule whose owner `is_concerned`.
struct Verdicts<F> {
    is_concerned: F,
    of_owner: HashMap<i64, Option<bool>>,
    calendars: Calendars,
}

impl<F: Fn(i64) -> bool> Verdicts<F> {
    fn new(is_concerned: F) -> Self {
        Self { is_concerned, of_owner: HashMap::new(), calendars: Calendars::default() }
    }

    fn disagrees_with(&mut self, schedule: &Schedule) -> bool {
        let owner = schedule.owner;
        let verdict = self
            .of_owner
            .entry(owner)
            .or_insert_with(|| (self.is_concerned)(owner).then(|| is_all_paused(owner)));
        *verdict == Some(!schedule.held)
    }

    /// Returns whether it changed the schedule.
    fn apply(&mut self, schedule: &mut Schedule) -> bool {
        let changes = self.disagrees_with(schedule);
        schedule.held ^= changes;
        if changes {
            replan(schedule, &mut self.calendars);
        }
        changes
    }
}

/// Has the ticker look at the role's schedules once this transaction has committed.
pub(super) fn check_later(role: i64) {
    Chore::new(ChoreKind::ApplyPauses, role, role).leave();
}

/// Returns whether any schedule changed.
pub(super) fn apply_for_caller() -> Result<bool> {
    let mut verdicts = Verdicts::new(|owner| access::acts_for(Role::current(), owner));
    // A role that may only look has no schedules.
    if let Ok(role) = access::owner_id(Role::current()) {
        check_later(role);
    }
    let mut changed = BTreeSet::new();
    SCHEDULE_BY_ID.all().update_all(|schedule| {
        let changes = verdicts.apply(schedule);
        changed.extend(changes.then_some(schedule.id));
        Ok(changes)
    })?;
    changed.iter().filter_map(|id| SCHEDULE_BY_ID.get(*id)).for_each(|schedule| announce(&schedule));
    mirror::show_all();
    Ok(!changed.is_empty())
}

/// The `ApplyPauses` chore. Returns false if it must be repeated.
pub fn apply(role: i64) -> bool {
    let Some(role) = access::role_of(role) else { return true };
    let (mut verdicts, mut is_done) = (Verdicts::new(|owner| access::acts_for(role, owner)), true);
    for (schedule, standing) in SCHEDULE_BY_ID.all().dirty_rows() {
        is_done &= standing == Standing::Stable || !verdicts.disagrees_with(&schedule);
    }
    for mut schedule in SCHEDULE_BY_ID.all().rows() {
        if !verdicts.apply(&mut schedule) {
            continue;
        }
        match save(&mut schedule, Wait::Skip).done() {
            true => {
                announce(&schedule);
                mirror::show_later(&schedule);
            }
            false => is_done = false,
        }
    }
    is_done
}

/// Frees the schedules that 0.1.0 left paused when no pause was left.
pub fn repair() {
    let mut verdicts = Verdicts::new(|_| true);
    for mut schedule in SCHEDULE_BY_ID.all().rows().filter(|schedule| schedule.held) {
        if verdicts.apply(&mut schedule) && !save(&mut schedule, Wait::Skip).done() {
            check_later(schedule.owner);
        }
    }
}

sql_functions!(
    fn pause_all() -> Result<bool> {
        let role_id = access::owner_id(Role::current())?;
        let is_new = match PAUSE_BY_ROLE.eq(role_id).find_or_reserve() {
            Found::Absent(_gate) => PAUSES.insert(Pause { role_id }).role_id == role_id,
            Found::Row(_) => false,
        };
        Ok(apply_for_caller()? || is_new)
    }

    fn resume_all() -> Result<bool> {
        let own = PAUSE_BY_ROLE.all().rows().filter(|pause| access::acts_for(Role::current(), pause.role_id));
        let lifted = own.filter(|pause| PAUSES.delete(pause, Wait::Block).done()).count();
        Ok(apply_for_caller()? || lifted > 0)
    }
);
