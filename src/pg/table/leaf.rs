//! One leaf of a B-tree: reading its items, and adding to them with a WAL record.

use super::btree::size_of_item;
use super::patch::{self, Patch};
use crate::pg::server::hot;
use pgrx::pg_sys::{self, Buffer, IndexTuple, ItemIdData, Page, PageHeaderData};
use std::ops::Range;

/// A `BTPageOpaqueData`.
#[repr(C)]
struct PageEnd {
    left: u32,
    /// 0 if there is none.
    right: u32,
    level: u32,
    flags: u16,
    vacuum_cycle: u16,
}

const IS_LEAF: u16 = 1;
/// Deleted, half dead, or split without its parent knowing.
const IS_UNSETTLED: u16 = 1 << 2 | 1 << 4 | 1 << 7;
const POINTERS_AT: usize = std::mem::offset_of!(PageHeaderData, pd_linp);

fn end_of(page: Page) -> *const PageEnd {
    page.wrapping_add(pg_sys::BLCKSZ as usize - size_of::<PageEnd>()).cast()
}

/// A leaf that is in its tree, and locked.
pub(super) struct Leaf {
    buffer: Buffer,
    page: Page,
}

impl Leaf {
    /// The item that is its upper bound, if it has a right neighbour.
    pub const BOUND: u16 = 1;

    /// # Safety
    /// The buffer has a page of a B-tree, and stays pinned and locked for as long as the result is used.
    pub unsafe fn in_buffer(buffer: Buffer) -> Option<Self> {
        // SAFETY: the caller's promise. A page that was never initialised has no flags.
        unsafe {
            let page = pg_sys::BufferGetPage(buffer);
            ((*end_of(page)).flags & (IS_LEAF | IS_UNSETTLED) == IS_LEAF).then_some(Self { buffer, page })
        }
    }

    pub fn right_neighbour(&self) -> Option<u32> {
        // SAFETY: the page is locked.
        Some(unsafe { (*end_of(self.page)).right }).filter(|page| *page != 0)
    }

    pub fn entries(&self) -> Range<u16> {
        // SAFETY: the page is locked.
        let last = unsafe { pg_sys::PageGetMaxOffsetNumber(self.page) };
        1 + u16::from(self.right_neighbour().is_some())..last + 1
    }

    /// # Safety
    /// The leaf has that item.
    pub unsafe fn item(&self, item: u16) -> IndexTuple {
        // SAFETY: the caller's promise. A B-tree keeps the content of an entry that is marked dead.
        unsafe { pg_sys::PageGetItem(self.page, pg_sys::PageGetItemId(self.page, item)).cast() }
    }

    pub fn free_bytes(&self) -> usize {
        // SAFETY: the page is locked.
        let header = unsafe { &*self.page.cast::<PageHeaderData>() };
        header.pd_upper.saturating_sub(header.pd_lower).into()
    }

    /// Writes what the server does for an entry that fits, with the same WAL record. Returns false if it does not fit.
    /// # Safety
    /// The item belongs where it says. The index is logged, and the leaf locked for writing.
    pub unsafe fn insert(&self, item: NewItem) -> bool {
        if size_of::<ItemIdData>() + item.size > self.free_bytes() {
            return false;
        }
        // SAFETY: the caller's promise. Nothing in the critical section allocates or panics.
        unsafe {
            pg_sys::CritSectionCount += 1;
            let is_added =
                hot::PageAddItemExtended(self.page, item.tuple.cast(), item.size, item.before, 0) != 0;
            if is_added {
                patch::log(
                    self.buffer,
                    pg_sys::RmgrIds::RM_BTREE_ID,
                    &item.before.to_ne_bytes(),
                    item.bytes(),
                );
            }
            pg_sys::CritSectionCount -= 1;
            is_added
        }
    }

    /// Adds the items in one WAL record, which has the page's new bounds of free space, line pointers and entries.
    /// # Safety
    /// As `insert`. There is one item at least, and they ascend.
    pub unsafe fn insert_all(&self, items: &[NewItem]) {
        let size: usize = items.iter().map(|item| item.size).sum();
        let added_pointers = items.len() * size_of::<ItemIdData>();
        assert!(size + added_pointers <= self.free_bytes(), "the items fit");
        let offset_of = |item: u16| POINTERS_AT + usize::from(item - 1) * size_of::<ItemIdData>();
        // SAFETY: the caller's promise, and the page is locked.
        unsafe {
            let header = &*self.page.cast::<PageHeaderData>();
            let (lower, upper) = (usize::from(header.pd_lower), usize::from(header.pd_upper) - size);
            let (old, start) =
                (std::slice::from_raw_parts(self.page.cast::<u8>(), lower), offset_of(items[0].before));
            let (mut pointers, mut entries) =
                (Vec::with_capacity(lower + added_pointers - start), vec![0; size]);
            let (mut copied, mut left) = (start, size);
            for item in items {
                left -= item.size;
                entries[left..][..item.size].copy_from_slice(item.bytes());
                let pointer =
                    ItemIdData::new_bitfield_1((upper + left) as _, pg_sys::LP_NORMAL, item.size as _);
                pointers.extend_from_slice(&old[copied..offset_of(item.before)]);
                pointers.extend((&raw const pointer).cast::<[u8; size_of::<ItemIdData>()]>().read());
                copied = offset_of(item.before);
            }
            pointers.extend_from_slice(&old[copied..]);
            let bounds = [lower + added_pointers, upper].map(|bound| (bound as u16).to_ne_bytes()).concat();
            let mut patch = Patch::with_room(3, bounds.len() + pointers.len() + size);
            patch.write(std::mem::offset_of!(PageHeaderData, pd_lower), &bounds);
            patch.write(start, &pointers);
            patch.write(upper, &entries);
            patch.apply(self.buffer);
        }
    }
}

/// An entry or a list, and the item that it goes in front of.
pub(super) struct NewItem {
    tuple: IndexTuple,
    pub size: usize,
    pub before: u16,
}

impl NewItem {
    /// # Safety
    /// The tuple outlives the result.
    pub unsafe fn new(tuple: IndexTuple, before: u16) -> Self {
        // SAFETY: the caller's promise.
        Self { tuple, size: unsafe { size_of_item(tuple) }, before }
    }

    fn bytes(&self) -> &[u8] {
        // SAFETY: the promise made to `new`.
        unsafe { std::slice::from_raw_parts(self.tuple.cast(), self.size) }
    }
}
