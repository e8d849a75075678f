//! Folds the changes that calls leave into their batch's counts, and deletes batches that are over.

use super::turn::{Gather, Place, Sight, Step, Terms, Turn};
use crate::hints::duties::{Mark, Subject};
use crate::pg::{Result, Stored, Time, Wait};
use crate::queue::produce::batches::KEPT_FOR;
use crate::queue::transition::members;
use crate::store::*;

/// The batch, which is locked, with the changes so far added.
struct Folding(Option<Stored<JobBatch>>);

impl Gather for Folding {
    fn begin(_: Terms) -> Self {
        Self(None)
    }

    fn end(self) {
        let Some(mut batch) = self.0 else { return };
        members::pass_folded_changes(&mut batch);
        if batch.has_nothing_left() {
            Chore::new(ChoreKind::CheckBatch, batch.id, batch.id).leave();
        } else {
            // A redrive opens a finished batch again.
            (batch.finished_at, batch.prune_at) = (None, None);
        }
        assert!(BATCHES.update(&mut batch, Wait::Block).done(), "the batch is locked");
    }
}

impl Folding {
    fn fold(&mut self, change: &Stored<BatchChange>) -> Step {
        if self.0.is_none() {
            let batch = BATCH_BY_ID.get(change.batch_id);
            if batch.as_ref().is_some_and(|batch| !BATCHES.lock(batch, Wait::Skip).done()) {
                return Step::Locked;
            }
            self.0 = batch;
        }
        let deleted = BATCH_CHANGES.delete(change, Wait::Skip);
        self.0.iter_mut().filter(|_| deleted.done()).for_each(|batch| batch.add(change));
        deleted.into()
    }
}

pub fn fold(turn: &mut Turn) -> Result<()> {
    let changes = CHANGE_BY_BATCH.eq(turn.lane).at_least(turn.from().key).at_most(turn.last_id()).rows();
    turn.each(
        changes,
        |change| Sight::due(change.id, Subject::Row(change.id)),
        |folding: &mut Folding, change| Ok(folding.fold(&change)),
    )
}

pub fn prune(turn: &mut Turn) -> Result<()> {
    let horizon = turn.horizon();
    let sight = |batch: &Stored<JobBatch>| {
        Sight::Due(Place { key: batch.prune_at.unwrap_or(horizon).0, tie: batch.id }, Subject::Row(batch.id))
    };
    let batches = turn.due_rows(BATCH_BY_PRUNING.all(), horizon, 0);
    let batches = batches.starting_at(Time(turn.from().key), turn.from().tie).rows();
    turn.each(batches, sight, |(), mut batch| {
        let is_in_use = [&DONE_BY_BATCH, &JOB_BY_BATCH, &AWAITING_BATCH]
            .iter()
            .any(|jobs| jobs.eq(batch.id).probe().is_some());
        if !is_in_use && batch.changes().probe().is_none() {
            return Ok(BATCHES.delete(&batch, Wait::Skip).into());
        }
        // Dead letters can stay for good, so the older the batch, the later the next look.
        let again_at = horizon + ((horizon - batch.finished_at.unwrap_or(horizon)) / 8).max(KEPT_FOR);
        batch.prune_at = Some(again_at);
        Ok(if BATCHES.update(&mut batch, Wait::Skip).done() {
            Step::Later(Mark::at(again_at))
        } else {
            Step::Locked
        })
    })
}
