//! What `queue_stats` is made of, on its way from a transaction to the ticker. It costs no WAL.
//!
//! A transaction holds a seat for each queue that it works on, and adds its figures there when it commits.
//! The ticker takes them out before its own commit, so a crash loses some and counts none twice.

mod figures;
mod seats;

pub use figures::{Count, FIELDS, Figures, Measure};
pub(super) use seats::{FILE, SETS};
pub use seats::{abandon, queue_after};

use super::board;
use super::databases::Database;
use super::duties::{Duty, Mark, Start};
use super::lines::Line;
use crate::pg::transaction::{self, Ending};
use crate::pg::{SECOND, Time, savepoint};
use seats::Seat;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

const WRITTEN_WITHIN: i64 = 5 * SECOND;

struct Share {
    seat: Seat,
    if_kept: Figures,
    if_undone: Figures,
}

impl Share {
    fn end(self, line: Line, is_kept: bool) {
        if self.seat.leave(if is_kept { &self.if_kept } else { &self.if_undone }) {
            Database::current().inspect(|database| board::post(database, Duty::Stats, line.queue, mark()));
        }
    }
}

#[derive(Default)]
struct Ledger {
    /// By the depth of their subtransaction.
    shares: BTreeMap<(i32, Line), Share>,
    /// By queue, for those that found no seat in the call in progress.
    unseated: BTreeMap<i64, Figures>,
}

thread_local!(static LEDGER: RefCell<Ledger> = RefCell::default());

impl Ledger {
    fn share(&mut self, line: Line) -> Option<&mut Share> {
        Some(match self.shares.entry((savepoint::depth(), line)) {
            Entry::Occupied(share) => share.into_mut(),
            Entry::Vacant(place) => {
                let (if_kept, if_undone) = Default::default();
                place.insert(Share { seat: Seat::hold(line)?, if_kept, if_undone })
            }
        })
    }

    fn end_subtransaction(&mut self, is_kept: bool) {
        while let Some(last) = self.shares.last_entry().filter(|last| last.key().0 >= savepoint::depth()) {
            let ((depth, line), share) = last.remove_entry();
            match self.shares.entry((depth - 1, line)) {
                _ if !is_kept => share.end(line, false),
                Entry::Vacant(place) => _ = place.insert(share),
                Entry::Occupied(mut outer) => {
                    outer.get_mut().if_kept.merge(&share.if_kept);
                    outer.get_mut().if_undone.merge(&share.if_undone);
                    share.seat.leave(&Figures::default());
                }
            }
        }
    }

    fn end(&mut self, ending: Ending) {
        self.unseated.clear();
        while ending != Ending::RollbackToSavepoint
            && let Some(((_, line), share)) = self.shares.pop_last()
        {
            // Nothing tells us how a prepared transaction ends, and most commit.
            share.end(line, ending != Ending::Rollback);
        }
    }
}

pub(super) fn init() {
    savepoint::on_ending(|is_kept| LEDGER.with_borrow_mut(|ledger| ledger.end_subtransaction(is_kept)));
    transaction::on_ending(|ending| LEDGER.with_borrow_mut(|ledger| ledger.end(ending)));
}

/// For a queue that has just got figures.
pub fn mark() -> Mark {
    Mark { due: Time::now() + WRITTEN_WITHIN, from: Start::Beginning }
}

/// Adds to a queue's figures if the transaction commits. `take_unseated` must follow within the call.
pub fn note(line: Line, add: impl FnOnce(&mut Figures)) {
    LEDGER.with_borrow_mut(|ledger| match ledger.share(line) {
        Some(share) => add(&mut share.if_kept),
        None => add(ledger.unseated.entry(line.queue).or_default()),
    });
}

/// The figures that shared memory has no room for, by queue.
pub fn take_unseated() -> BTreeMap<i64, Figures> {
    LEDGER.with_borrow_mut(|ledger| std::mem::take(&mut ledger.unseated))
}

/// A queue's committed figures, and the time of the first. A rollback puts them back.
pub fn take(line: Line) -> Option<(Time, Figures)> {
    LEDGER.with_borrow_mut(|ledger| {
        let share = ledger.share(line)?;
        share.seat.take().inspect(|(_, figures)| share.if_undone.merge(figures))
    })
}
