//! The parts of `access/nbtree.h` that pgrx has no bindings for.

use crate::pg::server::hot::{self, guarded};
use pgrx::pg_sys::{self, Buffer, Datum, IndexTuple, ItemPointerData, Page, Relation, ScanKeyData};
use std::ffi::c_void;
use std::ops::Range;

/// Of an index that we add to by ourselves.
pub(super) const MOST_KEY_COLUMNS: usize = 6;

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
/// In `t_info`: the item is a bound or a list, and the offset in `t_tid` has the next two.
const HAS_NO_PLACE: u16 = 0x2000;
const IS_LIST: u16 = 0x2000;
const COLUMN_COUNT: u16 = 0x0fff;
const XLOG_BTREE_INSERT_LEAF: u8 = 0;

/// The start of a `BTScanInsertData`.
#[repr(C)]
struct InsertKey {
    orders_by_place: bool,
    may_list_places: bool,
    search_flags: [bool; 3],
    place: *const ItemPointerData,
    width: i32,
    columns: [ScanKeyData; 0],
}

/// A `BTOptions`.
#[repr(C)]
struct Options {
    header: i32,
    fillfactor: i32,
    unused: f64,
    deduplicates: bool,
}

unsafe extern "C-unwind" {
    fn _bt_mkscankey(index: Relation, tuple: IndexTuple) -> *mut InsertKey;
    fn _bt_search(
        index: Relation,
        #[cfg(not(any(feature = "pg14", feature = "pg15")))] heap: Relation,
        key: *mut InsertKey,
        leaf: *mut Buffer,
        access: i32,
        #[cfg(any(feature = "pg14", feature = "pg15", feature = "pg16"))] snapshot: pg_sys::Snapshot,
    ) -> *mut c_void;
    fn _bt_compare(index: Relation, key: *mut InsertKey, page: Page, item: u16) -> i32;
    fn _bt_form_posting(tuple: IndexTuple, places: *const ItemPointerData, count: i32) -> IndexTuple;
    fn CheckForSerializableConflictIn(index: Relation, place: *const ItemPointerData, page: u32);
}

/// A key to find a place for. Like all that is made here, it is freed with the current memory context.
pub(super) struct Probe {
    index: Relation,
    key: *mut InsertKey,
    place: Box<ItemPointerData>,
}

impl Probe {
    /// # Safety
    /// `index` is a B-tree that stays open, and `sample` is an entry for it without NULLs.
    pub unsafe fn new(index: Relation, sample: IndexTuple) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let key = guarded(|| _bt_mkscankey(index, sample));
            (*key).orders_by_place.then(|| Self { index, key, place: Box::default() })
        }
    }

    /// Whether one entry can stand for several rows with equal keys.
    pub fn may_list_places(&self) -> bool {
        // SAFETY: the key is still allocated, and the index is open. It has no options unless one was set.
        unsafe {
            let options = (*self.index).rd_options.cast::<Options>().as_ref();
            (*self.key).may_list_places && options.is_none_or(|options| options.deduplicates)
        }
    }

    /// Without a place, it compares equal to every entry with these values.
    /// # Safety
    /// The values have the types of the index's columns.
    pub unsafe fn aim(&mut self, values: &[Datum], place: Option<ItemPointerData>) {
        *self.place = place.unwrap_or_default();
        // SAFETY: the key has `width` columns after its header, and the box outlives its use of the place.
        unsafe {
            let columns = (&raw mut (*self.key).columns).cast::<ScanKeyData>();
            let columns = std::slice::from_raw_parts_mut(columns, (*self.key).width as usize);
            columns.iter_mut().zip(values).for_each(|(column, value)| column.sk_argument = *value);
            (*self.key).place = if place.is_some() { &raw const *self.place } else { std::ptr::null() };
        }
    }

    /// Pins and locks the leaf where it belongs, as an insert does. Serializable readers of it conflict.
    /// # Safety
    /// `_heap` is the index's table, open for writing.
    pub unsafe fn lock_leaf(&self, _heap: Relation) -> Buffer {
        let mut leaf = 0;
        // SAFETY: the caller's promise.
        unsafe {
            guarded(|| {
                _bt_search(
                    self.index,
                    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
                    _heap,
                    self.key,
                    &mut leaf,
                    pg_sys::BUFFER_LOCK_EXCLUSIVE as _,
                    #[cfg(any(feature = "pg14", feature = "pg15", feature = "pg16"))]
                    std::ptr::null_mut(),
                )
            });
            let page = hot::BufferGetBlockNumber(leaf);
            guarded(|| CheckForSerializableConflictIn(self.index, std::ptr::null(), page));
        }
        leaf
    }

    /// How it sorts against an item. It is equal to a list of places that spans its own.
    /// # Safety
    /// The page is a leaf of the index, has that item, and cannot change meanwhile.
    pub unsafe fn compare(&self, page: Page, item: u16) -> std::cmp::Ordering {
        // SAFETY: the caller's promise.
        unsafe { guarded(|| _bt_compare(self.index, self.key, page, item)) }.cmp(&0)
    }
}

