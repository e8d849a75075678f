//! What follows when a schedule's run has finished: its totals, and whatever waited for it.

use super::save_locked;
use super::timing::{Calendars, ServerCalendar};
use crate::calendar::Expression;
use crate::pg::{Standing, Stored, Text, Time, Wait};
use crate::queue::{Batch, depend};
use crate::store::*;

pub struct Outcome {
    pub state: State,
    pub finished_at: Time,
    pub duration: i64,
    pub error: Option<Text>,
}

impl Outcome {
    fn of_job(tally: &Tally) -> Self {
        let state = tally.outcome.unwrap_or(State::Cancelled);
        Self {
            state,
            finished_at: tally.at,
            duration: tally.duration.unwrap_or(0),
            error: tally.error.clone(),
        }
    }

    fn of_flow(run: &Run, tally: &Tally) -> Self {
        let (mut outcome, mut started_at) = (Self::of_job(tally), tally.at);
        for job in DONE_BY_RUN.eq(run.schedule_id).eq(run.id).rows() {
            started_at = started_at.min(job.started_at.unwrap_or(started_at));
            outcome.finished_at = outcome.finished_at.max(job.finished_at.unwrap_or(tally.at));
            if job.state != State::Completed && outcome.state != State::Dead {
                (outcome.state, outcome.error) = (job.state, job.last_error.clone());
            }
        }
        Self { duration: outcome.finished_at - started_at, ..outcome }
    }
}

/// Lets a flow go that waited for the run before it.
pub fn release(batch: &mut Batch, run: &mut Stored<Run>) {
    run.held = false;
    if RUNS.update(run, Wait::Block).done() {
        let ids: Vec<_> = JOB_BY_RUN.eq(run.schedule_id).eq(run.id).rows().map(|job| job.id).collect();
        ids.into_iter().for_each(|id| depend::reconsider_soon(batch, id));
    }
}

/// Takes in the tally of one of the schedule's jobs. Returns the run's outcome if that was its last
/// job, or `Err` if another transaction holds the schedule.
pub fn account(batch: &mut Batch, calendars: &mut Calendars, tally: &Tally) -> Result<Option<Outcome>, ()> {
    let Some(mut schedule) = tally.schedule_id.and_then(|id| SCHEDULE_BY_ID.get(id)) else { return Ok(None) };
    let run = match tally.flow_run_id {
        Some(run) if JOB_BY_RUN.eq(schedule.id).eq(run).backward().first().is_some() => return Ok(None),
        Some(run) => match RUN_BY_SCHEDULE.eq(schedule.id).eq(run).first() {
            None => return Ok(None),
            found => found,
        },
        None => None,
    };
    let is_waiting = schedule.is_active() && schedule.next_run_at.is_none();
    // An open transaction may be resuming the schedule, or queueing a run, having seen this job unfinished.
    let is_in_use = match run.is_some() || is_waiting {
        true => !SCHEDULES.lock(&schedule, Wait::Skip).done(),
        false => SCHEDULES.standing(&schedule) != Standing::Stable,
    };
    if is_in_use {
        return Err(());
    }
    let outcome = run.as_ref().map_or_else(|| Outcome::of_job(tally), |run| Outcome::of_flow(run, tally));
    let follows_runs = |calendar: ServerCalendar| matches!(*calendar.expression, Expression::After(_));
    if is_waiting && calendars.of(&schedule).ok().is_none_or(follows_runs) {
        schedule.plan_or_break(calendars, outcome.finished_at);
        save_locked(&mut schedule);
    }
    if run.is_some_and(|run| RUNS.delete(&run, Wait::Block).done())
        && let Some(mut next) = RUN_BY_SCHEDULE.get(schedule.id).filter(|next| next.held)
    {
        release(batch, &mut next);
    }
    Ok(Some(outcome))
}
