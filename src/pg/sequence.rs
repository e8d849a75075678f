//! Our sequences, which callers have no rights on.

use super::layout;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub struct Sequence(pub &'static CStr);

unsafe extern "C-unwind" {
    fn nextval_internal(sequence: Oid, check_permissions: bool) -> i64;
}

impl Sequence {
    pub fn next(&self) -> i64 {
        self.take(1)[0]
    }

    /// No value above this has been handed out.
    pub fn last(&self) -> i64 {
        let oid = layout::open(self.0, &[], pg_sys::AccessShareLock).layout.oid;
        // SAFETY: a sequence has one row, which starts with its last value.
        let read = |row, _| Some(unsafe { *pg_sys::heap_tuple_get_struct::<i64>(row) });
        super::catalog::read_catalog(oid, read).pop().unwrap_or(0)
    }

    /// Returns `count` new values in ascending order.
    pub fn take(&self, count: usize) -> Vec<i64> {
        super::transaction::require_writable();
        let oid = layout::open(self.0, &[], pg_sys::RowExclusiveLock).layout.oid;
        let next = |_| {
            super::check_interrupts();
            // SAFETY: the relation is our sequence; the boundary turns an error into a panic.
            unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| nextval_internal(oid, false)) }
        };
        (0..count).map(next).collect()
    }
}