/// Whether the page's first item is no entry, but a bound that all of its entries are below.
/// # Safety
/// The page is a B-tree's.
pub(super) unsafe fn has_high_key(page: Page) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*end_of(page)).right != 0 }
}

fn end_of(page: Page) -> *const PageEnd {
    page.wrapping_add(pg_sys::BLCKSZ as usize - size_of::<PageEnd>()).cast()
}

/// # Safety
/// The item is a B-tree's, as for the next two.
pub(super) unsafe fn has_nulls(item: IndexTuple) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*item).t_info & pg_sys::INDEX_NULL_MASK as u16 != 0 }
}

/// The place of its row, unless it is a list or a bound.
pub(super) unsafe fn place_of(item: IndexTuple) -> Option<ItemPointerData> {
    // SAFETY: the caller's promise.
    unsafe { ((*item).t_info & HAS_NO_PLACE == 0).then(|| (*item).t_tid) }
}

/// How many columns it has kept, if it is a bound.
pub(super) unsafe fn columns_of_bound(item: IndexTuple) -> Option<usize> {
    // SAFETY: the caller's promise.
    let (info, offset) = unsafe { ((*item).t_info, (*item).t_tid.ip_posid) };
    (info & HAS_NO_PLACE != 0 && offset & IS_LIST == 0).then_some((offset & COLUMN_COUNT).into())
}

/// A leaf that is in its tree, and locked for writing.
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

    /// Writes what the server does for an entry that fits, with the same WAL record. Returns false if it does not fit.
    /// # Safety
    /// The entry has that size, and belongs in front of that item. The index is logged.
    pub unsafe fn insert(&self, mut item: u16, entry: IndexTuple, size: usize) -> bool {
        // SAFETY: the caller's promise. Nothing in the critical section allocates or panics.
        unsafe {
            let header = self.page.cast::<pg_sys::PageHeaderData>();
            if usize::from((*header).pd_lower) + size_of::<pg_sys::ItemIdData>() + size
                > (*header).pd_upper.into()
            {
                return false;
            }
            pg_sys::CritSectionCount += 1;
            let is_added = hot::PageAddItemExtended(self.page, entry.cast(), size, item, 0) != 0;
            if is_added {
                hot::MarkBufferDirty(self.buffer);
                hot::XLogBeginInsert();
                hot::XLogRegisterData((&raw mut item).cast(), size_of::<u16>() as _);
                hot::XLogRegisterBuffer(0, self.buffer, pg_sys::REGBUF_STANDARD as u8);
                hot::XLogRegisterBufData(0, entry.cast(), size as _);
                let end = hot::XLogInsert(pg_sys::RmgrIds::RM_BTREE_ID as u8, XLOG_BTREE_INSERT_LEAF);
                (*header).pd_lsn = pg_sys::PageXLogRecPtr { xlogid: (end >> 32) as u32, xrecoff: end as u32 };
            }
            pg_sys::CritSectionCount -= 1;
            is_added
        }
    }
}

/// An entry, and its size on a page.
/// # Safety
/// The values suit the index. The places ascend, and are several only if it may list them.
pub(super) unsafe fn form_entry(
    index: Relation,
    values: &[Datum],
    places: &[ItemPointerData],
) -> (IndexTuple, usize) {
    let mut nulls = [false; pg_sys::INDEX_MAX_KEYS as usize];
    // SAFETY: the caller's promise. The server only reads the values.
    unsafe {
        let mut entry =
            pg_sys::index_form_tuple((*index).rd_att, values.as_ptr().cast_mut(), nulls.as_mut_ptr());
        (*entry).t_tid = places[0];
        if places.len() > 1 {
            entry = guarded(|| _bt_form_posting(entry, places.as_ptr(), places.len() as i32));
        }
        (entry, usize::from((*entry).t_info & pg_sys::INDEX_SIZE_MASK as u16))
    }
}
