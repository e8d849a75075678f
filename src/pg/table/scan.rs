//! Runs a query. It sees the newest committed state and the transaction's own writes at every isolation level.

use super::open::Open;
use super::shape::Shape;
use super::version::{Standing, Stored, dirty_snapshot, is_stable};
use crate::pg::server::hot;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::record::{Cells, Record};
use crate::pg::server::text::Text;
use crate::pg::server::transaction;
use crate::pg::server::value::Value;
use pgrx::pg_sys::{self, Datum, Oid, ScanDirection, ScanKeyData};
use std::ffi::CStr;

#[derive(Clone, Copy, Default)]
pub(super) struct Condition {
    pub column: i16,
    pub type_oid: Oid,
    pub strategy: u32,
    pub function: u32,
    pub value: usize,
}

#[derive(Clone)]
pub(super) struct Request {
    pub table: &'static Shape,
    pub index: &'static CStr,
    pub conditions: [Condition; 7],
    pub count: usize,
    /// A lower bound on the two columns after the equal ones, taken together.
    pub pair: Option<[Condition; 2]>,
    /// Keeps alive the text that a condition points to.
    pub text: Option<Text>,
    pub direction: ScanDirection::Type,
}

impl Request {
    pub fn new(table: &'static Shape, index: &'static CStr) -> Self {
        let (conditions, direction) = (Default::default(), ScanDirection::ForwardScanDirection);
        Self { table, index, conditions, count: 0, pair: None, text: None, direction }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    Committed,
    /// Also what other open transactions have written.
    Dirty,
    /// As `Committed`, through `next_entry` and `fetch`.
    Keys,
    /// Also the versions that an open transaction has deleted, this one included, and so may return.
    NotGone,
}

/// What was committed at one instant, for scans that must not miss a row on its way from one index to another.
pub struct Moment(pub(super) pg_sys::Snapshot);

impl Moment {
    pub fn now() -> Self {
        // SAFETY: a transaction is open, and its owner of resources holds the copy.
        unsafe {
            hot::CommandCounterIncrement();
            Self(hot::RegisterSnapshot(hot::GetLatestSnapshot()))
        }
    }
}

impl Drop for Moment {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: it was registered in `now`. Each scan has registered it again for itself.
            unsafe { hot::UnregisterSnapshot(self.0) }
        }
    }
}

/// What the server points to during a scan.
#[derive(Default)]
struct Pinned {
    dirty: pg_sys::SnapshotData,
    not_yet_dead: pg_sys::SnapshotData,
    pair: [ScanKeyData; 2],
}

pub struct Scan<R> {
    table: Open,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    registered: Option<pg_sys::Snapshot>,
    /// A serializable transaction would take predicate locks on pages that unrelated jobs share. So the
    /// server is asked for every version, which takes none, and `registered` is applied here.
    checks_visibility: bool,
    reading: Reading,
    direction: ScanDirection::Type,
    /// The server starts over when asked for a row after the last.
    ended: bool,
    pinned: Box<Pinned>,
    _text: Option<Text>,
    row: std::marker::PhantomData<R>,
}

impl<R: Record> Scan<R> {
    pub(super) fn start(query: &Request, reading: Reading) -> Self {
        Self::start_at(query, reading, None)
    }

