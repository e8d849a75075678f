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
use pgrx::itemptr::item_pointer_to_u64;
use pgrx::pg_sys::{self, CommandId, HeapTupleData, HeapTupleHeaderData, TransactionId};
use std::mem::offset_of;

const DELETER_AT: usize = offset_of!(pg_sys::HeapTupleFields, t_xmax);
/// Both words of them.
const FLAGS_AT: usize = offset_of!(HeapTupleHeaderData, t_infomask2);
const BYTES_IN_PART: usize = 4;
/// More than a page has rows, as each takes a header and a line pointer.
const MOST_PLACES: usize = pg_sys::BLCKSZ as usize / size_of::<HeapTupleHeaderData>();

/// Logical decoding knows only the server's records, and a serializable writer has conflicts to look for.
fn may_share_records() -> bool {
    // SAFETY: the setting is fixed while the server runs.
    let is_decoded = unsafe { pg_sys::wal_level } >= pg_sys::WalLevel::WAL_LEVEL_LOGICAL as i32;
    !is_decoded && !transaction::is_serializable() && Patch::is_allowed()
}

/// Does to the header of a plain row what `heap_delete` would. Like that, it logs no command's number.
/// # Safety
/// The tuple is on the page, which is locked for writing.
unsafe fn mark(
    (page, patch): (pg_sys::Page, &mut Patch),
    tuple: &HeapTupleData,
    (deleter, command): (TransactionId, CommandId),
) {
    use pg_sys::*;
    // SAFETY: the caller's promise. Nobody reads the command of a committed row until it has a deleter.
    unsafe {
        let (header, start) = (tuple.t_data, tuple.t_data.addr() - page.addr());
        let flags = [
            (*header).t_infomask2 & !HEAP_HOT_UPDATED as u16 | HEAP_KEYS_UPDATED as u16,
            (*header).t_infomask & !(HEAP_XMAX_BITS | HEAP_COMBOCID) as u16,
        ];
        (*header).t_choice.t_heap.t_field3.t_cid = command;
        patch.write(start + DELETER_AT, &deleter.into_inner().to_ne_bytes());
        patch.write(start + FLAGS_AT, flags.map(u16::to_ne_bytes).as_flattened());
    }
}

/// An update that was rolled back leaves a pointer to its version, which only the server's deletion takes away.
/// # Safety
/// The tuple is live.
unsafe fn needs_only_mark(tuple: &HeapTupleData) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        is_plain(tuple.t_data)
            && item_pointer_to_u64((*tuple.t_data).t_ctid) == item_pointer_to_u64(tuple.t_self)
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
        let (table, mut patch) =
            (self.open_to_write(), Patch::with_room(2 * rows.len(), 2 * rows.len() * BYTES_IN_PART));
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
                    let tuple = tuple_at(page, row.trace()).filter(|tuple| needs_only_mark(tuple));
                    let Some(tuple) = tuple.filter(|tuple| {
                        !std::mem::replace(&mut is_marked[usize::from(tuple.t_self.ip_posid)], true)
                    }) else {
                        break;
                    };
                    mark((page, &mut patch), &tuple, (deleter, command));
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
