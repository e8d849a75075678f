//! What the library expects of a table, and what it could not honour there.

use crate::pg::server::nodes::{cells, columns, with_row};
use crate::pg::server::record::{Column, MOST_COLUMNS};
use pgrx::pg_sys::{self, Relation};
use std::borrow::Cow;
use std::ffi::CStr;

/// A sequence has no columns.
pub struct Shape {
    pub(super) name: &'static CStr,
    pub(super) columns: &'static [Column],
}

/// Fires only for a restore, so nothing is lost when our writes pass it by.
const OWN_TRIGGER: &CStr = c"hold_off_workers";

fn name_of(column: &pg_sys::FormData_pg_attribute) -> Cow<'_, str> {
    // SAFETY: the server ends a name with a zero.
    unsafe { CStr::from_ptr(column.attname.data.as_ptr()) }.to_string_lossy()
}

impl Shape {
    pub fn name(&self) -> Cow<'_, str> {
        self.name.to_string_lossy()
    }

    /// Names something of the table's that our writes would ignore or break.
    /// # Safety
    /// `relation` is an open table.
    pub(super) unsafe fn obstacle(&self, relation: Relation) -> Option<String> {
        // SAFETY: the caller's promise. Each pointer of the cache entry is checked for null before use.
        unsafe {
            let table = &*relation;
            let triggers = table.trigdesc.as_ref().map_or(&[][..], |triggers| {
                std::slice::from_raw_parts(triggers.triggers, triggers.numtriggers as usize)
            });
            if let Some(trigger) =
                triggers.iter().find(|trigger| CStr::from_ptr(trigger.tgname) != OWN_TRIGGER)
            {
                return Some(match trigger.tgisinternal {
                    true => "a foreign key or a deferrable constraint".into(),
                    false => format!("the trigger {:?}", CStr::from_ptr(trigger.tgname)),
                });
            }
            let is_exclusion = |cell: &pg_sys::ListCell| {
                let read = |index: &pg_sys::FormData_pg_index, _| index.indisexclusion;
                with_row(pg_sys::SysCacheIdentifier::INDEXRELID, cell.oid_value, read) == Some(true)
            };
            let features = [
                ((*table.rd_att).constr.as_ref().is_some_and(|all| all.num_check > 0), "a check constraint"),
                (!table.rd_rules.is_null(), "a rule"),
                ((*table.rd_rel).relispartition, "a partitioned parent"),
                (table.rd_tableam != pg_sys::GetHeapamTableAmRoutine(), "an access method other than heap"),
                (
                    cells(pg_sys::RelationGetIndexList(relation)).iter().any(is_exclusion),
                    "an exclusion constraint",
                ),
            ];
            let feature = features.into_iter().find(|(is_there, _)| *is_there);
            feature
                .map(|(_, name)| name.into())
                .or_else(|| self.lost_column(relation))
                .or_else(|| self.odd_column(columns((*relation).rd_att)))
        }
    }

    /// # Safety
    /// `relation` is an open table.
    pub(super) unsafe fn lost_column(&self, relation: Relation) -> Option<String> {
        // SAFETY: the caller's promise.
        let found: Vec<_> = unsafe { columns((*relation).rd_att) }.iter().map(name_of).collect();
        let lost = self.columns.iter().find(|column| !found.iter().any(|name| name == column.name))?;
        Some(format!("its column {:?} removed", lost.name))
    }

    fn odd_column(&self, found: &[pg_sys::FormData_pg_attribute]) -> Option<String> {
        let mut expected = self.columns.iter();
        for column in found.iter().filter(|column| !column.attisdropped) {
            let name = name_of(column);
            let fits = expected.next().is_some_and(|expected| {
                (expected.name, expected.type_oid) == (&*name, column.atttypid)
                    && expected.is_required == column.attnotnull
                    && column.attgenerated == 0
            });
            if !fits {
                return Some(format!("an added or changed column {name:?}"));
            }
        }
        (found.len() > MOST_COLUMNS).then(|| "this many dropped columns".into())
    }
}
