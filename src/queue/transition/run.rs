//! A run's state machine: the jobs of one fire, and their turn under `overlap => 'queue'` or in a backfill.
//!
//! Single jobs take turns through a serial key. Any other run is held: its jobs wait as if for a parent.

use super::{Answer, Batch};
use crate::pg::{Change, Found, Query, Standing, Stored, Wait};
use crate::store::*;
use std::collections::HashSet;

/// How many runs a batch releases even when it is out of time.
const FEWEST_RELEASED: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// It has no row: it is new, has been counted, or is a single job that may start.
    Unlisted,
    Started,
    /// Waits for every earlier run.
    Held,
    /// Also waits for a later run that is under way.
    HeldAfterRedrive,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Transition {
    Fire,
    Release,
    Count,
    Redrive,
}

use Phase::*;
const RULES: [(Transition, &[Phase], &[Phase]); 4] = [
    (Transition::Fire, &[Unlisted], &[Started, Held]),
    (Transition::Release, &[Held, HeldAfterRedrive], &[Started, Unlisted]),
    (Transition::Count, &[Started, Held, HeldAfterRedrive], &[Unlisted]),
    (Transition::Redrive, &[Unlisted, Started], &[Started, HeldAfterRedrive]),
];

impl Run {
    fn phase(&self) -> Phase {
        match (self.held, self.revived) {
            (false, _) => Started,
            (true, RunOrigin::Fire) => Held,
            (true, RunOrigin::Redrive) => HeldAfterRedrive,
        }
    }

    pub fn jobs(&self) -> Query<Job> {
        JOB_BY_RUN.eq(self.schedule_id).eq(self.id)
    }
}

/// The one place that writes a run.
fn apply(
    transition: Transition,
    (schedule_id, id): (i64, i64),
    row: Option<Stored<Run>>,
    to: Phase,
) -> Change {
    let from = row.as_ref().map_or(Unlisted, |run| run.phase());
    let is_allowed =
        RULES.iter().any(|rule| rule.0 == transition && rule.1.contains(&from) && rule.2.contains(&to));
    assert!(is_allowed, "{transition:?} cannot take a run from {from:?} to {to:?}");
    let revived = if to == HeldAfterRedrive { RunOrigin::Redrive } else { RunOrigin::Fire };
    let new = Run { schedule_id, id, held: to != Started, revived };
    match row {
        Some(run) if to == Unlisted => RUNS.delete(&run, Wait::Skip),
        Some(mut run) => {
            *run.row = new;
            RUNS.update(&mut run, Wait::Skip)
        }
        None => {
            RUNS.insert(new);
            Change::Done
        }
    }
}

pub fn look_again_later(schedule: i64) {
    Chore::new(ChoreKind::AdvanceSchedule, schedule, schedule).leave();
}

/// Whether a run that takes its turn must be held. `single` is its job, if that is all it has. Buffered jobs
/// are not seen.
pub fn must_wait(schedule: &Schedule, single: Option<&Job>) -> bool {
    let newest = Keyed::Scheduled(schedule.id).search(|scope| (scope.all().backward().probe(), 1));
    let Some((newest, standing)) = newest else { return false };
    let shares_line = |job: &Job| {
        job.serial_key.is_some() && (job.queue_id, &job.serial_key) == (newest.queue_id, &newest.serial_key)
    };
    let must_wait = newest.step.is_some()
        || !single.is_some_and(shares_line)
        || HELD_RUNS.eq(schedule.id).only().is_some();
    if must_wait && matches!(standing, Standing::Arriving(_)) {
        look_again_later(schedule.id);
    }
    must_wait
}

/// Lists a new run whose jobs have been added. The caller holds the schedule.
pub fn list(schedule: i64, id: i64, is_held: bool) {
    let _ = apply(Transition::Fire, (schedule, id), None, if is_held { Held } else { Started });
}

/// Opens a finished job's run again, and returns whether the job must wait for the run's turn.
pub(super) fn rejoin(job: &Job) -> bool {
    let Some((schedule, id)) = job.schedule_id.zip(job.run_id) else { return false };
    let (row, _gate) = loop {
        match RUN_BY_SCHEDULE.eq(schedule).eq(id).find_or_reserve() {
            // The lock keeps the run from being counted or released without this job.
            Found::Row(run) if RUNS.lock(&run, Wait::Block).done() => break (Some(run), None),
            Found::Row(_) => {}
            Found::Absent(gate) => break (None, Some(gate)),
        }
    };
    if let Some(run) = row.as_ref().filter(|run| run.held || run.jobs().backward().first().is_some()) {
        return run.held;
    }
    let single = job.step.is_none().then_some(job);
    let is_held = SCHEDULE_BY_ID
        .get(schedule)
        .is_some_and(|schedule| schedule.takes_turns(job.trigger) && must_wait(&schedule, single));
    if is_held {
        look_again_later(schedule);
    }
    if is_held || single.is_none() {
        let _ =
            apply(Transition::Redrive, (schedule, id), row, if is_held { HeldAfterRedrive } else { Started });
    }
    is_held
}

