//! Finds rows again by where they were, without an index.

use super::open::Open;
use super::version::{Stored, is_stable};
use super::write::Table;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::record::Record;
use crate::pg::server::{hot, transaction};
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, Buffer, HeapTupleData, ItemPointerData};

/// Where a row once was. Any other may be there now, or none.
#[derive(Clone, Copy)]
pub struct Trace(ItemPointerData);

impl Trace {
    pub fn page(&self) -> u32 {
        item_pointer_get_both(self.0).0
    }
}

impl<R> Stored<R> {
    pub fn trace(&self) -> Trace {
        Trace(self.version.place)
    }
}

/// # Safety
/// The page is the trace's, and locked.
pub(super) unsafe fn tuple_at(page: pg_sys::Page, Trace(place): Trace) -> Option<HeapTupleData> {
    // SAFETY: the caller's promise. A line pointer is followed only if the page has it, and it is in use.
    unsafe {
        (place.ip_posid <= pg_sys::PageGetMaxOffsetNumber(page)).then_some(())?;
        let item = pg_sys::PageGetItemId(page, place.ip_posid);
        ((*item).lp_flags() == pg_sys::LP_NORMAL).then_some(())?;
        let (t_data, t_len) = (pg_sys::PageGetItem(page, item).cast(), (*item).lp_len());
        Some(HeapTupleData { t_data, t_len, t_self: place, ..Default::default() })
    }
}

impl Open {
    /// # Safety
    /// The buffer has the trace's page, and is locked. The call is within `hot::guarded`.
    unsafe fn stable_version(&self, buffer: Buffer, trace: Trace) -> Option<HeapTupleData> {
        // SAFETY: the caller's promise.
        unsafe {
            let tuple = tuple_at(pg_sys::BufferGetPage(buffer), trace)?;
            let mut tuple = HeapTupleData { t_tableOid: self.layout.oid, ..tuple };
            is_stable(&mut tuple, buffer).then_some(tuple)
        }
    }
}

impl<R: Record> Table<R> {
    /// The row that is there now, if no other open transaction has written it or is changing it.
    pub fn follow(&'static self, trace: Trace) -> Option<Stored<R>> {
        self.follow_each(&[trace]).pop()?
    }

    /// As `follow`, with one visit for neighbours that share a page.
    pub fn follow_each(&'static self, traces: &[Trace]) -> Vec<Option<Stored<R>>> {
        let (table, mut rows) = (Open::new(&self.shape), Vec::with_capacity(traces.len()));
        // SAFETY: only a page that exists is read, and it is pinned until its rows have been copied. The table was
        // checked against `R` when it was opened. After the increment, this command sees a stable version.
        unsafe {
            hot::CommandCounterIncrement();
            let command = Some(transaction::command());
            for traces in traces.chunk_by(|one, other| one.page() == other.page()) {
                check_interrupts();
                if !table.has_page(traces[0].page()) {
                    rows.extend(traces.iter().map(|_| None));
                    continue;
                }
                let buffer = hot::ReadBuffer(table.relation, traces[0].page());
                let mut tuples = vec![None; traces.len()];
                hot::guarded(|| {
                    hot::bare::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                    for (tuple, trace) in tuples.iter_mut().zip(traces) {
                        *tuple = table.stable_version(buffer, *trace);
                    }
                    hot::bare::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
                });
                rows.extend(tuples.into_iter().map(|tuple| Some(table.read(tuple?, command))));
                hot::ReleaseBuffer(buffer);
            }
        }
        rows
    }
}
