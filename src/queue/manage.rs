//! Cancelling, redriving, moving and deleting jobs.

use super::{Batch, LiveQueue, depend, find_job, keep_from_dropping, require_issued};
use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Array, Change, Found, Interval, Query, Result, Stored, Text, Time, Wait};
use crate::store::*;
use crate::{check, error, sql_functions};
use std::collections::BTreeSet;

/// Applies `act` to the newest version of a job that the caller manages. `act` returns `None` to decline.
fn manage(
    id: i64,
    mut act: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Result<Option<Change>>,
) -> Result<bool> {
    Batch::run(|batch| {
        loop {
            let Some(job) = find_job(id) else { return require_issued(id).map(|()| false) };
            let Some(queue) = batch.guarded_queue(&job, Right::Manage)? else { return Ok(false) };
            match act(batch, &queue, job)? {
                None => return Ok(false),
                Some(Change::Done) => return Ok(true),
                Some(_) => {}
            }
        }
    })
}

/// Deciding when a command runs, or that it runs again, is for its own role alone.
fn require_runner(job: &Job) -> Result<()> {
    if job.runner == CONSUMERS || access::acts_for(Role::current(), job.runner) {
        return Ok(());
    }
    Err(error!(NotAllowed, "permission denied for job {}: its command runs as another role", job.id))
}

/// Cancels every job that the query finds.
pub fn cancel_all(batch: &mut Batch, jobs: &Query<Job>) {
    batch.flush();
    let ids: BTreeSet<_> = jobs.rows().map(|job| job.id).collect();
    for id in ids {
        while let Some(job) = JOB_BY_ID.get(id)
            && let Some(queue) = batch.queue(job.queue_id)
            && !batch.finish(&queue, job, State::Cancelled, Wait::Block).done()
        {}
    }
}

/// Moves a finished job back among the unfinished.
fn revive(batch: &mut Batch, queue: &LiveQueue, job: Stored<Job>) -> Result<Change> {
    keep_from_dropping(&queue.name);
    let change = DONE.delete(&job, Wait::Block);
    if !change.done() {
        return Ok(change);
    }
    let mut job = job.row;
    let _reservation =
        match job.unique_key.as_ref().map(|key| (key, UNIQUE.eq(queue.id).named(key).find_or_reserve())) {
            Some((key, Found::Row(holder))) => {
                return Err(error!(
                    WrongState,
                    "job {} cannot be redriven: job {} holds its unique_key {key}", job.id, holder.id
                )
                .hint("Wait for that job to finish, or cancel it."));
            }
            Some((_, Found::Absent(gate))) => Some(gate),
            None => None,
        };
    if job.state == State::Skipped {
        job.last_error = None;
    } else {
        job.run_at = batch.now;
    }
    job.state =
        if job.is_awaiting_parents() || job.serial_key.is_some() { State::Blocked } else { State::Ready };
    (job.attempt, job.shelf, job.started_at, job.finished_at, job.expires_at) = (0, None, None, None, None);
    (job.progress, job.message) = (None, None);
    batch.keys.extend(job.serial_key.clone().map(|key| (queue.id, key)));
    if job.is_awaiting_parents() {
        batch.children.insert(job.id);
        Chore::leave(ChoreKind::CheckParents, job.id, None);
    }
    queue.insert(*job);
    Ok(change)
}

fn revive_descendants(batch: &mut Batch, id: i64) -> Result<()> {
    let mut candidates = BTreeSet::from_iter(depend::withdraw_outcome(id));
    while let Some(id) = candidates.pop_first() {
        if let Some(job) = DONE_BY_ID.get(id).filter(|job| job.state == State::Skipped)
            && FAILED_EDGES.get(id).is_none()
            && let Some(queue) = batch.queue(job.queue_id)
            && revive(batch, &queue, job)?.done()
        {
            candidates.extend(depend::withdraw_outcome(id));
        }
    }
    Ok(())
}

/// Deletes a finished job with its errors and edges.
pub fn erase(job: &Stored<Job>, wait: Wait) -> Change {
    let change = DONE.delete(job, wait);
    if change.done() && job.last_error.is_some() {
        ERROR_BY_JOB.eq(job.id).delete_all();
    }
    if change.done() && job.depends_on.is_some() {
        EDGE_BY_CHILD.eq(job.id).delete_all();
    }
    change
}

/// Has one role's commands, finished or not, run as another.
pub fn reassign_commands(old: i64, new: i64) -> Result<()> {
    Batch::run(|batch| {
        JOB_BY_ID.all().update_all(|job| {
            let was_theirs = std::mem::replace(&mut job.runner, new) == old;
            batch.queue(job.queue_id).filter(|_| was_theirs).inspect(|queue| queue.note_arrival(job));
            Ok(was_theirs)
        })
    })?;
    DONE_BY_ID.all().update_all(|job| Ok(std::mem::replace(&mut job.runner, new) == old)).map(drop)
}

fn finished_states(states: &Option<Array<Text>>) -> Result<Vec<State>> {
    let Some(states) = states else { return Ok(vec![State::Dead]) };
    let finished = &State::ALL[State::Completed as usize..];
    let state = |word| check::one_of("states", word, finished);
    check::elements("states", states, 100)?.iter().map(state).collect()
}

sql_functions!(
    fn cancel(id: i64) -> Result<bool> {
        manage(id, |batch, queue, job| {
            Ok((!job.is_finished()).then(|| batch.finish(queue, job, State::Cancelled, Wait::Block)))
        })
    }

    fn redrive(id: i64) -> Result<bool> {
        manage(id, |batch, queue, job| {
            if !matches!(job.state, State::Dead | State::Cancelled | State::Expired)
                || job.shelf == Some(Shelf::Tombstone)
            {
                return Ok(None);
            }
            require_runner(&job)?;
            let change = revive(batch, queue, job)?;
            if change.done() {
                revive_descendants(batch, id)?;
            }
            Ok(Some(change))
        })
    }

    fn reschedule(id: i64, run_at: Option<Time>, priority: Option<i32>) -> Result<bool> {
        check::time("run_at", run_at)?;
        manage(id, |_, queue, mut job| {
            if !matches!(job.state, State::Ready | State::Blocked) {
                return Ok(None);
            }
            require_runner(&job)?;
            Ok(Some(queue.update(&mut job, Wait::Block, |job| {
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
        let mut shelves = vec![Shelf::Dead, Shelf::PinnedDead];
        if states.iter().any(|state| *state != State::Dead) {
            shelves.extend([Shelf::Kept, Shelf::PinnedKept]);
        }
        let jobs =
            shelves.into_iter().flat_map(|shelf| DONE_BY_SHELF.eq(queue.id).eq(shelf).at_most(cutoff).rows());
        Ok(jobs.filter(|job| states.contains(&job.state) && erase(job, Wait::Block).done()).count() as i64)
    }

    fn purge_job(id: i64) -> Result<bool> {
        manage(id, |_, _, job| Ok(job.is_finished().then(|| erase(&job, Wait::Block))))
    }
);
