//! The server's nodes, lists, tuple descriptors and catalog rows, as references.

use pgrx::is_a;
use pgrx::pg_sys::{self, List, Node, NodeTag};

/// # Safety
/// `description` outlives the slice.
pub(in crate::pg) unsafe fn columns<'a>(
    description: pg_sys::TupleDesc,
) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: the caller's promise. From version 18 the full attributes follow the compact ones.
    unsafe {
        let count = (*description).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*description).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*description).compact_attrs.as_ptr().add(count).cast();
        std::slice::from_raw_parts(first, count)
    }
}

/// # Safety
/// `list` is null or a live list that outlives the slice.
pub(in crate::pg) unsafe fn cells<'a>(list: *mut List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe {
        list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// # Safety
/// `list` is null or a live list of pointers to `T`.
pub(super) unsafe fn pointers<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `node` is null or a live node, and `T` is the struct of `tag`.
pub(super) unsafe fn node_as<'a, T>(node: *mut Node, tag: NodeTag) -> Option<&'a mut T> {
    // SAFETY: the caller's promise.
    unsafe { is_a(node, tag).then(|| &mut *node.cast()) }
}

/// Shows `read` the row of a catalog that has this key, if there is one.
/// # Safety
/// The cache's rows are `T`s.
pub(in crate::pg) unsafe fn with_row<T, R>(
    cache: pg_sys::SysCacheIdentifier::Type,
    oid: pg_sys::Oid,
    read: impl FnOnce(&T, pg_sys::HeapTuple) -> R,
) -> Option<R> {
    // SAFETY: the caller's promise. The row is read only while it is held.
    unsafe {
        let row = pg_sys::SearchSysCache1(cache as _, oid.into());
        (!row.is_null()).then(|| {
            let result = read(&*pg_sys::heap_tuple_get_struct::<T>(row), row);
            pg_sys::ReleaseSysCache(row);
            result
        })
    }
}
