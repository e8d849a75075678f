//! `depends_on`: passing a parent's outcome to its children, and taking it back on a redrive.
//!
//! A job that ends before it has got past its parents *lingers*: its edges get its outcome, so that a child
//! that needs it is skipped at once, but stay open until all of its own have closed. A job therefore
//! never starts before any of its ancestors has finished.
//!
//! Whoever acts on a child holds its row lock.

use super::inputs::Inputs;
use super::rules::Transition;
use super::{Answer, Batch, Retry, run};
use crate::pg::{Change, Standing, Stored, Text, Wait};
use crate::queue::LiveQueue;
use crate::store::*;

/// Well below the most that a `jsonb` value can hold.
const MOST_INPUT_BYTES: usize = 128 << 20;
/// How many children a batch tells even when it is out of time.
const FEWEST_TOLD: usize = 100;

fn are_edges_closed(child: i64) -> Answer {
    // Parents tend to finish in order, so the edges that have closed lie at the start.
    let (open, mut is_unsure) = (OPEN_EDGES.eq(child).backward(), false);
    for (_, standing) in open.dirty_rows() {
        if standing == Standing::Stable {
            return Answer::No;
        }
        is_unsure = true;
    }
    if is_unsure || open.first().is_some() { Answer::Unsure } else { Answer::Yes }
}

fn have_ancestors_finished(job: &Job) -> Answer {
    if job.is_awaiting_parents() { are_edges_closed(job.id) } else { Answer::Yes }
}

/// Returns `None` if the edge already says this.
fn record(edge: &mut Stored<Edge>, parent: &Job, has_cleared: Answer) -> Option<Change> {
    let lingers = if has_cleared == Answer::Yes { Ancestors::Finished } else { Ancestors::Unfinished };
    if edge.outcome.is_none() {
        edge.outcome = Some(parent.state);
        if !parent.has_large_result() {
            edge.result = parent.result.clone();
        }
    } else if edge.lingers == lingers || !edge.is_open() {
        return None;
    }
    edge.lingers = lingers;
    Some(EDGES.update(edge, Wait::Skip))
}

/// Gives a new edge its parent's outcome, unless the parent is unfinished or is being redriven.
pub(super) fn copy_outcome(edge: &mut Stored<Edge>, parent: &Stored<Job>) -> bool {
    if !parent.is_finished() {
        return false;
    }
    if DONE.standing(parent) != Standing::Stable {
        if parent.state != State::Completed {
            return false;
        }
        // It may be in the middle of being erased.
        edge.result = parent.result.clone();
    }
    record(edge, parent, have_ancestors_finished(parent)).is_some()
}

/// The caller holds the parent's row. Returns false if it must be repeated.
fn tell_children(batch: &mut Batch, parent: &Job) -> bool {
    let (mut has_cleared, mut told) = (None, 0);
    for mut edge in EDGE_BY_PARENT.eq(parent.id).rows().filter(|edge| edge.is_open()) {
        if told >= FEWEST_TOLD && batch.is_out_of_time() {
            return false;
        }
        match record(&mut edge, parent, *has_cleared.get_or_insert_with(|| have_ancestors_finished(parent))) {
            None => continue,
            Some(Change::Done) => batch.reconsider_at_close(edge.child, parent.queue_id),
            Some(_) => Chore::new(ChoreKind::CheckParents, parent.queue_id, edge.child).leave(),
        }
        told += 1;
    }
    has_cleared != Some(Answer::Unsure)
}

pub(super) fn pass_on_outcomes(batch: &mut Batch, finished: &[Box<Job>]) {
    let ids = finished.iter().map(|job| job.id);
    let (Some(lowest), Some(highest)) = (ids.clone().min(), ids.max()) else { return };
    let are_childless = match lowest < highest {
        true => EDGE_BY_PARENT.key_after(lowest - 1).is_none_or(|parent| parent > highest),
        false => EDGE_BY_PARENT.eq(lowest).is_surely_empty(),
    };
    if are_childless {
        return;
    }
    for parent in finished {
        if !tell_children(batch, parent) {
            Chore::new(ChoreKind::TellChildren, parent.queue_id, parent.id).leave();
        }
    }
}

/// The `TellChildren` chore. Returns false if it must be repeated.
pub fn tell_children_of(batch: &mut Batch, id: i64) -> bool {
    batch.write_buffered();
    DONE_BY_ID
        .get(id)
        .is_none_or(|parent| DONE.lock(&parent, Wait::Skip).done() && tell_children(batch, &parent))
}

