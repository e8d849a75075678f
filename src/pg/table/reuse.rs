//! Offers the pages that this backend's batches have emptied to new rows, without waiting for a vacuum.
//!
//! Otherwise draining a backlog would grow its table by a row for each claim.

use super::open::Open;
use crate::pg::server::interrupts::check_interrupts;
use pgrx::itemptr::item_pointer_get_block_number;
use pgrx::pg_sys::{self, ItemPointerData};
use std::collections::BTreeSet;

const WORTH_OFFERING: usize = pg_sys::BLCKSZ as usize / 2;

impl Open {
    /// Notes where a batch has left rows that are dead, or soon will be. It offers the pages that only the batch
    /// before the last has used, because a snapshot of another consumer can still see the last one's rows.
    pub(super) fn reuse_pages(&self, places: &[ItemPointerData]) {
        // SAFETY: each is the place of a row.
        let page_of = |place: &ItemPointerData| unsafe { item_pointer_get_block_number(place) };
        let mut pages: Vec<_> = places.iter().map(page_of).collect();
        pages.dedup();
        let pages = BTreeSet::from_iter(pages);
        let [last, before_last] = &self.layout.emptied_pages;
        let last_pages = &last.take() - &pages;
        for page in before_last.take().difference(&pages).filter(|page| self.has_page(**page)) {
            self.offer(*page);
        }
        before_last.set(last_pages);
        last.set(pages);
    }

    fn offer(&self, page: u32) {
        check_interrupts();
        // SAFETY: the page exists, and the table's lock keeps it. It is pinned, and locked while it is used.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.relation, page);
            let content = pg_sys::BufferGetPage(buffer);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_EXCLUSIVE as _);
            // After a truncation the number may be that of a page that must stay all zeros.
            if !pg_sys::PageIsNew(content) && pg_sys::PageGetHeapFreeSpace(content) < WORTH_OFFERING {
                // The hint that an update leaves. Without it, a page that was pruned half-way is not pruned again.
                (*content.cast::<pg_sys::PageHeaderData>()).pd_flags |= pg_sys::PD_PAGE_FULL as u16;
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            pg_sys::heap_page_prune_opt(self.relation, buffer);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let bytes = pg_sys::PageGetHeapFreeSpace(content);
            pg_sys::UnlockReleaseBuffer(buffer);
            if bytes >= WORTH_OFFERING {
                pg_sys::RecordPageWithFreeSpace(self.relation, page, bytes);
                pg_sys::FreeSpaceMapVacuumRange(self.relation, page, page + 1);
            }
        }
    }
}
