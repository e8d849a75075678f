//! The parts of `access/nbtree.h` that pgrx has no bindings for.

use crate::pg::server::hot::{self, guarded};
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, Buffer, IndexTuple, ItemPointerData, Relation};
use std::ffi::c_void;

/// Of an index that we add to by ourselves.
pub(super) const MOST_KEY_COLUMNS: usize = 6;

/// In `t_info`: the item is a bound or a list, and the offset in `t_tid` has the next three.
const HAS_NO_PLACE: u16 = 0x2000;
const IS_LIST: u16 = 0x2000;
const HAS_PLACE_AT_END: u16 = 0x1000;
const COLUMN_COUNT: u16 = 0x0fff;

/// The start of a `BTScanInsertData`.
#[repr(C)]
struct InsertKey {
    orders_by_place: bool,
    may_list_places: bool,
    search_flags: [bool; 3],
    place: *const ItemPointerData,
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
    fn _bt_form_posting(tuple: IndexTuple, places: *const ItemPointerData, count: i32) -> IndexTuple;
    fn CheckForSerializableConflictIn(index: Relation, place: *const ItemPointerData, page: u32);
}

/// A key to find a place for. Like all that is made here, it is freed with the current memory context.
pub(super) struct Probe {
    index: Relation,
    key: *mut InsertKey,
}

impl Probe {
    /// With `must_be_new` it leads to the first leaf that could have the entry's key, whatever its place.
    /// # Safety
    /// `index` is a B-tree, and `entry` is one for it without NULLs. Both outlive the result.
    pub unsafe fn new(index: Relation, entry: IndexTuple, must_be_new: bool) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let key = guarded(|| _bt_mkscankey(index, entry));
            if must_be_new {
                (*key).place = std::ptr::null();
            }
            (*key).orders_by_place.then_some(Self { index, key })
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

    /// # Safety
    /// `_heap` is the index's table, open for that access.
    unsafe fn search(&self, _heap: Relation, access: u32) -> Buffer {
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
                    access as _,
                    #[cfg(any(feature = "pg14", feature = "pg15", feature = "pg16"))]
                    std::ptr::null_mut(),
                )
            });
        }
        leaf
    }

    /// Pins and locks the leaf where it belongs, as an insert does. Serializable readers of it conflict.
    /// # Safety
    /// `heap` is the index's table, open for writing.
    pub unsafe fn lock_leaf(&self, heap: Relation) -> Buffer {
        // SAFETY: the caller's promise.
        unsafe {
            let leaf = self.search(heap, pg_sys::BUFFER_LOCK_EXCLUSIVE);
            let page = hot::BufferGetBlockNumber(leaf);
            guarded(|| CheckForSerializableConflictIn(self.index, std::ptr::null(), page));
            leaf
        }
    }

    /// `None` if the index has never had an entry.
    /// # Safety
    /// `heap` is the index's table, open.
    pub unsafe fn lock_leaf_to_read(&self, heap: Relation) -> Option<Buffer> {
        // SAFETY: the caller's promise.
        Some(unsafe { self.search(heap, pg_sys::BUFFER_LOCK_SHARE) }).filter(|leaf| *leaf != 0)
    }
}

/// # Safety
/// The item is a B-tree's, as for the next three.
pub(super) unsafe fn has_nulls(item: IndexTuple) -> bool {
    // SAFETY: the caller's promise.
    unsafe { (*item).t_info & pg_sys::INDEX_NULL_MASK as u16 != 0 }
}

/// The places of its rows, which ascend. A bound has one only where it parts equal keys.
pub(super) unsafe fn places_of<'a>(item: IndexTuple) -> &'a [ItemPointerData] {
    // SAFETY: the caller's promise. A list's header says where its places start, and a bound's place ends it.
    unsafe {
        let (start, offset) = item_pointer_get_both((*item).t_tid);
        let (start, count) = match (*item).t_info & HAS_NO_PLACE {
            0 => (0, 1),
            _ if offset & IS_LIST != 0 => (start as usize, offset & COLUMN_COUNT),
            _ => {
                (size_of_item(item) - size_of::<ItemPointerData>(), u16::from(offset & HAS_PLACE_AT_END != 0))
            }
        };
        std::slice::from_raw_parts(item.byte_add(start).cast(), count.into())
    }
}

pub(super) unsafe fn size_of_item(item: IndexTuple) -> usize {
    // SAFETY: the caller's promise.
    usize::from(unsafe { (*item).t_info } & pg_sys::INDEX_SIZE_MASK as u16)
}

/// How many columns it has kept, if it is a bound.
pub(super) unsafe fn columns_of_bound(item: IndexTuple) -> Option<usize> {
    // SAFETY: the caller's promise.
    let (info, offset) = unsafe { ((*item).t_info, (*item).t_tid.ip_posid) };
    (info & HAS_NO_PLACE != 0 && offset & IS_LIST == 0).then_some((offset & COLUMN_COUNT).into())
}

/// One entry for several rows with its key.
/// # Safety
/// The places ascend, and the entry's index may list them.
pub(super) unsafe fn form_list(entry: IndexTuple, places: &[ItemPointerData]) -> IndexTuple {
    // SAFETY: the caller's promise.
    unsafe { guarded(|| _bt_form_posting(entry, places.as_ptr(), places.len() as i32)) }
}
