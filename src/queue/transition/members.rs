//! Counting the members of users' batches. Each call inserts its changes, and the ticker folds them in.
//!
//! Under a batch's gate, whoever adds to it writes a change if it has not finished, and whoever finishes it
//! makes sure that no open transaction has written one. Other writers share the gate, so whoever has it alone
//! knows that every change that has an id also has its row.

use crate::access::{self, Right};
use crate::error;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::lock::{Gate, Mode};
use crate::pg::role::Role;
use crate::pg::{JsonObject, Result, Standing, Stored, Text, check_interrupts};
use crate::queue::LiveQueue;
use crate::store::*;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

const BATCHES_REMEMBERED: usize = 1_000;

thread_local! {
    /// For each batch, the last that this session found. A search for one that runs long passes all that have run since.
    static ENTITLING_MEMBERS: RefCell<BTreeMap<i64, i64>> = const { RefCell::new(BTreeMap::new()) };
}

pub fn gate(id: i64) -> Gate {
    CHANGE_BY_BATCH.eq(id).gate()
}

pub fn find(id: i64) -> Result<Stored<JobBatch>> {
    BATCH_BY_ID.get(id).ok_or_else(|| error!(NotFound, "batch {id} does not exist"))
}

/// The batch with all committed changes added. That holds only if the row is still its newest version.
pub fn up_to_date(batch: &JobBatch) -> JobBatch {
    let mut batch = batch.clone();
    batch.changes().rows().for_each(|change| batch.add(&change));
    batch
}

/// Its owner may add to a batch and wait for it, and so may a consumer of one of its running members.
pub fn require_part(role: Role, batch: &JobBatch) -> Result<()> {
    let entitles = |job: &Stored<Job>| {
        (job.batch_id, job.state) == (Some(batch.id), State::Running)
            && LiveQueue::with_id(job.queue_id)
                .is_some_and(|queue| queue.require(role, Right::Consume).is_ok())
    };
    if access::acts_for(role, batch.owner) {
        return Ok(());
    }
    let remembered = ENTITLING_MEMBERS.with_borrow_mut(|members| members.remove(&batch.id));
    let search = || JOB_BY_BATCH.eq(batch.id).eq(State::Running).backward().rows().find(entitles);
    if let Some(member) = remembered.and_then(|id| JOB_BY_ID.get(id)).filter(entitles).or_else(search) {
        ENTITLING_MEMBERS.with_borrow_mut(|members| {
            if members.len() == BATCHES_REMEMBERED {
                members.pop_first();
            }
            members.insert(batch.id, member.id);
        });
        return Ok(());
    }
    Err(error!(NotAllowed, "permission denied for batch {}", batch.id)
        .hint("The batch belongs to another role, and you can consume none of its running members."))
}

impl JobBatch {
    /// The row of the view `batches`, for one that has finished.
    pub fn describe(&self, object: JsonObject) -> JsonObject {
        object
            .number("id", self.id)
            .text("description", self.description.as_ref())
            .text("state", Some(&Text::new("finished")))
            .number("total", self.total)
            .number("unfinished", self.unfinished())
            .number("completed", self.completed)
            .number("failed", self.failed)
            .time("created_at", Some(self.created_at))
            .time("finished_at", self.finished_at)
    }
}

/// Moves `changes_from` to the oldest change that is left, committed or not. The batch must be locked.
pub fn pass_folded_changes(batch: &mut JobBatch) {
    let unwritten = IDS.last() + 1;
    drop(gate(batch.id));
    let oldest = batch.changes().dirty_rows().next();
    batch.changes_from = oldest.map_or(unwritten, |(change, _)| change.id.min(unwritten));
}

fn write(change: BatchChange) {
    BATCH_CHANGES.expect_write();
    write_under(&CHANGE_BY_BATCH.eq(change.batch_id).gate_in(Mode::Use), change);
}

fn write_under(_: &Gate, change: BatchChange) {
    let change = BATCH_CHANGES.insert(BatchChange { id: IDS.next(), ..change });
    pending::mark(Duty::Batches, change.batch_id, Mark::now_from(change.id));
}

/// Writes a change that only an unfinished batch takes.
fn enter(role: Role, change: BatchChange) -> Result<()> {
    let id = change.batch_id;
    BATCH_CHANGES.expect_write();
    loop {
        check_interrupts();
        let batch = find(id)?;
        require_part(role, &batch)?;
        let gate = gate(id);
        let has_finished = batch.finished_at.is_some() && up_to_date(&batch).has_nothing_left();
        let standing = BATCHES.standing(&batch);
        let is_finishing =
            || BATCH_BY_ID.eq(id).dirty_rows().any(|(newer, _)| newer.finished_at > batch.finished_at);
        if standing == Standing::Gone || (standing != Standing::Stable && is_finishing()) {
            drop(gate);
            standing.wait_for_writer();
        } else if has_finished {
            return Err(error!(WrongState, "batch {id} has finished")
                .hint("Add members before close_batch, or from a member that is still running."));
        } else {
            write_under(&gate, change);
            return Ok(());
        }
    }
}

/// One call's changes.
#[derive(Default)]
pub struct Members {
    changes: BTreeMap<i64, BatchChange>,
    /// The batches that cannot finish before this transaction ends.
    entered: BTreeSet<i64>,
}

impl Members {
    fn change(&mut self, batch_id: i64) -> &mut BatchChange {
        self.changes.entry(batch_id).or_insert_with(|| BatchChange { batch_id, ..BatchChange::default() })
    }

    pub(super) fn add(&mut self, role: Role, batch: Option<i64>, total: i64) -> Result<()> {
        match batch {
            Some(batch_id) if self.entered.insert(batch_id) => {
                enter(role, BatchChange { batch_id, total, ..BatchChange::default() })?;
            }
            Some(batch_id) => self.change(batch_id).total += total,
            None => {}
        }
        Ok(())
    }

    /// Counts how a member ended, or takes that back.
    pub(super) fn count_ending(&mut self, job: &Job, count: i64) {
        if let Some(change) = job.batch_id.map(|batch| self.change(batch)) {
            *if job.state == State::Completed { &mut change.completed } else { &mut change.failed } += count;
        }
    }

    pub(super) fn write(self) {
        self.changes.into_values().for_each(write);
    }
}

impl super::Batch {
    /// Keeps a batch from finishing until `release_hold`.
    pub fn hold(&mut self, role: Role, batch_id: i64) -> Result<()> {
        enter(role, BatchChange { batch_id, holds: 1, ..BatchChange::default() })
    }

    pub fn release_hold(&mut self, batch: i64) {
        self.members.change(batch).holds -= 1;
    }

    /// Lets this call add to a batch on the strength of an earlier `hold`, and open it again if need be.
    pub fn admit_to(&mut self, batch: i64) {
        self.members.entered.insert(batch);
    }
}
