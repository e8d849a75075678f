//! Changing a page with a WAL record of our own.

use crate::pg::server::hot;
use pgrx::pg_sys::{self, Buffer, PageHeaderData, Relation};

/// `XLOG_BTREE_INSERT_LEAF`, and the only kind of generic record.
const FIRST_KIND_OF_RECORD: u8 = 0;

/// Whether changes to the relation need WAL, in every transaction until it is invalidated.
/// # Safety
/// It is open.
pub(super) unsafe fn is_logged(relation: Relation) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        #[cfg(any(feature = "pg14", feature = "pg15"))]
        let has_new_file = (*relation).rd_firstRelfilenodeSubid != 0;
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        let has_new_file = (*relation).rd_firstRelfilelocatorSubid != 0;
        let is_new = has_new_file || (*relation).rd_createSubid != 0;
        (*(*relation).rd_rel).relpersistence as u8 == pg_sys::RELPERSISTENCE_PERMANENT
            && (!is_new || pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as i32)
    }
}

/// Ends a change that has been made to the page, with a record that has these two parts.
/// # Safety
/// The buffer is locked for writing, a critical section is open, and replaying the record makes that change.
pub(super) unsafe fn log(buffer: Buffer, manager: pg_sys::RmgrIds::Type, main: &[u8], of_page: &[u8]) {
    // SAFETY: the caller's promise. The server only reads the parts.
    unsafe {
        hot::MarkBufferDirty(buffer);
        hot::XLogBeginInsert();
        if !main.is_empty() {
            hot::XLogRegisterData(main.as_ptr() as _, main.len() as _);
        }
        hot::XLogRegisterBuffer(0, buffer, pg_sys::REGBUF_STANDARD as u8);
        hot::XLogRegisterBufData(0, of_page.as_ptr() as _, of_page.len() as _);
        let end = hot::XLogInsert(manager as u8, FIRST_KIND_OF_RECORD);
        (*pg_sys::BufferGetPage(buffer).cast::<PageHeaderData>()).pd_lsn =
            pg_sys::PageXLogRecPtr { xlogid: (end >> 32) as u32, xrecoff: end as u32 };
    }
}

/// New bytes for parts of a page, as a generic record has them. `GenericXLogFinish` would find them by comparing
/// whole pages.
pub(super) struct Patch(Vec<u8>);

impl Patch {
    /// For that many parts, which have that many bytes in all.
    pub fn with_room(parts: usize, bytes: usize) -> Self {
        Self(Vec::with_capacity(parts * 2 * size_of::<u16>() + bytes))
    }

    /// A server that compares replayed pages would stop at hints, which it masks only in its own records.
    pub fn is_allowed() -> bool {
        // SAFETY: the setting has a flag for each kind of record.
        unsafe { !*pg_sys::wal_consistency_checking.add(pg_sys::RmgrIds::RM_GENERIC_ID as usize) }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= pg_sys::BLCKSZ as usize, "the bytes are on the page");
        self.0.extend_from_slice(
            [offset, bytes.len()].map(|number| (number as u16).to_ne_bytes()).as_flattened(),
        );
        self.0.extend_from_slice(bytes);
    }

    /// # Safety
    /// The buffer is of a logged relation and locked for writing, and its page is sound with these bytes.
    pub unsafe fn apply(&self, buffer: Buffer) {
        if self.0.is_empty() {
            return;
        }
        // SAFETY: the caller's promise, and `write` has checked the bounds. Nothing in the critical section
        // allocates or panics.
        unsafe {
            let (page, mut rest) = (pg_sys::BufferGetPage(buffer).cast::<u8>(), &self.0[..]);
            pg_sys::CritSectionCount += 1;
            while let [a, b, c, d, tail @ ..] = rest {
                let [offset, length] = [[*a, *b], [*c, *d]].map(|bytes| u16::from_ne_bytes(bytes).into());
                page.add(offset).copy_from_nonoverlapping(tail.as_ptr(), length);
                rest = tail.get_unchecked(length..);
            }
            log(buffer, pg_sys::RmgrIds::RM_GENERIC_ID, &[], &self.0);
            pg_sys::CritSectionCount -= 1;
        }
    }
}
