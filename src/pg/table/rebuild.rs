//! Finds a table's indexes, and builds one anew where that takes a few milliseconds.

use super::open::pages_of;
use super::space::{InUse, Space};
use crate::pg::server::nodes::cells;
use crate::pg::server::settings;
use pgrx::pg_sys::{self, Relation};
use std::ffi::CStr;

pub struct IndexFile {
    pub oid: u32,
    /// With its schema, and quoted.
    pub name: String,
    pub pages: u32,
    /// A concurrent rebuild is working on it, or has failed and left it.
    pub is_interim: bool,
    /// Of a B-tree, without schema or quotes.
    pub btree_name: Option<String>,
    pub is_primary: bool,
}

impl IndexFile {
    /// Passes by one with an expression, and one that is not valid for any other reason.
    pub fn find(oid: u32) -> Option<Self> {
        // SAFETY: the relation is read only while it is open, and as an index only if it is one.
        unsafe {
            let index = pg_sys::try_relation_open(oid.into(), pg_sys::AccessShareLock as _).as_mut()?;
            let name = qualified_name(index);
            let bare_name = CStr::from_ptr((*index.rd_rel).relname.data.as_ptr()).to_string_lossy();
            let stem = bare_name.trim_end_matches(|last: char| last.is_ascii_digit());
            let is_interim = stem.ends_with("_ccnew") || stem.ends_with("_ccold");
            let is_valid = index.rd_index.as_ref().map(|row| row.indisvalid);
            let btree_name = ((*index.rd_rel).relam == pg_sys::BTREE_AM_OID).then(|| bare_name.into_owned());
            let is_primary = index.rd_index.as_ref().is_some_and(|row| row.indisprimary);
            let file = is_valid
                .filter(|is_valid| {
                    (*is_valid || is_interim) && pg_sys::RelationGetIndexExpressions(index).is_null()
                })
                .map(|is_valid| Self {
                    oid,
                    name,
                    pages: pages_of(index),
                    is_interim: !is_valid,
                    btree_name,
                    is_primary,
                });
            pg_sys::relation_close(index, pg_sys::NoLock as _);
            file
        }
    }
}

impl Space {
    /// One with an expression is left out, as building it could take any time.
    pub fn indexes(&self) -> Vec<IndexFile> {
        // SAFETY: the table is open.
        let indexes = unsafe { cells(pg_sys::RelationGetIndexList(self.heap)) };
        // SAFETY: the list holds OIDs.
        indexes.iter().filter_map(|cell| IndexFile::find(unsafe { cell.oid_value }.to_u32())).collect()
    }

    /// Refuses while a vacuum or a build is at work on it, or a long transaction would hold up a concurrent one.
    pub fn require_quiet(&self) -> Result<(), InUse> {
        // SAFETY: the relation is open, and the server releases the lock.
        let is_free = unsafe {
            pg_sys::ConditionalLockRelationOid((*self.heap).rd_id, pg_sys::ShareUpdateExclusiveLock as _)
        };
        // The database's owner may have put operators of their own on the path.
        settings::set_local(c"search_path", c"pg_catalog, pg_temp");
        let is_held_up = "SELECT EXISTS (SELECT FROM pg_stat_activity
            WHERE datname = current_database() AND backend_xmin IS NOT NULL
              AND backend_type <> 'autovacuum worker' AND xact_start < now() - interval '1 second')";
        (is_free && pgrx::Spi::get_one(is_held_up) == Ok(Some(false))).then_some(()).ok_or(InUse)
    }

    /// It reads the whole table, so that must be small.
    pub fn rebuild(self, index: &str) -> Result<(), InUse> {
        // Nobody should wait while its pages are read in.
        (0..self.pages()).for_each(|page| self.with_items(page, |_, _| ()));
        self.shut_out_all()?;
        drop(self);
        pgrx::Spi::run(&format!("REINDEX INDEX {index}")).map_err(|_| InUse)
    }
}

/// # Safety
/// The relation is open.
unsafe fn qualified_name(relation: Relation) -> String {
    // SAFETY: the caller's promise. The server returns new C strings.
    unsafe {
        let class = &*(*relation).rd_rel;
        let name = pg_sys::quote_qualified_identifier(
            pg_sys::get_namespace_name(class.relnamespace),
            class.relname.data.as_ptr(),
        );
        CStr::from_ptr(name).to_string_lossy().into_owned()
    }
}
