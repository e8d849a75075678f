//! Sets going again whatever waits for something that has already happened. Each step is what a chore
//! does, so it is safe to repeat and beside other work.

use crate::hints::gaps;
use crate::pg::role::Role;
use crate::pg::{Result, Wait, check_tables};
use crate::queue::Batch;
use crate::queue::manage::uncounted;
use crate::queue::transition::{depend, run, serial, suspension};
use crate::schedule::timing::Calendars;
use crate::schedule::{pauses, runs};
use crate::store::*;
use crate::{error, sql_functions};
use std::collections::{BTreeSet, HashSet};

/// 0.1.0 closed a job's edges as soon as it was skipped or cancelled.
fn reopen_edges() {
    let mut ended_early: BTreeSet<_> = OPEN_EDGES.all().rows().map(|edge| edge.child).collect();
    while let Some(id) = ended_early.pop_first() {
        if DONE_BY_ID.get(id).is_some_and(|job| job.is_awaiting_parents())
            && EDGE_BY_PARENT.eq(id).rows().any(|edge| !edge.is_open())
        {
            ended_early.extend(depend::linger_again(id));
            // Its last parent may be finishing just now.
            Chore::new(ChoreKind::TellChildren, 0, id).leave();
        }
    }
}

fn release_blocked_jobs(batch: &mut Batch) {
    let mut keys = HashSet::new();
    for job in BLOCKED.all().rows() {
        let Some(queue) = batch.queue(job.queue_id) else { continue };
        if job.is_awaiting_parents() && !depend::check_parents(batch, job.id) {
            Chore::new(ChoreKind::CheckParents, queue.id, job.id).leave();
        }
        if let Some(key) = job.serial_key.as_ref().filter(|key| keys.insert((queue.id, key.detached())))
            && !serial::advance(&queue, key)
        {
            Chore { key: Some(key.clone()), ..Chore::new(ChoreKind::AdvanceKey, queue.id, queue.id) }.leave();
        }
    }
}

/// 0.1.0 did not list a flow's run again when a step was redriven.
fn list_open_runs(schedule: i64) {
    let mut last = 0;
    while let Some(job) = JOB_BY_RUN.eq(schedule).above(last).first()
        && let Some(id) = job.run_id
    {
        let is_listed = || RUN_BY_SCHEDULE.eq(schedule).eq(id).probe().is_some();
        if job.step.is_some() && !is_listed() && JOBS.lock(&job, Wait::Skip).done() {
            run::list(schedule, id, false);
        }
        last = id;
    }
}

pub fn repair() {
    reopen_edges();
    pauses::repair();
    let (mut batch, mut calendars) = (Batch::new(), Calendars::default());
    let mut waiting: BTreeSet<_> = HELD_RUNS.all().rows().map(|run| run.schedule_id).collect();
    let unplanned =
        SCHEDULE_BY_ID.all().rows().filter(|schedule| schedule.is_active() && schedule.next_run_at.is_none());
    waiting.extend(unplanned.map(|schedule| schedule.id));
    JOB_BY_RUN.all().values_from(0_i64).for_each(list_open_runs);
    for schedule in waiting {
        let now = batch.now;
        if !runs::advance(&mut batch, &mut calendars, schedule, now) {
            run::look_again_later(schedule);
        }
    }
    release_blocked_jobs(&mut batch);
    let may_wake = |job: &Job| job.awaited_batch.is_some() || SIGNAL_BY_JOB.get(job.id).is_some();
    for job in SUSPENDED.all().rows().filter(|job| may_wake(job)) {
        suspension::wake_now_or_later(&mut batch, job);
    }
    for done in BATCH_BY_ID.all().rows().filter(|done| done.finished_at.is_none() && done.has_nothing_left())
    {
        // One whose callback is refused keeps its chore through a restart.
        if !CHORE_BY_LANE.eq(done.id).rows().any(|chore| chore.kind == ChoreKind::CheckBatch) {
            Chore::new(ChoreKind::CheckBatch, done.id, done.id).leave();
        }
    }
    batch.close();
}

sql_functions!(
    fn repair() -> Result<()> {
        if !Role::current().is_superuser() {
            return Err(error!(NotAllowed, "permission denied: only a superuser may call repair"));
        }
        check_tables(TABLES);
        JOBS.expect_write();
        gaps::forget_all();
        repair();
        QUEUE_BY_ID.all().rows().for_each(|queue| uncounted::cover(&queue));
        Ok(())
    }
);
