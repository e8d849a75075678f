//! What follows when a schedule's run has finished: its totals, and whatever waited for it.

use super::save;
use super::state::{Phase, Transition};
use super::timing::Calendars;
use crate::pg::{Array, Text, Time, Wait};
use crate::queue::Batch;
use crate::queue::transition::{Answer, run};
use crate::store::*;
use std::collections::HashSet;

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

    fn of_flow(schedule: i64, run: i64, tally: &Tally) -> Self {
        // The tally's own step may have been redriven since.
        let mut outcome = Self { state: State::Completed, finished_at: tally.at, duration: 0, error: None };
        let mut started_at = tally.at;
        let mut jobs: Vec<_> = DONE_BY_RUN.eq(schedule).eq(run).rows().collect();
        jobs.sort_by_key(|job| job.id);
        let mut unneeded = HashSet::new();
        for job in jobs {
            started_at = started_at.min(job.started_at.unwrap_or(started_at));
            let finished_at = job.finished_at.filter(|_| job.shelf != Some(Shelf::Hidden));
            outcome.finished_at = outcome.finished_at.max(finished_at.unwrap_or(tally.at));
            // A step for failures is skipped when there was none, and so are the steps after it.
            let mut parents = job.depends_on.iter().flat_map(Array::elements).flatten();
            let is_for_failure =
                job.runs_on_failure == RunsOn::Failure || parents.any(|id| unneeded.contains(&id));
            let is_unneeded = job.state == State::Skipped && is_for_failure && unneeded.insert(job.id);
            if job.state != State::Completed && !is_unneeded && outcome.state != State::Dead {
                (outcome.state, outcome.error) = (job.state, job.last_error.clone());
            }
        }
        Self { duration: outcome.finished_at - started_at, ..outcome }
    }
}

/// Plans an `@after` schedule and releases a held run, if nothing that they wait for is unfinished.
/// Returns false if it must be repeated.
pub fn advance(batch: &mut Batch, calendars: &mut Calendars, id: i64, finished_at: Time) -> bool {
    batch.write_buffered();
    if let Some(mut schedule) = SCHEDULE_BY_ID.get(id) {
        // Its holder may be resuming it, or holding a new run, having seen a job that has since finished.
        if !SCHEDULES.is_free(&schedule) {
            return false;
        }
        if schedule.phase() == Phase::AwaitsRun && !schedule.has_unfinished_job() {
            schedule
                .transition(Transition::RunsEnd, |schedule| schedule.plan_or_break(calendars, finished_at));
            if !save(&mut schedule, Wait::Skip).done() {
                return false;
            }
        }
    }
    run::release_next(batch, id)
}

/// A redrive holds the run.
pub struct RunInUse;

/// Takes in the tally of one of the schedule's jobs. Returns the run's outcome if that was its last job.
/// `advance` must follow.
pub fn account(schedule: i64, tally: &Tally) -> Result<Option<Outcome>, RunInUse> {
    let Some(id) = tally.flow_run_id else { return Ok(Some(Outcome::of_job(tally))) };
    match RUN_BY_SCHEDULE.eq(schedule).eq(id).first().map_or(Answer::No, run::count) {
        Answer::Yes => Ok(Some(Outcome::of_flow(schedule, id, tally))),
        Answer::No => Ok(None),
        Answer::Unsure => Err(RunInUse),
    }
}
