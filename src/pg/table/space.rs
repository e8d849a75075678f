//! Gives a table's unused space back, in steps that each lock it for a few milliseconds.
//!
//! No step waits in line for its lock, where others would have to wait behind it. Only vacuum empties a page.

use super::open::{Open, pages_of};
use super::shape::Shape;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::time::MILLISECOND;
use crate::pg::server::{process, settings};
use pgrx::pg_sys::{self, Oid, Relation};
use std::ops::Range;

const SAMPLES: u32 = 1_000;
/// The free space map rounds down to this for a page with nothing on it.
const FREE_WHEN_EMPTY: usize = pg_sys::BLCKSZ as usize - 64;
const LOCK_TRIES: usize = 20;

// pgrx has no bindings for these.
unsafe extern "C-unwind" {
    fn GetRecordedFreeSpace(relation: Relation, page: u32) -> usize;
    fn RelationTruncate(relation: Relation, pages: u32);
}

/// Another transaction is using the table.
pub struct InUse;

/// One of our tables, or its TOAST table.
pub struct Space {
    pub(super) table: Open,
    pub(super) heap: Relation,
}

impl Drop for Space {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: opened by `of`, closed once.
            unsafe { pg_sys::RelationClose(self.heap) };
        }
    }
}

impl Space {
    pub fn of(shape: &'static Shape, is_toast: bool) -> Option<Self> {
        let table = Open::new(shape);
        // SAFETY: the table is open, and its lock keeps its TOAST table in place.
        unsafe {
            let oid = if is_toast { (*(*table.relation).rd_rel).reltoastrelid } else { table.layout.oid };
            (oid != Oid::INVALID)
                .then(|| Self { heap: pg_sys::relation_open(oid, pg_sys::AccessShareLock as _), table })
        }
    }

    pub fn pages(&self) -> u32 {
        pages_of(self.heap)
    }

    fn free_bytes(&self, page: u32) -> usize {
        check_interrupts();
        // SAFETY: the relation is open; the boundary turns an error into a panic.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| GetRecordedFreeSpace(self.heap, page)) }
    }

    /// How many pages its rows would fill, by a sample of the free space map. Dead rows count until vacuumed.
    pub fn pages_in_use(&self) -> u32 {
        let (pages, step) = (self.pages(), (self.pages() / SAMPLES).max(1));
        let used = |page| FREE_WHEN_EMPTY.saturating_sub(self.free_bytes(page));
        let bytes: usize = (0..pages).step_by(step as usize).map(used).sum();
        (bytes * step as usize).div_ceil(FREE_WHEN_EMPTY) as u32
    }

    /// Held until the transaction ends. No step changes what the rows say, so others need not wait while
    /// its commit reaches a standby, or the disk unless it drops a file.
    pub(super) fn shut_out_all(&self) -> Result<(), InUse> {
        settings::set_local(c"synchronous_commit", c"off");
        // SAFETY: the server releases the locks.
        let try_lock =
            |oid| unsafe { pg_sys::ConditionalLockRelationOid(oid, pg_sys::AccessExclusiveLock as _) };
        for _ in 0..LOCK_TRIES {
            if try_lock(self.table.layout.oid) {
                // SAFETY: the relation is open.
                return try_lock(unsafe { (*self.heap).rd_id }).then_some(()).ok_or(InUse);
            }
            process::sleep(MILLISECOND);
        }
        Err(InUse)
    }

    /// Shows `look` a page and each of its line pointers that is in use, with the page locked.
    pub(super) fn with_items<T>(
        &self,
        page: u32,
        look: impl FnOnce(pg_sys::Page, &mut dyn Iterator<Item = u16>) -> T,
    ) -> T {
        check_interrupts();
        // SAFETY: the page exists, and is pinned and locked while its line pointers are read.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.heap, page);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let content = pg_sys::BufferGetPage(buffer);
            let is_used =
                |item: &u16| (*pg_sys::PageGetItemId(content, *item)).lp_flags() != pg_sys::LP_UNUSED;
            let seen = look(content, &mut (1..=pg_sys::PageGetMaxOffsetNumber(content)).filter(is_used));
            pg_sys::UnlockReleaseBuffer(buffer);
            seen
        }
    }

    /// By the free space map, from the last down.
    pub(super) fn used_pages(&self, pages: Range<u32>) -> impl Iterator<Item = u32> {
        pages.rev().filter(|page| self.free_bytes(*page) < FREE_WHEN_EMPTY)
    }

    fn end_of_use(&self, most: u32) -> u32 {
        let is_empty = |page: &u32| self.with_items(*page, |_, items| items.next().is_none());
        let pages = self.pages();
        (pages.saturating_sub(most)..pages).rev().take_while(is_empty).last().unwrap_or(pages)
    }

    /// Truncates up to `most` empty pages, as vacuum would. Returns whether there were any.
    pub fn cut_empty_end(&self, most: u32) -> Result<bool, InUse> {
        // This also reads the pages in before anyone has to wait.
        if self.end_of_use(most) == self.pages() {
            return Ok(false);
        }
        self.shut_out_all()?;
        let end = self.end_of_use(most);
        if end < self.pages() {
            // SAFETY: nobody else can use the table, and no index points to an unused line pointer.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| RelationTruncate(self.heap, end)) };
        }
        Ok(true)
    }
}
