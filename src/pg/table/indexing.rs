//! Adds row versions to every index of a table, a DBA's own included.

use super::btree::MOST_KEY_COLUMNS;
use super::index::{IndexLayout, Keys};
use super::integer_key::{Entry, IntegerKey};
use super::open::Open;
use super::patch::Patch;
use super::run::{self, Run};
use super::tip::Outcome;
use crate::pg::server::hot;
use crate::pg::server::record::Cells;
use pgrx::pg_sys::{self, Datum, ItemPointerData, Relation};

/// What a version follows, which decides the indexes that need it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Insert,
    /// A key that no update changes needs no second check, which would visit every old version.
    Update,
    /// A HOT update that changed a column of a summarizing index, such as BRIN.
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    HotUpdate,
}

impl Origin {
    fn reaches(self, _table: &Open, index: &IndexLayout) -> bool {
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        // SAFETY: the description lives as long as the table's layout.
        if self == Self::HotUpdate && index.is_ready && !unsafe { (*_table.keys(index).info).ii_Summarizing }
        {
            return false;
        }
        index.is_ready
    }

    fn must_be_new(self, index: &IndexLayout) -> bool {
        index.is_unique && !(self == Self::Update && index.has_fixed_key)
    }
}

impl Open {
    /// Fills in the row's key, and says whether the row belongs in the index.
    fn key_of(&self, index: &Keys, row: &Cells, key: &mut Cells) -> bool {
        for (place, column) in index.columns.iter().enumerate() {
            (key.values[place], key.nulls[place]) = (row.values[*column], row.nulls[*column]);
        }
        if index.predicate.is_null() && !index.columns.is_empty() {
            return true;
        }
        let (slot, executor) = (self.layout.slot, self.layout.executor);
        // SAFETY: the slot has the table's shape, which the cells were checked against. It points into
        // the cells only during this call, and the key before this one is no longer in use.
        unsafe {
            let context = (*executor).es_per_tuple_exprcontext;
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let count = (*(*slot).tts_tupleDescriptor).natts as usize;
            (*slot).tts_values.copy_from_nonoverlapping(row.values.as_ptr(), row.used());
            (*slot).tts_isnull.copy_from_nonoverlapping(row.nulls.as_ptr(), count);
            (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
            (*slot).tts_nvalid = count as _;
            let belongs = index.predicate.is_null() || pg_sys::ExecQual(index.predicate, context);
            if belongs {
                let (values, nulls) = (key.values.as_mut_ptr(), key.nulls.as_mut_ptr());
                pg_sys::FormIndexDatum(index.info, slot, executor, values, nulls);
            }
            belongs
        }
    }

    /// Takes one index at a time, which keeps its pages in the processor's cache.
    /// For many rows, the current memory context must be short-lived.
    pub(super) fn index(&self, rows: &[Cells], places: &[ItemPointerData], origin: Origin) {
        let present = rows.iter().fold(0, |all, row| all | row.present);
        for (index, sieve) in self.layout.indexes.iter().zip(&self.layout.sieves) {
            if !sieve.may_pass(present, rows) || !origin.reaches(self, index) {
                continue;
            }
            let is_done = match (rows, places) {
                ([row], [place]) => !index.may_have(row) || self.add_at_tip(index, row, *place, origin),
                _ => false,
            };
            if !is_done {
                self.add_all(index, rows, places, origin);
            }
        }
    }

    /// Returns false if the entry is still to be added.
    fn add_at_tip(&self, index: &IndexLayout, row: &Cells, place: ItemPointerData, origin: Origin) -> bool {
        let keys = self.keys(index);
        let key = keys.integers.as_ref().filter(|_| keys.predicate.is_null());
        let addition = key.and_then(|key| keys.tip.prepare(key, (row, place), origin.must_be_new(index)));
        let Some(addition) = addition else { return false };
        self.lock_index(index);
        if self.layout.is_stale.get() {
            return false;
        }
        // SAFETY: the index is locked, which has delivered any invalidation. It is closed once.
        unsafe {
            let outcome = addition.try_last_leaf();
            outcome == Outcome::Added || {
                let relation = self.open_index(index);
                let is_added = addition.try_other_leaves(self.relation, relation, outcome);
                hot::RelationClose(relation);
                is_added
            }
        }
    }

    #[inline(never)]
    fn add_all(&self, index: &IndexLayout, rows: &[Cells], places: &[ItemPointerData], origin: Origin) {
        let may_add_runs = rows.len() >= run::SHORTEST_RUN && Patch::is_allowed();
        let mut entries = Vec::with_capacity(if may_add_runs { rows.len() } else { 0 });
        let (mut key, mut writer) = (Cells::new(), None);
        for (row, place) in rows.iter().zip(places.iter().copied()).filter(|(row, _)| index.may_have(row)) {
            let keys = self.keys(index);
            let entry = keys.integers.as_ref().filter(|_| may_add_runs).and_then(|key| key.entry(row, place));
            if !(entry.is_some() && keys.predicate.is_null() || self.key_of(keys, row, &mut key)) {
                continue;
            }
            let writer = writer.get_or_insert_with(|| Writer::open(self, index, origin));
            match entry {
                Some(entry) => entries.push(entry),
                None => writer.add(&key.values, &key.nulls, place),
            }
        }
        if let Some(writer) = writer {
            if let Some(key) = &self.keys(index).integers {
                key.sort(&mut entries);
                writer.add_in_runs(key, &entries);
            }
            writer.close();
        }
    }
}

/// An index that is open for new entries. What it caches meanwhile lives in the current memory context.
struct Writer {
    heap: Relation,
    index: Relation,
    info: *mut pg_sys::IndexInfo,
    must_be_new: bool,
}

impl Writer {
    fn open(table: &Open, index: &IndexLayout, origin: Origin) -> Self {
        let info = table.keys(index).info;
        // SAFETY: the description lives as long as the table's layout.
        unsafe {
            ((*info).ii_AmCache, (*info).ii_Context) = (std::ptr::null_mut(), pg_sys::CurrentMemoryContext)
        };
        let must_be_new = origin.must_be_new(index);
        Self { heap: table.relation, index: table.open_index(index), info, must_be_new }
    }

