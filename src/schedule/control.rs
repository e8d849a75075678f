//! Pausing, resuming, running and removing schedules.

use super::fire::{self, Fire, Work};
use super::pauses::{self, replan};
use super::pg_cron::mirror;
use super::timing::Calendars;
use super::{events, lock_own, no_such_schedule, save_locked};
use crate::hints::pending;
use crate::pg::role::Name;
use crate::pg::{Result, Text, Wait};
use crate::queue::{Batch, manage};
use crate::store::*;
use crate::{access, sql_functions};

fn set_paused(name: &Text, paused: bool) -> Result<bool> {
    let mut schedule = lock_own(name)?.ok_or_else(|| no_such_schedule(name))?;
    let mends = !paused && schedule.broken.take().is_some();
    if std::mem::replace(&mut schedule.paused, paused) == paused && !mends {
        return Ok(false);
    }
    replan(&mut schedule, &mut Calendars::default());
    save_locked(&mut schedule);
    mirror::show(&schedule);
    events::changed(if paused { "paused" } else { "resumed" }, &schedule);
    Ok(true)
}

sql_functions!(
    fn pause(name: Text) -> Result<bool> {
        set_paused(&name, true)
    }

    fn resume(name: Text) -> Result<bool> {
        set_paused(&name, false)
    }

    fn run_now(name: Text) -> Result<i64> {
        let mut schedule = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let job = Batch::run(|batch| {
            let fire = Fire::new(&schedule, batch.now, batch.now, Some(Trigger::Manual));
            Work::of(&schedule, fire::owner(&schedule)?, batch.now)?.enqueue(batch, &mut schedule, &fire)
        })?;
        save_locked(&mut schedule);
        Ok(job)
    }

    fn unregister(name: Text) -> Result<bool> {
        let Some(schedule) = lock_own(&name)? else { return Ok(false) };
        Chore::new(ChoreKind::ForgetSchedule, schedule.id, schedule.id).leave();
        events::changed("unregistered", &schedule);
        let is_deleted = SCHEDULES.delete(&schedule, Wait::Block).done();
        mirror::show(&schedule);
        Ok(is_deleted)
    }

    fn reassign_owned(old_role: Name, new_role: Name) -> Result<()> {
        let Some((old, new)) = access::reassignment(&old_role, &new_role)? else { return Ok(()) };
        let reassign = |owner: &mut i64| Ok(std::mem::replace(owner, new) == old);
        QUEUE_BY_ID.all().update_all(|queue| reassign(&mut queue.owner))?;
        QUEUES.announce_change();
        TOPIC_BY_ID.all().update_all(|topic| reassign(&mut topic.owner))?;
        RESOURCE_BY_NAME.all().update_all(|resource| reassign(&mut resource.owner))?;
        BATCH_BY_ID.all().update_all(|batch| reassign(&mut batch.owner))?;
        HOLIDAYS_BY_NAME.all().update_all(|holidays| reassign(&mut holidays.owner))?;
        PAUSE_BY_ROLE.eq(old).delete_all();
        let mut calendars = Calendars::default();
        SCHEDULE_BY_ID.all().update_all(|schedule| {
            let was_theirs = reassign(&mut schedule.owner)?;
            if was_theirs && schedule.broken.take().is_some() {
                replan(schedule, &mut calendars);
            }
            Ok(was_theirs)
        })?;
        pauses::apply_for_caller()?;
        manage::jobs::reassign_commands(old, new)?;
        pending::start_over();
        Ok(())
    }
);