pub(super) fn has_turn(job: &Job) -> Answer {
    match job.schedule_id.zip(job.run_id).and_then(|(schedule, id)| HELD_RUNS.eq(schedule).eq(id).first()) {
        None => Answer::Yes,
        Some(run) if RUNS.standing(&run) == Standing::Stable => Answer::No,
        Some(_) => Answer::Unsure,
    }
}

/// Takes a flow's run off the list if all of its jobs have finished.
pub fn count(run: Stored<Run>) -> Answer {
    let jobs = run.jobs().backward();
    if jobs.first().is_some() {
        return Answer::No;
    }
    // A redrive holds the row until it commits.
    if !RUNS.lock(&run, Wait::Skip).done() {
        return Answer::Unsure;
    }
    if jobs.first().is_some() {
        return Answer::No;
    }
    let _ = apply(Transition::Count, (run.schedule_id, run.id), Some(run), Unlisted);
    Answer::Yes
}

fn has_children_outside(run: &Run) -> bool {
    let ids: HashSet<_> = run.jobs().rows().map(|job| job.id).collect();
    let is_outside = |child: i64| {
        !ids.contains(&child) && find_job(child).is_some_and(|child| child.run_id != Some(run.id))
    };
    ids.iter().any(|id| EDGE_BY_PARENT.eq(*id).rows().any(|edge| edge.is_open() && is_outside(edge.child)))
}

/// Such a job has a lower id than the run that it waits for, and so must not hold up their serial keys.
pub(super) fn is_held_after_redrive(job: &Job) -> bool {
    let run = |(schedule, id)| HELD_RUNS.eq(schedule).eq(id).only();
    job.is_awaiting_parents()
        && job.schedule_id.zip(job.run_id).and_then(run).is_some_and(|run| run.phase() == HeldAfterRedrive)
}

/// A job that is in its way will leave a tally.
fn is_next(run: &Run) -> Answer {
    // A blocked job of a later run may then be waiting for this one.
    let is_awaited = run.phase() == HeldAfterRedrive && has_children_outside(run);
    Keyed::Scheduled(run.schedule_id).search(|scope| {
        let (all, mut rows) = (JOB_BY_RUN.eq(run.schedule_id), 1);
        let (later, earlier) =
            (scope.narrow(all.clone().above(run.id)), scope.narrow(all.below(run.id)).backward());
        let is_under_way =
            |job: &Job| job.state != State::Blocked || (!is_awaited && has_turn(job) == Answer::Yes);
        let is_overtaken = run.phase() == HeldAfterRedrive
            && later.rows().inspect(|_| rows += 1).any(|job| is_under_way(&job));
        let answer = match is_overtaken || earlier.first().is_some() {
            true => Answer::No,
            false if earlier.probe().is_some() => Answer::Unsure,
            false => Answer::Yes,
        };
        (answer, rows)
    })
}

/// Releases the schedule's next run if its turn has come. Returns false if it must be repeated.
pub fn release_next(batch: &mut Batch, schedule: i64) -> bool {
    for (passed, run) in HELD_RUNS.eq(schedule).rows().enumerate() {
        // The runs of a cancelled backfill all have their turn at once.
        if passed >= FEWEST_RELEASED && batch.is_out_of_time() {
            return false;
        }
        match is_next(&run) {
            Answer::Yes if RUNS.lock(&run, Wait::Skip).done() => {}
            answer => return answer == Answer::No,
        }
        let mut any_job = None;
        for job in run.jobs().rows() {
            batch.reconsider_at_close(job.id, job.queue_id);
            any_job = Some(job);
        }
        let any_job = any_job.or_else(|| DONE_BY_RUN.eq(schedule).eq(run.id).first());
        let to = if any_job.is_some_and(|job| job.step.is_some()) { Started } else { Unlisted };
        let _ = apply(Transition::Release, (schedule, run.id), Some(run), to);
    }
    true
}
