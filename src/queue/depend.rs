//! `depends_on`: passing a parent's outcome to its children, and taking it back on a redrive.
//!
//! Whoever decides about a child holds its row lock, so two parents that finish together cannot
//! each leave the decision to the other.

use super::settle::{Retry, fail_attempt};
use super::{Batch, LiveQueue, find_job};
use crate::pg::{Change, JsonObject, Standing, Stored, Text, Wait};
use crate::store::*;

/// Well below the most that a `jsonb` value can hold.
const MOST_INPUT_BYTES: usize = 128 << 20;

pub(super) fn record_outcome(edge: &mut Stored<Edge>, parent: &Job, wait: Wait) -> Change {
    (edge.outcome, edge.result) = (Some(parent.state), parent.result.clone());
    EDGES.update(edge, wait)
}

pub(super) fn pass_on_outcomes(batch: &mut Batch, finished: &[Box<Job>]) {
    let ids = finished.iter().map(|job| job.id);
    let (Some(lowest), Some(highest)) = (ids.clone().min(), ids.max()) else { return };
    if lowest < highest && EDGE_BY_PARENT.all().at_least(lowest).at_most(highest).first().is_none() {
        return;
    }
    for parent in finished {
        for mut edge in EDGE_BY_PARENT.eq(parent.id).rows().filter(|edge| edge.outcome.is_none()) {
            // Only the pruner can be in the way, when the child has long finished.
            if record_outcome(&mut edge, parent, Wait::Block).done() {
                batch.children.insert(edge.child);
            }
        }
    }
}

fn unblock(batch: &mut Batch, queue: &LiveQueue, mut child: Stored<Job>) -> Change {
    let edges: Vec<_> = EDGE_BY_CHILD.eq(child.id).rows().map(|edge| *edge.row).collect();
    let bytes: usize = edges.iter().filter_map(|edge| edge.result.as_ref()).map(|result| result.size()).sum();
    if bytes > MOST_INPUT_BYTES {
        let error = Text::new(&format!(
            "its parents' results take {bytes} bytes, and the limit is {MOST_INPUT_BYTES}"
        ));
        return fail_attempt(batch, queue, child, &error, Retry::Never, Wait::Skip).0;
    }
    batch.keys.extend(child.serial_key.clone().map(|key| (queue.id, key)));
    queue.update(&mut child, Wait::Skip, |child| {
        child.awaits_parents = None;
        child.state = if child.serial_key.is_some() { State::Blocked } else { State::Ready };
        if !edges.is_empty() {
            let add = |inputs: JsonObject, edge: Edge| inputs.json(edge.input, edge.result);
            child.inputs = Some(edges.into_iter().fold(JsonObject::default(), add).build());
        }
    })
}

/// Has `reconsider` look at a job when the batch closes.
pub fn reconsider_soon(batch: &mut Batch, id: i64) {
    batch.children.insert(id);
}

/// Unblocks or skips a job if its parents' outcomes allow. Returns false if another transaction has it.
pub fn reconsider(batch: &mut Batch, id: i64) -> bool {
    let Some(mut child) = JOB_BY_ID.get(id).filter(|job| job.is_awaiting_parents()) else { return true };
    let Some(queue) = batch.queue(child.queue_id) else { return true };
    if !JOBS.lock(&child, Wait::Skip).done() {
        return false;
    }
    if let Some(edge) = FAILED_EDGES.get(id) {
        let outcome = edge.outcome.map_or("", State::word);
        child.last_error =
            Some(Text::new(&format!("skipped because job {} ended as {outcome}", edge.parent)));
        return batch.finish(&queue, child, State::Skipped, Wait::Skip).done();
    }
    OPEN_EDGES.get(id).is_some() || unblock(batch, &queue, child).done()
}

/// The ticker's check of a child whose edges a finishing parent may not have seen.
/// Returns false if it must be repeated.
pub fn check_parents(batch: &mut Batch, id: i64) -> bool {
    let mut is_certain = true;
    for mut edge in OPEN_EDGES.eq(id).rows() {
        is_certain &= match find_job(edge.parent) {
            Some(parent) if parent.is_finished() => {
                DONE.lock(&parent, Wait::Skip).done() && record_outcome(&mut edge, &parent, Wait::Skip).done()
            }
            Some(parent) => {
                JOBS.standing(&parent) == Standing::Stable && EDGES.standing(&edge) == Standing::Stable
            }
            None => {
                edge.outcome = Some(State::Cancelled);
                EDGES.update(&mut edge, Wait::Skip).done()
            }
        };
    }
    // Locking a child that must go on waiting would only get in the way of its parents' consumers.
    let goes_on_waiting = OPEN_EDGES.get(id).is_some() && FAILED_EDGES.get(id).is_none();
    (goes_on_waiting || reconsider(batch, id)) && is_certain
}

/// Takes back a redriven parent's outcome, and returns the children that it may have got skipped.
pub(super) fn withdraw_outcome(parent: i64) -> Vec<i64> {
    let mut children: Vec<_> = EDGE_BY_PARENT.eq(parent).rows().map(|edge| edge.child).collect();
    children.sort_unstable();
    children.retain(|id| {
        let still_awaits = loop {
            let Some(child) = find_job(*id).filter(|child| child.is_awaiting_parents()) else { break false };
            if (if child.is_finished() { &DONE } else { &JOBS }).lock(&child, Wait::Block).done() {
                break true;
            }
        };
        let reopen = |edge: &mut Edge| {
            edge.result = None;
            Ok(edge.outcome.take().is_some())
        };
        still_awaits && EDGE_BY_CHILD.eq(*id).eq(parent).update_all(reopen).is_ok()
    });
    children
}
