//! Lookups in the system catalogs.

use super::error::{Error, Result};
use super::interrupts::check_interrupts;
use super::text::Text;
use crate::error;
use pgrx::pg_sys::{self, Oid};
use std::ffi::CStr;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, PartialEq)]
pub enum Installation {
    Absent,
    OtherVersion,
    Current,
    /// It is current, and a subscription writes its tables.
    Subscriber,
}

pub(in crate::pg) fn outdated() -> Error {
    error!(WrongState, "the pg_scheduler library is version {} and this database's schema is not", VERSION)
        .hint("Run ALTER EXTENSION pg_scheduler UPDATE, or restart the server if the library was replaced.")
}

/// Calls `read` for every row of a small catalog.
pub(in crate::pg) fn read_catalog<T>(
    catalog: Oid,
    mut read: impl FnMut(pg_sys::HeapTuple, pg_sys::TupleDesc) -> Option<T>,
) -> Vec<T> {
    let mut found = Vec::new();
    // SAFETY: the server's protocol for a catalog scan; each row is read before the next is fetched.
    unsafe {
        let relation = pg_sys::table_open(catalog, pg_sys::AccessShareLock as _);
        let scan = pg_sys::table_beginscan_catalog(relation, 0, std::ptr::null_mut());
        while let Some(row) =
            std::ptr::NonNull::new(pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection))
        {
            check_interrupts();
            found.extend(read(row.as_ptr(), (*relation).rd_att));
        }
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(relation, pg_sys::AccessShareLock as _);
    }
    found
}

fn extension() -> Option<(Oid, Installation)> {
    // SAFETY: the rows are pg_extension's, whose version is text that is never null.
    let read = |row, description| unsafe {
        let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(row);
        (CStr::from_ptr(form.extname.data.as_ptr()) == c"pg_scheduler").then(|| {
            let version =
                pg_sys::heap_getattr(row, pg_sys::Anum_pg_extension_extversion as _, description, &mut false);
            let version = <Text as super::value::Value>::from_datum(version, &None);
            (form.oid, if version.is(VERSION) { Installation::Current } else { Installation::OtherVersion })
        })
    };
    read_catalog(pg_sys::ExtensionRelationId, read).pop()
}

pub fn installation() -> Installation {
    match extension() {
        Some((_, Installation::Current)) if is_subscriber() => Installation::Subscriber,
        found => found.map_or(Installation::Absent, |(_, installation)| installation),
    }
}

pub fn is_current() -> bool {
    matches!(extension(), Some((_, Installation::Current)))
}

pub fn is_subscriber() -> bool {
    // SAFETY: cached catalog lookups, whose list is released.
    unsafe {
        let (jobs, none) = (pg_sys::get_relname_relid(c"_job".as_ptr(), schema()), pg_sys::Datum::null());
        let list = pg_sys::SearchSysCacheList(
            pg_sys::SysCacheIdentifier::SUBSCRIPTIONRELMAP as _,
            1,
            jobs.into(),
            none,
            none,
        );
        let is_subscribed = (*list).n_members > 0;
        pg_sys::ReleaseCatCacheList(list);
        is_subscribed
    }
}

/// Whether the statement in progress is part of one of our own scripts.
pub(in crate::pg) fn is_in_own_script() -> bool {
    // SAFETY: only reads the backend's state.
    unsafe {
        pg_sys::creating_extension
            && extension().is_some_and(|(ours, _)| ours == pg_sys::CurrentExtensionObject)
    }
}

pub(in crate::pg) fn schema() -> Oid {
    // SAFETY: a catalog lookup by C string.
    unsafe { pg_sys::get_namespace_oid(c"scheduler".as_ptr(), true) }
}

/// Finds a relation of the extension. A look-alike that the extension does not own is never used.
pub(in crate::pg) fn own_relation(name: &CStr) -> Result<Oid> {
    let (extension, installation) = extension()
        .ok_or_else(|| error!(WrongState, "the pg_scheduler extension is not installed in this database"))?;
    // SAFETY: catalog lookups that return an invalid OID for what they do not find.
    let (relation, owner) = unsafe {
        let relation = pg_sys::get_relname_relid(name.as_ptr(), schema());
        (relation, pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation))
    };
    match installation {
        Installation::Current if owner == extension => Ok(relation),
        Installation::Current => Err(error!(WrongState, "scheduler.{} is missing", name.to_string_lossy())
            .hint("If it or its schema was renamed, rename it back.")),
        _ => Err(outdated()),
    }
}

/// The databases that accept connections and are not templates.
pub fn databases() -> Vec<Oid> {
    const BEING_DROPPED: i32 = -2;
    read_catalog(pg_sys::DatabaseRelationId, |row, _| {
        // SAFETY: the rows are pg_database's.
        let form = unsafe { &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row) };
        (form.datallowconn && !form.datistemplate && form.datconnlimit != BEING_DROPPED).then_some(form.oid)
    })
}

/// Whether the relation is the extension's, under one of the given names.
pub(super) fn is_ours(relation: Oid, among: impl Fn(&CStr) -> bool) -> bool {
    // SAFETY: the lookup gives a new C string, or null.
    let name = unsafe { pg_sys::get_rel_name(relation).as_ref().map(|name| CStr::from_ptr(name)) };
    name.is_some_and(|name| among(name) && own_relation(name).is_ok_and(|ours| ours == relation))
}
