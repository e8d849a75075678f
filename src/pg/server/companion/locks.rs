//! Every role may write its own rows of the `cron` tables, for which the server would also let it `LOCK` them.
//!
//! This is not SQL, since `LOCK` must not take the transaction's snapshot.

use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::nodes::cells;
use pgrx::pg_sys::{self, Oid};
use pgrx::{PgSqlErrorCode, ereport};
use std::collections::HashSet;
use std::ptr::null_mut;

/// What locking a view also locks.
fn relations_behind(relation: Oid) -> Vec<Oid> {
    let lock = pg_sys::AccessShareLock as _;
    // SAFETY: the view is open while its query is read, and the list that comes back holds OIDs.
    unsafe {
        if pg_sys::get_rel_relkind(relation) as u8 != pg_sys::RELKIND_VIEW {
            return Vec::new();
        }
        let (view, mut found) = (pg_sys::relation_open(relation, lock), null_mut());
        pg_sys::extract_query_dependencies(
            pg_sys::get_view_query(view).cast(),
            &mut found,
            &mut null_mut(),
            &mut false,
        );
        pg_sys::relation_close(view, lock);
        cells(found).iter().map(|cell| cell.oid_value).collect()
    }
}

/// `TRUNCATE` is a right that only a grant gives, and that takes the same lock.
fn forbidden_tables() -> Vec<Oid> {
    // SAFETY: catalog lookups. Rights are asked only of a table that was found.
    unsafe {
        let schema = pg_sys::get_namespace_oid(c"cron".as_ptr(), true);
        let is_forbidden = |table: &Oid| {
            *table != Oid::INVALID
                && pg_sys::pg_class_aclcheck(*table, pg_sys::GetUserId(), pg_sys::ACL_TRUNCATE as _)
                    != pg_sys::AclResult::ACLCHECK_OK
        };
        let tables =
            [c"job", c"job_run_details"].map(|name| pg_sys::get_relname_relid(name.as_ptr(), schema));
        tables.into_iter().filter(is_forbidden).collect()
    }
}

/// # Safety
/// `lock` is a parsed statement, and a transaction is open.
pub(super) unsafe fn check(lock: &pg_sys::LockStmt) {
    if lock.mode <= pg_sys::RowExclusiveLock as i32 || super::Companion::find().is_none() {
        return;
    }
    // SAFETY: the caller's promise. The statement lists names of relations.
    let mut pending: Vec<_> = unsafe {
        let (no_lock, flags) = (pg_sys::NoLock as _, pg_sys::RVROption::RVR_MISSING_OK);
        let find = |cell: &pg_sys::ListCell| {
            pg_sys::RangeVarGetRelidExtended(cell.ptr_value.cast(), no_lock, flags, None, null_mut())
        };
        cells(lock.relations).iter().map(find).collect()
    };
    let (forbidden, mut seen) = (forbidden_tables(), HashSet::new());
    while let Some(relation) = pending.pop() {
        check_interrupts();
        if forbidden.contains(&relation) {
            ereport!(
                ERROR,
                PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
                "permission denied: locking a table of schema cron would hold up the jobs of other roles"
            );
        }
        if seen.insert(relation) {
            pending.extend(relations_behind(relation));
        }
    }
}
