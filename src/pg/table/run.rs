//! Adds a run of entries to one leaf of a B-tree, with one descent and one WAL record.
//!
//! An entry is added only strictly between two neighbours, and only into free space. Splits, deletions and the
//! check of a key that may be taken are left to the server.

use super::btree::{self, Probe};
use super::integer_key::{Entry, IntegerKey};
use super::leaf::{Leaf, NewItem};
use crate::pg::server::hot;
use crate::pg::server::interrupts::check_interrupts;
use pgrx::pg_sys::{self, ItemIdData, ItemPointerData, Relation};

/// Fewer entries are added one by one, which the server may then merge into lists.
pub(super) const SHORTEST_RUN: usize = 8;
/// An entry's own record costs as much WAL as this many line pointers that a run pushes back.
const POINTERS_IN_RECORD: usize = 11;
/// Keeps a list well below the third of a page that an entry may take, whatever the size of a page.
const LONGEST_LIST: usize = pg_sys::BLCKSZ as usize / 64;

/// What became of the first entries.
pub(super) enum Run {
    Added(usize),
    /// These are for the server to add.
    Declined(usize),
}

struct Plan<'a> {
    leaf: &'a Leaf,
    key: &'a IntegerKey,
    must_be_new: bool,
    may_list: bool,
    free_bytes: usize,
    items: Vec<NewItem>,
}

impl Plan<'_> {
    fn item_after(&self, entry: &Entry) -> Option<u16> {
        let earliest = self.items.last().map(|item| item.before);
        // SAFETY: `add_run` has its caller's promise for the key, and has found the leaf in that index.
        unsafe { self.key.item_after(entry, self.leaf, self.must_be_new, earliest) }.ok()
    }

    /// Plans an item for the first entry and those that can share its list. Returns how many that is.
    fn add(&mut self, entries: &[Entry]) -> Option<usize> {
        let first = entries.first()?;
        let before = self.item_after(first)?;
        let room = self.free_bytes.checked_sub(size_of::<ItemIdData>() + first.size())?;
        let most = (room / 8 * 8 / size_of::<ItemPointerData>()).min(LONGEST_LIST);
        let equal = entries.iter().take(if self.may_list { most.max(1) } else { 2 });
        let count = equal.take_while(|other| other.has_key_of(first)).count();
        (count == 1 || !self.must_be_new).then_some(())?;
        let is_list = count > 1 && self.may_list && self.item_after(&entries[count - 1]) == Some(before);
        let places = || Vec::from_iter(entries[..count].iter().map(Entry::place));
        // SAFETY: the entries ascend, and this index may list their places.
        let item = unsafe {
            NewItem::new(
                if is_list { btree::form_list(first.as_tuple(), &places()) } else { first.as_tuple() },
                before,
            )
        };
        self.free_bytes -= size_of::<ItemIdData>() + item.size;
        self.items.push(item);
        Some(if is_list { count } else { 1 })
    }
}

/// Adds as many of the first entries as go to one leaf, if that is worth it. With `must_be_new`, none
/// is added whose key the index has.
/// # Safety
/// `index` is a logged B-tree of `heap` with that key, and both are open for writing. The entries, of which there is
/// one at least, ascend and are of new row versions there. The current memory context is short-lived.
pub(super) unsafe fn add_run(
    (heap, index): (Relation, Relation),
    key: &IntegerKey,
    entries: &[Entry],
    must_be_new: bool,
) -> Run {
    check_interrupts();
    // SAFETY: the caller's promise. The search shows that the first entry belongs no further left, and so none does.
    // After an error, the rollback releases the leaf.
    unsafe {
        let Some(probe) = Probe::new(index, entries[0].as_tuple(), must_be_new) else {
            return Run::Declined(entries.len());
        };
        let (buffer, may_list) = (probe.lock_leaf(heap), !must_be_new && probe.may_list_places());
        let run = Leaf::in_buffer(buffer).map_or(Run::Declined(1), |leaf| {
            let (free_bytes, items) = (leaf.free_bytes(), Vec::with_capacity(entries.len()));
            let (mut plan, mut added) =
                (Plan { leaf: &leaf, key, must_be_new, may_list, free_bytes, items }, 0);
            while let Some(count) = plan.add(&entries[added..]) {
                added += count;
            }
            let pushed_back = plan.items.first().map_or(0, |first| leaf.entries().end - first.before);
            if added < SHORTEST_RUN || usize::from(pushed_back) > added * POINTERS_IN_RECORD {
                return Run::Declined(entries.len().min(added + 1));
            }
            leaf.insert_all(&plan.items);
            Run::Added(added)
        });
        hot::UnlockReleaseBuffer(buffer);
        run
    }
}