    fn add(&self, values: &[Datum], nulls: &[bool], mut place: ItemPointerData) {
        let check = match self.must_be_new {
            true => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_YES,
            false => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO,
        };
        let (values, nulls) = (values.as_ptr().cast_mut(), nulls.as_ptr().cast_mut());
        // SAFETY: the place holds the row that has this key, which the server only reads.
        unsafe {
            hot::index_insert(self.index, values, nulls, &mut place, self.heap, check, false, self.info)
        };
    }

    /// After each run that is declined, twice as many go one by one, so scattered keys waste few descents.
    fn add_in_runs(&self, key: &IntegerKey, mut entries: &[Entry]) {
        let mut fewest_alone = 1;
        while !entries.is_empty() {
            let run = match entries.len() < run::SHORTEST_RUN {
                true => Run::Declined(entries.len()),
                // SAFETY: the key is this index's, and the entries are sorted and of the versions just written.
                false => unsafe { run::add_run((self.heap, self.index), key, entries, self.must_be_new) },
            };
            let (added, alone) = match run {
                Run::Added(count) => (count, 0),
                Run::Declined(count) => (0, count.max(fewest_alone)),
            };
            fewest_alone = if added == 0 { 2 * alone } else { 1 };
            let rest = &entries[added..];
            let (alone, rest) = rest.split_at(alone.min(rest.len()));
            alone
                .iter()
                .for_each(|entry| self.add(&key.values(entry), &[false; MOST_KEY_COLUMNS], entry.place()));
            entries = rest;
        }
    }

    fn close(self) {
        // SAFETY: opened by `open`, closed once.
        unsafe {
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            pg_sys::index_insert_cleanup(self.index, self.info);
            hot::RelationClose(self.index);
        }
    }
}
