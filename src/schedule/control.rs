//! Pausing, resuming, running and removing schedules.

use super::fire::{self, Work};
use super::state::Transition;
use super::timing::Calendars;
use super::{lock_own, no_such_schedule, save_locked, tell_ticker};
use crate::hints::pending;
use crate::pg::role::{Name, Role};
use crate::pg::{Found, Result, Text, Time, Wait};
use crate::queue::{Batch, manage};
use crate::store::*;
use crate::{access, sql_functions};
use std::collections::HashMap;

/// Whether a role that acts for this owner has called `pause_all`.
pub(super) fn is_all_paused(owner: i64) -> bool {
    let covers =
        |pause: &Pause| access::role_of(pause.role_id).is_some_and(|role| access::acts_for(role, owner));
    PAUSE_BY_ROLE.all().rows().any(|pause| covers(&pause))
}

/// Makes the next run agree with the flags: none in a pause, and counted from now after one.
fn replan(schedule: &mut Schedule, calendars: &mut Calendars) {
    schedule.transition(Transition::Toggle, |schedule| {
        schedule.next_run_at = None;
        if schedule.is_active() {
            schedule.plan_or_break(calendars, Time::now());
        }
    });
    tell_ticker(schedule);
}

fn set_paused(name: &Text, paused: bool) -> Result<bool> {
    let mut schedule = lock_own(name)?.ok_or_else(|| no_such_schedule(name))?;
    let mends = !paused && schedule.broken.take().is_some();
    if std::mem::replace(&mut schedule.paused, paused) == paused && !mends {
        return Ok(false);
    }
    replan(&mut schedule, &mut Calendars::default());
    save_locked(&mut schedule);
    Ok(true)
}

/// Holds or frees each of the caller's schedules, as the remaining calls of `pause_all` require.
fn apply_pauses() -> Result<bool> {
    let (mut calendars, mut verdicts) = (Calendars::default(), HashMap::new());
    let changed = SCHEDULE_BY_ID.all().update_all(|schedule| {
        let owner = schedule.owner;
        let verdict = *verdicts
            .entry(owner)
            .or_insert_with(|| access::acts_for(Role::current(), owner).then(|| is_all_paused(owner)));
        let changes = verdict.is_some_and(|held| std::mem::replace(&mut schedule.held, held) != held);
        if changes {
            replan(schedule, &mut calendars);
        }
        Ok(changes)
    })?;
    Ok(changed > 0)
}

sql_functions!(
    fn pause(name: Text) -> Result<bool> {
        set_paused(&name, true)
    }

    fn resume(name: Text) -> Result<bool> {
        set_paused(&name, false)
    }

    fn pause_all() -> Result<bool> {
        let role_id = access::owner_id(Role::current())?;
        let is_new = match PAUSE_BY_ROLE.eq(role_id).find_or_reserve() {
            Found::Absent(_gate) => PAUSES.insert(Pause { role_id }).role_id == role_id,
            Found::Row(_) => false,
        };
        Ok(apply_pauses()? || is_new)
    }

    fn resume_all() -> Result<bool> {
        let own = PAUSE_BY_ROLE.all().rows().filter(|pause| access::acts_for(Role::current(), pause.role_id));
        let lifted = own.filter(|pause| PAUSES.delete(pause, Wait::Block).done()).count();
        Ok(apply_pauses()? || lifted > 0)
    }

    fn run_now(name: Text) -> Result<i64> {
        let mut schedule = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let job = Batch::run(|batch| {
            Work::of(&schedule, fire::owner(&schedule)?, batch.now)?.enqueue(
                batch,
                &mut schedule,
                batch.now,
                0,
            )
        })?;
        save_locked(&mut schedule);
        Ok(job)
    }

    fn unregister(name: Text) -> Result<bool> {
        let Some(schedule) = lock_own(&name)? else { return Ok(false) };
        Chore::new(ChoreKind::ForgetSchedule, schedule.id, schedule.id).leave();
        Ok(SCHEDULES.delete(&schedule, Wait::Block).done())
    }

    fn reassign_owned(old_role: Name, new_role: Name) -> Result<()> {
        let Some((old, new)) = access::reassignment(&old_role, &new_role)? else { return Ok(()) };
        let reassign = |owner: &mut i64| Ok(std::mem::replace(owner, new) == old);
        QUEUE_BY_ID.all().update_all(|queue| reassign(&mut queue.owner))?;
        QUEUES.announce_change();
        TOPIC_BY_ID.all().update_all(|topic| reassign(&mut topic.owner))?;
        RESOURCE_BY_NAME.all().update_all(|resource| reassign(&mut resource.owner))?;
        PAUSE_BY_ROLE.eq(old).delete_all();
        let mut calendars = Calendars::default();
        SCHEDULE_BY_ID.all().update_all(|schedule| {
            let was_theirs = reassign(&mut schedule.owner)?;
            if was_theirs && schedule.broken.take().is_some() {
                replan(schedule, &mut calendars);
            }
            Ok(was_theirs)
        })?;
        manage::jobs::reassign_commands(old, new)?;
        pending::start_over();
        Ok(())
    }
);
