//! Opening, closing and finishing users' batches. `transition::members` counts their jobs.

use super::enqueue::{Draft, Request};
use crate::hints::duties::{Duty, Mark, ONLY_LANE};
use crate::hints::pending;
use crate::pg::role::Role;
use crate::pg::{Array, HOUR, Json, JsonObject, Result, Standing, Stored, Text, Time, Wait, transaction};
use crate::queue::transition::{members, suspension};
use crate::queue::{Batch, Transition};
use crate::store::*;
use crate::{access, check, error, sql_functions};
use std::collections::BTreeSet;

/// A finished batch stays this long, and then for as long as any of its jobs is in the history.
pub const KEPT_FOR: i64 = HOUR;

fn callback(job: &Json, role: Role, now: Time) -> Result<Draft> {
    let request = Request::from_json(job)?;
    if request.depends_on.is_some() {
        return Err(error!(BadArgument, "a callback takes no depends_on"));
    }
    request.check(role, now).and_then(|draft| draft.job.require_parents(0).map(|()| draft))
}

fn enqueue_callback(batch: &mut Batch, job: &Json, finished: &JobBatch) -> Result<()> {
    let owner = access::role_of(finished.owner).filter(|role| role.name().is_some());
    let owner = owner.ok_or_else(|| error!(NotFound, "its owner was dropped"))?;
    let mut draft = callback(job, owner, batch.now)?;
    draft.job.inputs = Some(finished.describe(JsonObject::default()).build());
    draft.job.batch_id = draft.job.batch_id.filter(|outer| BATCH_BY_ID.get(*outer).is_some());
    draft.job.batch_id.inspect(|outer| batch.admit_to(*outer));
    draft.add(batch).map(drop)
}

/// The `CheckBatch` chore: finishes a batch that has nothing left. Returns false if it must be repeated.
pub fn finish_if_done(batch: &mut Batch, id: i64) -> Result<bool> {
    let Some(mut stored) = BATCH_BY_ID.get(id) else { return Ok(true) };
    if !BATCHES.lock(&stored, Wait::Skip).done() {
        return Ok(false);
    }
    let gate = members::gate(id);
    let is_growing = stored.changes().dirty_rows().any(|(_, standing)| standing != Standing::Stable);
    let mut finished = members::up_to_date(&stored);
    if !finished.has_nothing_left() || is_growing {
        return Ok(!finished.has_nothing_left());
    }
    batch.catch_up();
    finished.finished_at = Some(*stored.finished_at.get_or_insert(batch.now));
    stored.prune_at = Some(batch.now + KEPT_FOR);
    let outcome = if finished.failed == 0 { stored.on_success.take() } else { stored.on_failure.take() };
    let (callbacks, holding) = ([outcome, stored.on_finish.take()], stored.holding.take());
    assert!(BATCHES.update(&mut stored, Wait::Block).done(), "the batch is locked");
    drop(gate);
    pending::mark(Duty::PruneBatches, ONLY_LANE, Mark::at(batch.now + KEPT_FOR));
    for job in callbacks.iter().flatten() {
        enqueue_callback(batch, job, &finished)
            .map_err(|error| error.within(format!("a callback of batch {id}")))?;
    }
    holding.iter().flat_map(Array::elements).flatten().for_each(|outer| batch.release_hold(outer));
    AWAITING_BATCH.eq(id).rows().for_each(|job| suspension::wake_now_or_later(batch, job));
    Ok(true)
}

fn own(id: i64) -> Result<Stored<JobBatch>> {
    let batch = members::find(id)?;
    access::require_owner("batch", &Text::new(&id.to_string()), batch.owner).map(|()| batch)
}

/// Returns whether it was open.
fn close(id: i64) -> Result<bool> {
    let was_open = BATCH_BY_ID.eq(id).update_only(|batch| Ok(!std::mem::replace(&mut batch.closed, true)))?;
    // Closing it again finishes a batch whose members ended in this transaction, which the ticker cannot see.
    let is_due = |batch: Stored<JobBatch>| {
        batch.finished_at.is_none() && members::up_to_date(&batch).has_nothing_left()
    };
    if BATCH_BY_ID.get(id).is_some_and(is_due) {
        // A callback that is refused must not undo the closing.
        let attempt = transaction::attempt(|| Batch::run(|batch| finish_if_done(batch, id)));
        if !matches!(attempt, Ok(Ok(true))) {
            Chore::new(ChoreKind::CheckBatch, id, id).leave();
        }
    }
    Ok(was_open)
}

/// Returns how many it cancelled, or `None` if it found none.
fn cancel_members(id: i64) -> Result<Option<i64>> {
    Batch::run(|batch| {
        let mut ids = BTreeSet::new();
        for job in JOB_BY_BATCH.eq(id).rows() {
            ids.extend(batch.permit(&job, Transition::Cancel)?.map(|_| job.id));
        }
        Ok((!ids.is_empty()).then(|| batch.cancel_all(ids)))
    })
}

sql_functions!(
    fn open_batch(
        description: Option<Text>,
        on_success: Option<Json>,
        on_failure: Option<Json>,
        on_finish: Option<Json>,
    ) -> Result<i64> {
        check::note("description", &description)?;
        let role = Role::current();
        let owner = access::owner_id(role)?;
        Batch::run(|batch| {
            let mut holding = Vec::new();
            for (name, job) in
                [("on_success", &on_success), ("on_failure", &on_failure), ("on_finish", &on_finish)]
            {
                let Some(job) = job else { continue };
                check::json(name, job)?;
                let mut prepare = || {
                    let draft = callback(job, role, batch.now)?;
                    batch.target(role, &draft.queue)?;
                    holding.extend(draft.job.batch_id);
                    draft.job.batch_id.map_or(Ok(()), |outer| batch.hold(role, outer))
                };
                prepare().map_err(|error| error.within(name))?;
            }
            let opened = BATCHES.insert(JobBatch {
                id: IDS.next(),
                owner,
                created_at: batch.now,
                total: 0,
                completed: 0,
                failed: 0,
                holds: 0,
                changes_from: 0,
                closed: false,
                finished_at: None,
                prune_at: None,
                description,
                on_success,
                on_failure,
                on_finish,
                holding: (!holding.is_empty()).then(|| Array::new(&holding)),
            });
            Ok(opened.id)
        })
    }

    fn close_batch(id: i64) -> Result<bool> {
        close(own(id)?.id)
    }

    fn cancel_batch(id: i64) -> Result<i64> {
        own(id)?;
        let mut cancelled = 0;
        // A member that was finishing meanwhile may have added more.
        while let Some(more) = cancel_members(id)? {
            cancelled += more;
        }
        // An open batch may be only half filled, so it has not succeeded even if nothing failed.
        BATCH_BY_ID.eq(id).update_only(|batch| Ok(!batch.closed && batch.on_success.take().is_some()))?;
        close(id).map(|_| cancelled)
    }
);
