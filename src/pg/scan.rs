//! Runs a query. It sees the newest committed state and the transaction's own writes at every isolation level.

use super::function::{Cells, Record};
use super::layout::Open;
use super::query::{Condition, Query};
use super::table::{Version, dirty_snapshot};
use super::value::aligned_copy;
use super::{Standing, Stored, Text};
use pgrx::pg_sys::{self, Datum, Oid, ScanDirection, ScanKeyData};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    Committed,
    /// Also what other open transactions have written.
    Dirty,
    /// As `Committed`, through `next_key` and `fetch`.
    Keys,
}

/// What the server points to during a scan.
struct Pinned {
    dirty: pg_sys::SnapshotData,
    pair: [ScanKeyData; 2],
}

pub struct Scan<R> {
    table: Open,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    registered: Option<pg_sys::Snapshot>,
    direction: ScanDirection::Type,
    /// The server starts over when asked for a row after the last.
    ended: bool,
    pinned: Box<Pinned>,
    _text: Option<Text>,
    row: std::marker::PhantomData<R>,
}

impl<R: Record> Scan<R> {
    pub(super) fn start(query: &Query<R>, reading: Reading) -> Self {
        let table = query.table.open_to_read();
        let mut pinned = Box::new(Pinned { dirty: dirty_snapshot(), pair: Default::default() });
        let (mut keys, mut count) = ([ScanKeyData::default(); 6], query.count);
        // SAFETY: conditions name the index's own columns, with functions of their types. All that the
        // scan points to is boxed or reference-counted, and kept in `Self` until the scan has ended.
        unsafe {
            let index = table.layout.open_index(table.layout.index(query.index), pg_sys::AccessShareLock);
            let fill = |key: &mut ScanKeyData, condition: &Condition, flags: u32| {
                let collation = *(*index).rd_indcollation.add(condition.column as usize - 1);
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
            pg_sys::CommandCounterIncrement();
            let registered =
                (reading != Reading::Dirty).then(|| pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()));
            let scan = pg_sys::index_beginscan(
                table.relation,
                index,
                registered.unwrap_or(&raw mut pinned.dirty),
                #[cfg(feature = "pg18")]
                std::ptr::null_mut(),
                count as i32,
                0,
            );
            (*scan).xs_want_itup = reading == Reading::Keys;
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count as i32, std::ptr::null_mut(), 0);
            let description = (*table.layout.slot).tts_tupleDescriptor;
            let slot =
                pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsBufferHeapTuple);
            let (direction, _text) = (query.direction, query.text.clone());
            Self {
                table,
                index,
                scan,
                slot,
                registered,
                direction,
                ended: false,
                pinned,
                _text,
                row: std::marker::PhantomData,
            }
        }
    }

    /// Moves to the next row, if there is one.
    pub(super) fn advance(&mut self) -> bool {
        super::check_interrupts();
        // SAFETY: the scan is live.
        self.ended =
            self.ended || !unsafe { pg_sys::index_getnext_slot(self.scan, self.direction, self.slot) };
        !self.ended
    }

    /// Moves to the next entry of an index that starts with a `bigint`, without looking at its row.
    pub(super) fn next_key(&mut self) -> Option<i64> {
        super::check_interrupts();
        // SAFETY: the scan is live and returns index tuples, in which a key without NULLs follows the header.
        unsafe {
            self.ended = self.ended || pg_sys::index_getnext_tid(self.scan, self.direction).is_null();
            (!self.ended).then(|| (*self.scan).xs_itup.add(1).cast::<i64>().read_unaligned())
        }
    }

    /// The row of the entry that `next_key` returned, if it is visible.
    pub(super) fn fetch(&mut self) -> Option<Stored<R>> {
        // SAFETY: the scan is at an entry, under which a snapshot sees at most one version.
        unsafe { pg_sys::index_fetch_heap(self.scan, self.slot) }.then(|| self.read())
    }

    /// The standing of the row that a dirty scan is at.
    pub(super) fn noted_standing(&self) -> Standing {
        Standing::noted(&self.pinned.dirty)
    }

    /// Whether the row that the scan is at is still the newest version, and nobody is changing it.
    pub(super) fn is_stable(&mut self) -> bool {
        // SAFETY: the slot pins the row's page. The first look needs no lock, as it may be out of date anyway.
        unsafe {
            let slot = &*self.slot.cast::<pg_sys::BufferHeapTupleTableSlot>();
            let flags = (&raw const (*(*slot.base.tuple).t_data).t_infomask).read_volatile();
            if u32::from(flags) & pg_sys::HEAP_XMAX_INVALID != 0 {
                return true;
            }
            pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let exists =
                pg_sys::HeapTupleSatisfiesVisibility(slot.base.tuple, &mut self.pinned.dirty, slot.buffer);
            pg_sys::LockBuffer(slot.buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            exists && self.noted_standing() == Standing::Stable
        }
    }

    /// Copies the row that the scan is at.
    pub(super) fn read(&self) -> Stored<R> {
        // SAFETY: the tuple is copied while its page is pinned, and the row's values keep the copy alive.
        // The table's columns were checked against `R`.
        unsafe {
            let mut tuple = *(*self.slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
            let copy = aligned_copy(&[std::slice::from_raw_parts(tuple.t_data.cast(), tuple.t_len as usize)]);
            tuple.t_data = copy.as_ptr().cast_mut().cast();
            let mut cells = Cells::new();
            pg_sys::heap_deform_tuple(
                &mut tuple,
                self.table.layout.first_columns(
                    (u32::from((*tuple.t_data).t_infomask2) & pg_sys::HEAP_NATTS_MASK) as usize,
                ),
                cells.values.as_mut_ptr(),
                cells.nulls.as_mut_ptr(),
            );
            let seen_by = self.registered.map(|snapshot| (*snapshot).curcid);
            let is_inline = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_HASEXTERNAL == 0;
            let row = Box::new(R::read(&mut cells, &Some(copy)));
            Stored { version: Version { seen_by, is_inline, ..tuple.t_self.into() }, row }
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
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::index_endscan(self.scan);
            pg_sys::RelationClose(self.index);
            if let Some(snapshot) = self.registered {
                pg_sys::UnregisterSnapshot(snapshot);
            }
        }
    }
}