fn pass_parents(batch: &mut Batch, queue: &LiveQueue, mut child: Stored<Job>) -> Change {
    batch.catch_up();
    let has_completed = |edge: Stored<Edge>| edge.outcome == Some(State::Completed);
    if child.runs_on_failure == RunsOn::Failure && EDGE_BY_CHILD.eq(child.id).rows().all(has_completed) {
        child.last_error = Some(Text::new("skipped because every job that it depends on completed"));
        return batch.finish(queue, child, Transition::Skip, Wait::Skip);
    }
    let inputs = Inputs::of(child.id);
    let bytes = inputs.bytes();
    if bytes > MOST_INPUT_BYTES {
        let error = Text::new(&format!(
            "its parents' results take {bytes} bytes, and the limit is {MOST_INPUT_BYTES}"
        ));
        return batch.fail(queue, child, &error, Retry::Never, Wait::Skip).0;
    }
    batch.advance_key_at_close(&child);
    queue.update(&mut child, Transition::PassParents, Wait::Skip, |child| {
        (child.awaits_parents, child.ready_at) = (Parents::Passed, Some(batch.now));
        child.begin_waiting();
        child.inputs = inputs.for_row();
    })
}

/// Whether a blocked job can now be skipped or go on.
fn is_decided(child: &Job) -> Answer {
    if FAILED_EDGES.get(child.id).is_some() {
        return Answer::Yes;
    }
    match are_edges_closed(child.id) {
        Answer::Yes => run::has_turn(child),
        answer => answer,
    }
}

/// Acts on a change of a job's edges or its run. Returns false if that depends on another transaction.
pub(super) fn reconsider(batch: &mut Batch, id: i64) -> bool {
    let Some(mut child) = find_job(id).filter(|job| job.is_awaiting_parents()) else { return true };
    let answer = if child.is_finished() { are_edges_closed(id) } else { is_decided(&child) };
    if answer != Answer::Yes {
        return answer == Answer::No;
    }
    if !child.table().lock(&child, Wait::Skip).done() {
        return false;
    }
    if child.is_finished() {
        return tell_children(batch, &child);
    }
    let Some(queue) = batch.queue(child.queue_id) else { return true };
    if let Some(edge) = FAILED_EDGES.eq(id).first() {
        let outcome = edge.outcome.map_or("", State::word);
        child.last_error =
            Some(Text::new(&format!("skipped because job {} ended as {outcome}", edge.parent)));
        batch.catch_up();
        return batch.finish(&queue, child, Transition::Skip, Wait::Skip).done();
    }
    // A redrive may have committed between the first look and the lock.
    OPEN_EDGES.get(id).is_none()
        && run::has_turn(&child) == Answer::Yes
        && pass_parents(batch, &queue, child).done()
}

/// The `CheckParents` chore, for a job whose edges a finishing parent may not have seen.
/// Returns false if it must be repeated.
pub fn check_parents(batch: &mut Batch, id: i64) -> bool {
    batch.write_buffered();
    let mut is_certain = true;
    for mut edge in OPEN_EDGES.eq(id).rows() {
        is_certain &= match find_job(edge.parent) {
            Some(parent) if parent.is_finished() => {
                let has_cleared = have_ancestors_finished(&parent);
                DONE.lock(&parent, Wait::Skip).done()
                    && record(&mut edge, &parent, has_cleared).is_none_or(Change::done)
                    && has_cleared != Answer::Unsure
            }
            Some(parent) => {
                JOBS.standing(&parent) == Standing::Stable && EDGES.standing(&edge) == Standing::Stable
            }
            None => {
                (edge.outcome, edge.lingers) = (edge.outcome.or(Some(State::Cancelled)), Ancestors::Finished);
                EDGES.update(&mut edge, Wait::Skip).done()
            }
        };
    }
    reconsider(batch, id) && is_certain
}

/// Changes the edges to those of a job's children that have not got past their parents, and returns the
/// children whose edge changed. It waits for other transactions, and leaves the children locked.
fn reopen(parent: i64, edit: impl Fn(&mut Edge) -> bool) -> Vec<i64> {
    let edges = EDGE_BY_PARENT.eq(parent);
    // A child that is being enqueued may have copied the outcome.
    let writers: Vec<_> =
        edges.dirty_rows().filter(|(edge, _)| edge.outcome.is_some()).map(|(_, standing)| standing).collect();
    writers.into_iter().for_each(Standing::wait_for_writer);
    let mut children: Vec<_> = edges.rows().map(|edge| edge.child).collect();
    children.sort_unstable();
    children.retain(|id| {
        let still_awaits = loop {
            let Some(child) = find_job(*id).filter(|child| child.is_awaiting_parents()) else { break false };
            if child.table().lock(&child, Wait::Block).done() {
                break true;
            }
        };
        still_awaits
            && EDGE_BY_CHILD.eq(*id).eq(parent).update_all(|edge| Ok(edit(edge))).is_ok_and(|count| count > 0)
    });
    children
}

/// Takes back a redriven parent's outcome.
pub(super) fn withdraw_outcome(parent: i64) -> Vec<i64> {
    reopen(parent, |edge| {
        (edge.result, edge.lingers) = (None, Ancestors::Finished);
        edge.outcome.take().is_some()
    })
}

/// For a job that stays finished while an ancestor of it is unfinished again.
pub fn linger_again(parent: i64) -> Vec<i64> {
    reopen(parent, |edge| {
        edge.outcome.is_some()
            && std::mem::replace(&mut edge.lingers, Ancestors::Unfinished) == Ancestors::Finished
    })
}