    pub(super) fn start_at(query: &Request, reading: Reading, moment: Option<&Moment>) -> Self {
        let table = Open::new(query.table);
        let mut pinned = Box::new(Pinned { dirty: dirty_snapshot(), ..Default::default() });
        let (mut keys, mut count) = ([ScanKeyData::default(); 8], query.count);
        // SAFETY: conditions are checked against the index's columns and their types. All that the
        // scan points to is boxed or reference-counted, and kept in `Self` until the scan has ended.
        unsafe {
            let index = table.open_index(table.layout.index(query.index));
            let fill = |key: &mut ScanKeyData, condition: &Condition, flags: u32| {
                let place = condition.column as usize - 1;
                if condition.column > (*(*index).rd_index).indnkeyatts
                    || *(*index).rd_opcintype.add(place) != condition.type_oid
                {
                    table.layout.refuse_index(query.index);
                }
                let collation = *(*index).rd_indcollation.add(place);
                let (strategy, function) = (condition.strategy as u16, condition.function.into());
                pg_sys::ScanKeyEntryInitialize(
                    key,
                    flags as i32,
                    condition.column,
                    strategy,
                    Oid::INVALID,
                    collation,
                    function,
                    condition.value.into(),
                );
            };
            for (key, condition) in keys.iter_mut().zip(&query.conditions[..count]) {
                fill(key, condition, 0);
            }
            if let Some([first, second]) = &query.pair {
                fill(&mut pinned.pair[0], first, pg_sys::SK_ROW_MEMBER);
                fill(&mut pinned.pair[1], second, pg_sys::SK_ROW_MEMBER | pg_sys::SK_ROW_END);
                keys[count] = ScanKeyData {
                    sk_flags: pg_sys::SK_ROW_HEADER as i32,
                    sk_attno: first.column,
                    sk_strategy: first.strategy as u16,
                    sk_argument: Datum::from(pinned.pair.as_mut_ptr()),
                    ..Default::default()
                };
                count += 1;
            }
            hot::CommandCounterIncrement();
            let registered = matches!(reading, Reading::Committed | Reading::Keys)
                .then(|| hot::RegisterSnapshot(moment.map_or_else(|| hot::GetLatestSnapshot(), |at| at.0)));
            let checks_visibility = registered.is_some() && transaction::is_serializable();
            let snapshot = if checks_visibility || reading == Reading::NotGone {
                pinned.not_yet_dead.snapshot_type = pg_sys::SnapshotType::SNAPSHOT_NON_VACUUMABLE;
                pinned.not_yet_dead.vistest = pg_sys::GlobalVisTestFor(table.relation);
                &raw mut pinned.not_yet_dead
            } else {
                registered.unwrap_or(&raw mut pinned.dirty)
            };
            let scan = pg_sys::index_beginscan(
                table.relation,
                index,
                snapshot,
                #[cfg(feature = "pg18")]
                std::ptr::null_mut(),
                count as i32,
                0,
            );
            (*scan).xs_want_itup = reading == Reading::Keys;
            hot::index_rescan(scan, keys.as_mut_ptr(), count as i32, std::ptr::null_mut(), 0);
            let description = table.layout.description();
            let slot = hot::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsBufferHeapTuple);
            let (direction, _text) = (query.direction, query.text.clone());
            Self {
                table,
                index,
                scan,
                slot,
                registered,
                checks_visibility,
                reading,
                direction,
                ended: false,
                pinned,
                _text,
                row: std::marker::PhantomData,
            }
        }
    }

    fn with_page_locked<T>(&self, look: impl FnOnce(pg_sys::HeapTuple, pg_sys::Buffer) -> T) -> T {
        // SAFETY: the slot pins the page of the version that the scan is at.
        unsafe {
            let slot = &*self.slot.cast::<pg_sys::BufferHeapTupleTableSlot>();
            hot::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let seen = look(slot.base.tuple, slot.buffer);
            hot::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            seen
        }
    }

    /// Whether a snapshot sees the version that the scan is at.
    fn is_seen_by(&self, snapshot: pg_sys::Snapshot) -> bool {
        // SAFETY: the page is locked, and the snapshot is the scan's own.
        self.with_page_locked(|tuple, page| unsafe {
            pg_sys::HeapTupleSatisfiesVisibility(tuple, snapshot, page)
        })
    }

    fn is_gone(&self) -> bool {
        use pg_sys::HTSV_Result::{HEAPTUPLE_DEAD, HEAPTUPLE_RECENTLY_DEAD};
        // SAFETY: the page is locked. The horizon only chooses between the two answers above.
        let fate = self.with_page_locked(|tuple, page| unsafe {
            pg_sys::HeapTupleSatisfiesVacuum(tuple, pg_sys::FirstNormalTransactionId, page)
        });
        matches!(fate, HEAPTUPLE_DEAD | HEAPTUPLE_RECENTLY_DEAD)
    }

    fn is_visible(&self) -> bool {
        match self.registered {
            Some(snapshot) => !self.checks_visibility || self.is_seen_by(snapshot),
            None => self.reading != Reading::NotGone || !self.is_gone(),
        }
    }

    /// Moves to the next row, if there is one.
    pub(super) fn advance(&mut self) -> bool {
        while !self.ended {
            check_interrupts();
            // SAFETY: the scan is live.
            self.ended = !unsafe { hot::index_getnext_slot(self.scan, self.direction, self.slot) };
            if !self.ended && self.is_visible() {
                return true;
            }
        }
        false
    }

    /// Reads only the rows at which `is_wanted` holds.
    pub(super) fn only(mut self, is_wanted: fn(&mut Self) -> bool) -> impl Iterator<Item = Stored<R>> {
        std::iter::from_fn(move || {
            while self.advance() {
                if is_wanted(&mut self) {
                    return Some(self.read());
                }
            }
            None
        })
    }

    /// Moves to the next entry, if there is one, without looking at its row.
    pub(super) fn next_entry(&mut self) -> bool {
        check_interrupts();
        // SAFETY: the scan is live.
        self.ended = self.ended || unsafe { hot::index_getnext_tid(self.scan, self.direction) }.is_null();
        !self.ended
    }

    /// The server would pass any number of them within one step.
    pub(super) fn show_dead_entries(&mut self) {
        // SAFETY: the scan is live. A standby's scans all have this setting.
        unsafe { (*self.scan).ignore_killed_tuples = false };
    }

    /// As `next_entry`, in an index that starts with a `bigint`.
    pub(super) fn next_key(&mut self) -> Option<i64> {
        // SAFETY: the scan returns index tuples, in which a key without NULLs follows the header.
        self.next_entry().then(|| unsafe { (*self.scan).xs_itup.add(1).cast::<i64>().read_unaligned() })
    }

    /// The columns of the entry that the scan is at.
    pub(super) fn key_cells(&self) -> Cells {
        let mut cells = Cells::new();
        // SAFETY: the scan is at an entry, and an index has fewer columns than the cells.
        unsafe {
            let (entry, description) = ((*self.scan).xs_itup, (*self.scan).xs_itupdesc);
            pg_sys::index_deform_tuple(
                entry,
                description,
                cells.values.as_mut_ptr(),
                cells.nulls.as_mut_ptr(),
            );
        }
        cells
    }

    /// A column of the entry that the scan is at. It must be passed by value, and never be NULL.
    pub(super) fn key_column<K: Value>(&self, place: usize) -> K {
        // SAFETY: a value that is passed by value points to nothing.
        unsafe { K::from_datum(self.key_cells().values[place], &None) }
    }

    /// As `key_column`, for all of the index's first columns.
    pub(super) fn key_columns<K: Record + Copy>(&self) -> K {
        let mut columns = std::mem::MaybeUninit::uninit();
        // SAFETY: a record that can be copied has only values that point to nothing.
        unsafe {
            K::read(&mut columns, &mut self.key_cells(), &None);
            columns.assume_init()
        }
    }

    /// The row of the entry that the scan is at, if it is visible.
    pub(super) fn fetch(&mut self) -> Option<Stored<R>> {
        // SAFETY: the scan is at an entry, and is asked for another version only while it has one.
        unsafe {
            while hot::index_fetch_heap(self.scan, self.slot) {
                if self.is_visible() {
                    return Some(self.read());
                }
                if !(*self.scan).xs_heap_continue {
                    break;
                }
            }
        }
        None
    }

    /// The standing of the row that a dirty scan is at.
    pub(super) fn noted_standing(&self) -> Standing {
        Standing::noted(&self.pinned.dirty)
    }

    /// Whether the row that the scan is at is still the newest version, and nobody is changing it.
    pub(super) fn is_stable(&mut self) -> bool {
        // SAFETY: the slot pins the row's page. This look needs no lock, as it may be out of date anyway.
        let flags = unsafe {
            let tuple = (*self.slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
            (&raw const (*(*tuple).t_data).t_infomask).read_volatile()
        };
        // SAFETY: the page is locked.
        u32::from(flags) & pg_sys::HEAP_XMAX_INVALID != 0
            || self.with_page_locked(|tuple, page| unsafe { hot::guarded(|| is_stable(tuple, page)) })
    }

    /// Copies the row that the scan is at.
    pub(super) fn read(&self) -> Stored<R> {
        // SAFETY: the slot pins the tuple's page, and the snapshot is still registered.
        unsafe {
            let tuple = *(*self.slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
            self.table.read(tuple, self.registered.map(|snapshot| (*snapshot).curcid))
        }
    }
}

impl<R: Record> Iterator for Scan<R> {
    type Item = Stored<R>;

    fn next(&mut self) -> Option<Stored<R>> {
        self.advance().then(|| self.read())
    }
}

impl<R> Drop for Scan<R> {
    fn drop(&mut self) {
        // After an error, the rollback releases all of this.
        if std::thread::panicking() {
            return;
        }
        // SAFETY: each was acquired in `start` and is released once.
        unsafe {
            hot::ExecDropSingleTupleTableSlot(self.slot);
            hot::index_endscan(self.scan);
            hot::RelationClose(self.index);
            if let Some(snapshot) = self.registered {
                hot::UnregisterSnapshot(snapshot);
            }
        }
    }
}
