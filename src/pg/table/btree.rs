//! The parts of `access/nbtree.h` that pgrx has no bindings for.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary as guarded;
use pgrx::pg_sys::{self, Buffer, Datum, IndexTuple, ItemPointerData, Page, Relation, ScanKeyData};
use std::ffi::c_void;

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
            let page = pg_sys::BufferGetBlockNumber(leaf);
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
    // SAFETY: the special space starts with the numbers of the left and the right neighbour, or zeros.
    unsafe {
        let special = page.add(usize::from((*page.cast::<pg_sys::PageHeaderData>()).pd_special));
        *special.cast::<u32>().add(1) != 0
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
