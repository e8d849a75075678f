//! Adds a single entry to the leaf of a B-tree that took this backend's last one, without a descent.
//!
//! A leaf is trusted for nothing but what it holds now: the entry goes in only strictly between two of its items,
//! or after its last and below its bound, and only into free space. All else is left to the server.

use super::btree::Probe;
use super::integer_key::{Entry, IntegerKey, Miss};
use super::leaf::{Leaf, NewItem};
use crate::pg::server::memory::in_scratch_memory;
use crate::pg::server::record::Cells;
use crate::pg::server::{hot, transaction};
use pgrx::pg_sys::{self, Buffer, ItemPointerData, Relation};
use std::cell::Cell;

/// Misses past this many make the pauses no longer than the 64 entries that they have reached.
const MOST_MISSES: u8 = 12;
/// A visit to a known buffer does not count as a use, and the server would evict the leaf.
const COUNTED_VISIT_EVERY: u8 = 8;

pub(super) struct Tip {
    file: hot::FileName,
    /// The page, and the buffer that it was in.
    leaf: Cell<Option<(u32, Buffer)>>,
    visits: Cell<u8>,
    /// In a row.
    misses: Cell<u8>,
    /// How many entries go straight to the server, so that scattered keys waste few looks.
    pause: Cell<u8>,
}

/// An entry to add.
pub(super) struct Addition<'a> {
    tip: &'a Tip,
    key: &'a IntegerKey,
    entry: Entry,
    must_be_new: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Added,
    /// That page is worth a try.
    Perhaps(u32),
    Elsewhere,
    /// It belongs here, but takes a split, a change to a list, or the check of a key that may be taken.
    ForServer,
}

impl Tip {
    /// # Safety
    /// The index is open.
    pub unsafe fn of(index: Relation) -> Self {
        // SAFETY: the caller's promise. A change to the file invalidates the index.
        #[cfg(any(feature = "pg14", feature = "pg15"))]
        let file = unsafe { (*index).rd_node };
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        // SAFETY: as above.
        let file = unsafe { (*index).rd_locator };
        let (leaf, visits, misses, pause) = Default::default();
        Self { file, leaf, visits, misses, pause }
    }

    /// `None` if the server is to add it. Only that tells serializable readers of the leaf.
    pub fn prepare<'a>(
        &'a self,
        key: &'a IntegerKey,
        (row, place): (&Cells, ItemPointerData),
        must_be_new: bool,
    ) -> Option<Addition<'a>> {
        if self.pause.replace(self.pause.get().saturating_sub(1)) > 0 || transaction::is_serializable() {
            return None;
        }
        Some(Addition { tip: self, key, entry: key.entry(row, place)?, must_be_new })
    }

    /// The first miss after a pause says nothing, so only every second one begins another.
    fn count_miss(&self) {
        let misses = self.misses.get() + 1;
        self.pause.set(if misses.is_multiple_of(2) { 1 << (misses / 2) } else { 0 });
        self.misses.set(if misses == MOST_MISSES { misses - 2 } else { misses });
    }
}

impl Addition<'_> {
    /// Releases the buffer.
    /// # Safety
    /// It holds that page of the index, pinned and locked for writing.
    unsafe fn add_to(&self, page: u32, buffer: Buffer) -> Outcome {
        self.tip.leaf.set(Some((page, buffer)));
        // SAFETY: the caller's promise. The entry was formed for this index, and the item found for it.
        unsafe {
            let outcome = Leaf::in_buffer(buffer).map_or(Outcome::Elsewhere, |leaf| {
                match self.key.item_after(&self.entry, &leaf, self.must_be_new, None) {
                    Ok(item) if item == leaf.entries().start => Outcome::Elsewhere,
                    Ok(item) if leaf.insert(NewItem::new(self.entry.as_tuple(), item)) => Outcome::Added,
                    Ok(_) | Err(Miss::ForServer) => Outcome::ForServer,
                    Err(Miss::FurtherRight(page)) => Outcome::Perhaps(page),
                }
            });
            hot::UnlockReleaseBuffer(buffer);
            outcome
        }
    }

    /// Tries the last leaf, if that is still in its buffer.
    /// # Safety
    /// The index is locked for writing, and has not been invalidated since the tip was made.
    pub unsafe fn try_last_leaf(&self) -> Outcome {
        let Some((page, buffer)) = self.tip.leaf.get() else { return Outcome::Elsewhere };
        self.tip.visits.set((self.tip.visits.get() + 1) % COUNTED_VISIT_EVERY);
        // SAFETY: the caller's promise, by which the file is the index's.
        unsafe {
            if self.tip.visits.get() == 0
                || !hot::ReadRecentBuffer(self.tip.file, pg_sys::ForkNumber::MAIN_FORKNUM, page, buffer)
            {
                return Outcome::Perhaps(page);
            }
            hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as _);
            let outcome = self.add_to(page, buffer);
            if outcome == Outcome::Added {
                self.tip.misses.set(0);
            }
            outcome
        }
    }

    /// Goes on from the outcome of `try_last_leaf`, and returns whether the entry was added.
    /// # Safety
    /// As there, and `index` and `heap` are the index and its table, open.
    #[inline(never)]
    pub unsafe fn try_other_leaves(&self, heap: Relation, index: Relation, mut outcome: Outcome) -> bool {
        // SAFETY: the caller's promise. A B-tree's file never loses a page.
        unsafe {
            for _ in 0..2 {
                let Outcome::Perhaps(page) = outcome else { break };
                let buffer = hot::ReadBuffer(index, page);
                hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as _);
                outcome = self.add_to(page, buffer);
            }
            if outcome == Outcome::Added {
                return true;
            }
            self.tip.count_miss();
            let descend = || {
                let buffer = Probe::new(index, self.entry.as_tuple(), self.must_be_new)?.lock_leaf(heap);
                Some(self.add_to(hot::BufferGetBlockNumber(buffer), buffer))
            };
            outcome != Outcome::ForServer && in_scratch_memory(descend) == Some(Outcome::Added)
        }
    }
}
