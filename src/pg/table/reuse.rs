//! Offers the pages that this backend's batches have emptied to new rows, without waiting for a vacuum.
//!
//! Otherwise draining a backlog would grow its table by a row for each claim.

use super::open::Open;
use crate::pg::server::interrupts::check_interrupts;
use pgrx::itemptr::item_pointer_get_block_number;
use pgrx::pg_sys::{self, ItemPointerData};

impl Open {
    /// Notes where a batch has left rows that are dead, or soon will be. It offers the pages of the batch
    /// before the last, because a snapshot of another consumer can still see the last one's.
    pub(super) fn reuse_pages(&self, places: impl Iterator<Item = ItemPointerData>) {
        // SAFETY: each is the place of a row.
        let mut pages: Vec<_> =
            places.map(|place| unsafe { item_pointer_get_block_number(&place) }).collect();
        pages.dedup();
        let [last, before_last] = &self.layout.emptied_pages;
        let pages = before_last.replace(last.replace(pages));
        let end = self.pages();
        pages.into_iter().filter(|page| *page < end).for_each(|page| self.offer(page));
    }

    fn offer(&self, page: u32) {
        check_interrupts();
        // SAFETY: the page exists, and the table's lock keeps it. It is pinned, and locked while it is measured.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.relation, page);
            pg_sys::heap_page_prune_opt(self.relation, buffer);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let bytes = pg_sys::PageGetHeapFreeSpace(pg_sys::BufferGetPage(buffer));
            pg_sys::UnlockReleaseBuffer(buffer);
            if bytes > pg_sys::BLCKSZ as usize / 2 {
                pg_sys::RecordPageWithFreeSpace(self.relation, page, bytes);
                pg_sys::FreeSpaceMapVacuumRange(self.relation, page, page + 1);
            }
        }
    }
}
