//! Cancelling, redriving, moving and deleting jobs.

use crate::access::Right;
use crate::hints::stretch::{BEGINNING, Stretch};
use crate::pg::role::Role;
use crate::pg::{Array, Change, Interval, Moment, Result, Stored, Text, Time, Wait};
use crate::queue::transition::Eraser;
use crate::queue::{Batch, LiveQueue, Transition, require_issued};
use crate::store::*;
use crate::{check, sql_functions};
use std::iter;

/// Applies `act` to the newest version of a job, if the transition applies. `act` returns `None` to decline.
fn manage(
    id: i64,
    transition: Transition,
    mut act: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Result<Option<Change>>,
) -> Result<bool> {
    Batch::run(|batch| {
        loop {
            let Some(job) = find_job(id) else { return require_issued(id).map(|()| false) };
            let Some(queue) = batch.permit(&job, transition)? else { return Ok(false) };
            match act(batch, &queue, job)? {
                None => return Ok(false),
                Some(Change::Done) => return Ok(true),
                Some(_) => {}
            }
        }
    })
}

/// Has one role's commands, finished or not, run as another.
pub fn reassign_commands(old: i64, new: i64) -> Result<()> {
    let theirs: Vec<_> = JOB_BY_ID.all().rows().filter(|job| job.runner == old).map(|job| job.id).collect();
    for id in theirs {
        while let Some(mut job) = JOB_BY_ID.get(id)
            && let Some(queue) = LiveQueue::with_id(job.queue_id)
            && !queue.update(&mut job, Transition::Amend, Wait::Block, |job| job.runner = new).done()
        {
        }
    }
    DONE_BY_ID.all().update_all(|job| Ok(std::mem::replace(&mut job.runner, new) == old)).map(drop)
}

fn finished() -> &'static [(State, &'static str)] {
    &State::ALL[State::Completed as usize..=State::Skipped as usize]
}

fn finished_states(states: &Option<Array<Text>>) -> Result<Vec<State>> {
    let Some(states) = states else { return Ok(vec![State::Dead]) };
    let state = |word| check::one_of("states", word, finished());
    check::elements("states", states, 100)?.iter().map(state).collect()
}

fn shelves_of(state: State) -> [Shelf; 2] {
    if state == State::Dead { [Shelf::Dead, Shelf::PinnedDead] } else { [Shelf::Kept, Shelf::PinnedKept] }
}

/// Returns how many.
fn purge_from(track: Track, is_wanted: impl Fn(&Job) -> bool, cutoff: Time) -> usize {
    let (moment, mut eraser, mut seen, mut missed) = (Moment::now(), None, 0, Vec::new());
    for job in track.rows(Stretch { from: BEGINNING, to: (cutoff, 0) }, |jobs| jobs.rows_at(&moment)) {
        let id = job.id;
        if !eraser.get_or_insert_with(|| Eraser::new(Wait::Block)).erase_soon(job).done() {
            missed.push(id);
        }
        seen += 1;
    }
    missed.extend(eraser.into_iter().flat_map(Eraser::close));
    // The ticker may have moved one to another shelf.
    let is_erased_now = |id: &i64| {
        iter::from_fn(|| DONE_BY_ID.get(*id).filter(|job| is_wanted(job)))
            .any(|job| Eraser::erase_one(job).done())
    };
    seen - missed.iter().filter(|id| !is_erased_now(id)).count()
}

sql_functions!(
    fn cancel(id: i64) -> Result<bool> {
        manage(id, Transition::Cancel, |batch, queue, job| {
            Ok(Some(batch.finish(queue, job, Transition::Cancel, Wait::Block)))
        })
    }

    fn redrive(id: i64) -> Result<bool> {
        manage(id, Transition::Redrive, Batch::redrive)
    }

    fn reschedule(id: i64, run_at: Option<Time>, priority: Option<i32>) -> Result<bool> {
        check::time("run_at", run_at)?;
        manage(id, Transition::Reschedule, |_, queue, mut job| {
            Ok(Some(queue.update(&mut job, Transition::Reschedule, Wait::Block, |job| {
                let run_at = run_at.unwrap_or(job.run_at);
                job.expires_at = job.expires_at.map(|expiry| run_at + (expiry - job.run_at));
                (job.run_at, job.priority) = (run_at, priority.unwrap_or(job.priority));
            })))
        })
    }

    fn purge(queue: Text, states: Option<Array<Text>>, older_than: Option<Interval>) -> Result<i64> {
        let states = finished_states(&states)?;
        let cutoff = Time::now() - check::span("older_than", older_than)?.unwrap_or(0);
        let queue = LiveQueue::existing(&queue)?;
        queue.require(Role::current(), Right::Manage)?;
        let is_wanted = |job: &Job| {
            Transition::Purge.applies_to(job)
                && states.contains(&job.state)
                && job.finished_at <= Some(cutoff)
        };
        // In one order for all callers, so that no two deadlock.
        let states = finished().iter().map(|(state, _)| *state).filter(|state| states.contains(state));
        let tracks = states.flat_map(|state| {
            shelves_of(state).map(|shelf| Track::Finished { queue: queue.id, shelf, state })
        });
        Ok(tracks.map(|track| purge_from(track, is_wanted, cutoff) as i64).sum())
    }

    fn purge_job(id: i64) -> Result<bool> {
        manage(id, Transition::Purge, |_, _, job| Ok(Some(Eraser::erase_one(job))))
    }
);
