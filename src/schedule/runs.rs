//! What follows when a schedule's run has finished: its totals, and whatever waited for it.

use super::save;
use super::timing::Calendars;
use crate::calendar::Expression;
use crate::pg::{Stored, Text, Time, Wait};
use crate::queue::{Batch, depend};
use crate::store::*;

pub struct Outcome {
    pub state: State,
    pub duration: i64,
    pub error: Option<Text>,
}

fn flow_outcome(schedule: i64, run: i64, finished_at: Time) -> Outcome {
    let mut outcome = Outcome { state: State::Completed, duration: 0, error: None };
    for job in DONE_BY_RUN.eq(schedule).eq(run).rows() {
        outcome.duration = outcome.duration.max(job.started_at.map_or(0, |start| finished_at - start));
        if job.state != State::Completed && outcome.state != State::Dead {
            (outcome.state, outcome.error) = (job.state, job.last_error.clone());
        }
    }
    outcome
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
        false => SCHEDULES.standing(&schedule) != crate::pg::Standing::Stable,
    };
    if is_in_use {
        return Err(());
    }
    if is_waiting
        && calendars
            .of(&schedule)
            .ok()
            .is_none_or(|calendar| matches!(*calendar.expression, Expression::After(_)))
    {
        schedule.plan_or_break(calendars, tally.at);
        let _ = save(&mut schedule, Wait::Skip);
    }
    let Some(run) = run else {
        return Ok(tally.outcome.map(|state| Outcome {
            state,
            duration: tally.duration.unwrap_or(0),
            error: tally.error.clone(),
        }));
    };
    let _ = RUNS.delete(&run, Wait::Block);
    if let Some(mut next) = RUN_BY_SCHEDULE.get(schedule.id).filter(|next| next.held) {
        release(batch, &mut next);
    }
    Ok(Some(flow_outcome(schedule.id, run.id, tally.at)))
}
