//! Deletes the rows that follow one on its page, with one WAL record for them all.
//!
//! The server has just deleted that first row, and so has done what is due once for a transaction or a page. What is
//! left for a row that no transaction has touched is to write its header.

use super::patch::{self, Patch};
use super::trace::{Trace, tuple_at};
use super::version::{Stored, is_plain};
use super::write::Table;
use crate::pg::server::record::Record;
use crate::pg::server::{hot, transaction};
use pgrx::pg_sys::{self, CommandId, HeapTupleData, HeapTupleHeaderData, TransactionId};
use std::mem::offset_of;
use std::ops::Range;

/// A header from the deleting transaction to the last flag.
const MARK: Range<usize> =
    offset_of!(pg_sys::HeapTupleFields, t_xmax)..offset_of!(HeapTupleHeaderData, t_hoff);
/// More than a page has rows, as each takes a header and a line pointer.
const MOST_PLACES: usize = pg_sys::BLCKSZ as usize / size_of::<HeapTupleHeaderData>();

/// Logical decoding knows only the server's records, and a serializable writer has conflicts to look for.
fn may_share_records() -> bool {
    // SAFETY: the setting is fixed while the server runs.
    let is_decoded = unsafe { pg_sys::wal_level } >= pg_sys::WalLevel::WAL_LEVEL_LOGICAL as i32;
    !is_decoded && !transaction::is_serializable() && Patch::is_allowed()
}

/// What `heap_delete` makes of the header of a plain row.
/// # Safety
/// The tuple is live.
unsafe fn mark_of(
    tuple: &HeapTupleData,
    (deleter, command): (TransactionId, CommandId),
) -> [u8; MARK.end - MARK.start] {
    use pg_sys::*;
    // SAFETY: the caller's promise. A header has no padding within the mark.
    unsafe {
        let mut header = tuple.t_data.read();
        (header.t_choice.t_heap.t_xmax, header.t_choice.t_heap.t_field3.t_cid) = (deleter, command);
        header.t_ctid = tuple.t_self;
        header.t_infomask &= !(HEAP_XMAX_BITS | HEAP_COMBOCID) as u16;
        header.t_infomask2 = header.t_infomask2 & !HEAP_HOT_UPDATED as u16 | HEAP_KEYS_UPDATED as u16;
        (&raw const header).byte_add(MARK.start).cast::<[u8; MARK.end - MARK.start]>().read()
    }
}

/// Who has deleted or updated the version, if that is this transaction alone.
/// # Safety
/// The tuple is live.
unsafe fn own_writer(tuple: HeapTupleData) -> Option<TransactionId> {
    const NO_WRITER: u32 =
        pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_IS_MULTI | pg_sys::HEAP_XMAX_LOCK_ONLY;
    // SAFETY: the caller's promise.
    unsafe {
        let (writer, flags) = ((*tuple.t_data).t_choice.t_heap.t_xmax, (*tuple.t_data).t_infomask);
        (u32::from(flags) & NO_WRITER == 0 && writer == pg_sys::GetCurrentTransactionIdIfAny())
            .then_some(writer)
    }
}

impl<R: Record> Table<R> {
    /// After a deletion at `first`, deletes the rows up to one that is on another page or needs the server's help. The
    /// caller must still pass each to `delete` or `begin_rewrite`, which then only says `Done`.
    pub fn delete_followers<'a>(&'static self, first: Trace, rows: impl Iterator<Item = &'a mut Stored<R>>) {
        if !may_share_records() {
            return;
        }
        let follows = |row: &&mut Stored<R>| row.is_plain() && row.trace().page() == first.page();
        let mut rows: Vec<_> = rows.take_while(follows).collect();
        if rows.is_empty() {
            return;
        }
        let (table, mut patch) = (self.open_to_write(), Patch::default());
        // A row that is named twice is deleted once.
        let mut is_marked = [false; MOST_PLACES];
        // SAFETY: a snapshot keeps the rows' places in use, and each is checked again under the page's lock. While a row
        // of the page is being deleted, it is marked for pruning and cannot become all-visible.
        unsafe {
            let (command, buffer) =
                (hot::GetCurrentCommandId(true), hot::ReadBuffer(table.relation, first.page()));
            hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as _);
            let page = pg_sys::BufferGetPage(buffer);
            let deleter = tuple_at(page, first).and_then(|tuple| own_writer(tuple));
            if let Some(deleter) = deleter.filter(|_| patch::is_logged(table.relation)) {
                for row in &mut rows {
                    let tuple = tuple_at(page, row.trace()).filter(|tuple| is_plain(tuple.t_data));
                    let Some(tuple) = tuple.filter(|tuple| {
                        !std::mem::replace(&mut is_marked[usize::from(tuple.t_self.ip_posid)], true)
                    }) else {
                        break;
                    };
                    patch.write(
                        tuple.t_data.addr() - page.addr() + MARK.start,
                        &mark_of(&tuple, (deleter, command)),
                    );
                    (row.version.is_plain, row.version.is_deleted) = (false, true);
                }
                patch.apply(buffer);
            }
            hot::UnlockReleaseBuffer(buffer);
            let deleted = rows.iter().filter(|row| row.is_deleted());
            hot::guarded(|| deleted.for_each(|_| hot::bare::pgstat_count_heap_delete(table.relation)));
        }
    }
}
