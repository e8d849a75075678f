//! Adds a run of entries to one leaf of a B-tree, with one descent and one WAL record.
//!
//! An entry is added only where the server's own comparison puts it strictly between two neighbours,
//! and only into free space. Splits, deletions and the check of a key that may be taken are left to the server.

use super::btree::{self, MOST_KEY_COLUMNS, Probe};
use crate::pg::server::hot;
use crate::pg::server::interrupts::check_interrupts;
use pgrx::itemptr::item_pointer_to_u64;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Page, Relation};

/// A header, the columns, and the padding of a list.
const LARGEST_ENTRY: usize = 8 * (MOST_KEY_COLUMNS + 3);
/// Fewer entries take less time one by one than the comparison of a whole page that their record needs.
pub(super) const SHORTEST_RUN: usize = 8;
/// An entry's own record costs as much WAL as this many line pointers that a run pushes back.
const POINTERS_IN_RECORD: usize = 11;
/// Keeps a list well below the third of a page that an entry may take, whatever the size of a page.
const LONGEST_LIST: usize = pg_sys::BLCKSZ as usize / 64;

/// The key of a row, in columns that are passed by value and are not NULL. The rest are zero.
pub(super) struct Entry {
    pub values: [Datum; MOST_KEY_COLUMNS],
    pub place: ItemPointerData,
}

/// What became of the first entries.
pub(super) enum Run {
    Added(usize),
    /// These are for the server to add.
    Declined(usize),
}

/// A server that compares replayed pages would stop at a B-tree's hints, which it masks only in its own records.
pub(super) fn may_add_runs() -> bool {
    // SAFETY: the setting has a flag for each kind of record.
    unsafe { !*pg_sys::wal_consistency_checking.add(pg_sys::RmgrIds::RM_GENERIC_ID as usize) }
}

/// The copy of a locked leaf that becomes the leaf if the run is kept.
struct Draft {
    index: Relation,
    page: Page,
    probe: Probe,
    must_be_new: bool,
    first_item: u16,
    /// Of the entry that was added last.
    latest_item: Option<u16>,
    /// The most items that an added one went in front of.
    pushed_back: u16,
}

impl Draft {
    fn end(&self) -> u16 {
        // SAFETY: the page is our copy.
        unsafe { pg_sys::PageGetMaxOffsetNumber(self.page) + 1 }
    }

    fn free_bytes(&self) -> usize {
        // SAFETY: the page is our copy.
        unsafe { pg_sys::PageGetFreeSpace(self.page) }
    }

    fn aim(&mut self, entry: &Entry) {
        // SAFETY: `add_run` has its caller's promise for the entries.
        unsafe { self.probe.aim(&entry.values, (!self.must_be_new).then_some(entry.place)) }
    }

    fn is_after(&self, item: u16) -> bool {
        // SAFETY: callers pass an item from the first to the last.
        unsafe { self.probe.compare(self.page, item).is_gt() }
    }

    /// The item after the last is the leaf's upper bound, if it has one.
    fn is_before(&self, item: u16) -> bool {
        let bound = if item < self.end() { Some(item) } else { (self.first_item > 1).then_some(1) };
        // SAFETY: the page has that item.
        bound.is_none_or(|item| unsafe { self.probe.compare(self.page, item).is_lt() })
    }

    fn find_item(&self) -> Option<u16> {
        if let Some(latest) = self.latest_item.filter(|latest| self.is_after(*latest))
            && let Some(item) =
                (latest + 1..=self.end()).take(3).find(|item| *item == self.end() || !self.is_after(*item))
        {
            return self.is_before(item).then_some(item);
        }
        let (mut low, mut high) = (self.first_item, self.end());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if self.is_after(middle) { (middle + 1, high) } else { (low, middle) };
        }
        // A leaf has no lower bound: only the entry that led to it is known not to belong further left.
        (self.is_before(low) && (low > self.first_item || self.latest_item.is_none())).then_some(low)
    }

    /// How many of the first entries go into one list at `item`.
    fn listed(&mut self, entries: &[Entry], item: u16) -> usize {
        let follows = |pair: &&[Entry]| {
            pair[0].values == pair[1].values
                && item_pointer_to_u64(pair[0].place) < item_pointer_to_u64(pair[1].place)
        };
        let room = self.free_bytes().saturating_sub(LARGEST_ENTRY) / size_of::<ItemPointerData>();
        let count = 1 + entries.windows(2).take(room.min(LONGEST_LIST - 1)).take_while(follows).count();
        if count == 1 || self.must_be_new || !self.probe.may_list_places() {
            return 1;
        }
        self.aim(&entries[count - 1]);
        if self.is_before(item) { count } else { 1 }
    }

    /// Adds the first entry, with those that can share its list. Returns how many that is.
    fn add(&mut self, entries: &[Entry]) -> Option<usize> {
        self.aim(entries.first()?);
        let item = self.find_item()?;
        let count = self.listed(entries, item);
        let list: Vec<_> = entries[..count].iter().filter(|_| count > 1).map(|entry| entry.place).collect();
        let places = if count > 1 { &list } else { std::slice::from_ref(&entries[0].place) };
        // SAFETY: the page is our copy, and it has room.
        unsafe {
            let (entry, size) = btree::form_entry(self.index, &entries[0].values, places);
            (self.free_bytes() >= size).then_some(())?;
            (pg_sys::PageAddItemExtended(self.page, entry.cast(), size, item, 0) == item).then_some(())?;
        }
        self.pushed_back = self.pushed_back.max(self.end() - 1 - item);
        self.latest_item = Some(item);
        Some(count)
    }
}

/// Adds as many of the first entries as go to one leaf, if that is worth it. With `must_be_new`, none
/// is added whose key the index has.
/// # Safety
/// `index` is a B-tree of `heap` with key columns only, both are open for writing, and the entries, of which there
/// is one at least, are of new row versions there. The current memory context is short-lived.
pub(super) unsafe fn add_run(heap: Relation, index: Relation, entries: &[Entry], must_be_new: bool) -> Run {
    check_interrupts();
    // SAFETY: the caller's promise. The leaf is locked from before it is copied until it is written or left alone.
    // After an error, the rollback releases it.
    unsafe {
        let first = &entries[0];
        let Some(mut probe) = Probe::new(index, btree::form_entry(index, &first.values, &[first.place]).0)
        else {
            return Run::Declined(entries.len());
        };
        probe.aim(&first.values, (!must_be_new).then_some(first.place));
        let (record, leaf) = (pg_sys::GenericXLogStart(index), probe.lock_leaf(heap));
        let page = pg_sys::GenericXLogRegisterBuffer(record, leaf, 0);
        let first_item = 1 + u16::from(btree::has_high_key(page));
        let mut draft =
            Draft { index, page, probe, must_be_new, first_item, latest_item: None, pushed_back: 0 };
        let mut added = 0;
        while let Some(count) = draft.add(&entries[added..]) {
            added += count;
        }
        let is_worth_it =
            added >= SHORTEST_RUN && usize::from(draft.pushed_back) <= added * POINTERS_IN_RECORD;
        if is_worth_it {
            pg_sys::GenericXLogFinish(record);
        } else {
            pg_sys::GenericXLogAbort(record);
        }
        hot::UnlockReleaseBuffer(leaf);
        if is_worth_it { Run::Added(added) } else { Run::Declined(entries.len().min(added + 1)) }
    }
}
