//! Our sequences, which callers have no rights on.

use super::open;
use super::shape::Shape;
use crate::error;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::{catalog, hot, transaction};
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub struct Sequence(Shape);

unsafe extern "C-unwind" {
    fn nextval_internal(sequence: Oid, check_permissions: bool) -> i64;
}

fn advance(sequence: Oid) -> i64 {
    check_interrupts();
    // SAFETY: the relation is our sequence; the boundary turns an error into a panic.
    unsafe { hot::guarded(|| nextval_internal(sequence, false)) }
}

impl Sequence {
    pub const fn new(name: &'static CStr) -> Self {
        Self(Shape { name, columns: &[] })
    }

    pub fn next(&'static self) -> i64 {
        advance(self.to_advance())
    }

    /// The next value times `factor`.
    pub fn next_times(&'static self, factor: i64) -> i64 {
        self.next().checked_mul(factor).unwrap_or_else(|| {
            let (name, most) = (self.0.name.to_string_lossy(), i64::MAX / factor);
            error!(PastLimit, "sequence scheduler.{name} has passed {most}").throw()
        })
    }

    fn to_advance(&'static self) -> Oid {
        transaction::require_writable();
        open::current(&self.0).oid
    }

    /// No value above this has been handed out.
    pub fn last(&'static self) -> i64 {
        let oid = open::current(&self.0).oid;
        // `ALTER SEQUENCE` replaces the file under a lock that keeps out `nextval`, but not a reader.
        // SAFETY: the server releases the lock when the transaction ends.
        unsafe { pg_sys::LockRelationOid(oid, pg_sys::RowExclusiveLock as _) };
        // SAFETY: a sequence has one row, which starts with its last value.
        let read = |row, _| Some(unsafe { *pg_sys::heap_tuple_get_struct::<i64>(row) });
        catalog::read_catalog(oid, read).pop().unwrap_or(0)
    }

    /// Returns `count` new values in ascending order.
    pub fn take(&'static self, count: usize) -> Vec<i64> {
        let oid = self.to_advance();
        (0..count).map(|_| advance(oid)).collect()
    }
}
