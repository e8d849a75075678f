//! Turns names into ids inside a view's condition, so that the planner can look the ids up in its statistics.
//!
//! It reads as the statement around it does, and not as the table layer: with the statement's snapshot and a
//! reader's lock, and also in a parallel worker.

use super::catalog;
use super::error::Result;
use super::function::{Argument, Call, Output};
use super::interrupts::check_interrupts;
use super::text::Text;
use super::value::{Array, Value, Varlena};
use pgrx::pg_sys::{self, Datum, FmgrInfo};
use std::ffi::CStr;

/// A `text[]` argument.
pub struct Names(Array<Text>, *mut FmgrInfo);

/// A `bigint[]` result.
pub struct Ids(Datum);

/// A filter calls for each row, so the first answer is kept with that place in the plan.
struct Answer {
    names: Datum,
    ids: Datum,
}

impl Argument for Names {
    fn take(call: &mut Call, name: &str) -> Result<Self> {
        Ok(Self(Array::take(call, name)?, call.function()))
    }
}

impl Output for Ids {
    fn give(self, _: &mut Call) -> Result<Datum> {
        Ok(self.0)
    }
}

fn look_up(names: &Array<Text>, table: &CStr, index: &CStr) -> Result<Array<i64>> {
    let (table, mut ids) = (catalog::own_relation(table)?, Vec::new());
    // SAFETY: the server's protocol for a scan, whose columns' types are checked first.
    unsafe {
        let relation = pg_sys::table_open(table, pg_sys::AccessShareLock as _);
        let [id, name] = [c"id", c"name"].map(|column| pg_sys::get_attnum(table, column.as_ptr()));
        if [id, name].map(|column| pg_sys::get_atttype(table, column)) != [i64::TYPE, Text::TYPE] {
            return Err(catalog::outdated());
        }
        let index = pg_sys::get_relname_relid(index.as_ptr(), catalog::schema());
        let has_index = pg_sys::IndexGetRelation(index, true) == table && pg_sys::get_index_isvalid(index);
        for wanted in names.elements().into_iter().flatten() {
            check_interrupts();
            let (mut key, equal) = (pg_sys::ScanKeyData::default(), pg_sys::BTEqualStrategyNumber as u16);
            pg_sys::ScanKeyInit(&mut key, name, equal, pg_sys::F_TEXTEQ.into(), wanted.datum());
            let snapshot =
                if pg_sys::ActiveSnapshotSet() { pg_sys::GetActiveSnapshot() } else { std::ptr::null_mut() };
            let scan = pg_sys::systable_beginscan(relation, index, has_index, snapshot, 1, &mut key);
            let row = pg_sys::systable_getnext(scan);
            if !row.is_null() {
                let value = pg_sys::heap_getattr(row, id.into(), (*relation).rd_att, &mut false);
                ids.push(i64::from_datum(value, &None));
            }
            pg_sys::systable_endscan(scan);
        }
        pg_sys::table_close(relation, pg_sys::AccessShareLock as _);
    }
    Ok(Array::new(&ids))
}

impl Names {
    /// The table has the columns `id` and `name`, and the index is a unique one on the name in collation "C".
    pub fn ids_in(self, table: &CStr, index: &CStr) -> Result<Ids> {
        // SAFETY: `fn_extra` is this function's own, and lasts as long as `fn_mcxt`, which holds all that it points to.
        unsafe {
            let (function, names) = (&mut *self.1, Varlena::borrow(self.0.datum(), &None));
            let kept = function.fn_extra.cast::<Answer>().as_ref();
            if let Some(kept) =
                kept.filter(|kept| Varlena::borrow(kept.names, &None).content() == names.content())
            {
                return Ok(Ids(kept.ids));
            }
            let copy = |array: Datum| pg_sys::pg_detoast_datum_copy(array.cast_mut_ptr()).into();
            let ids = look_up(&self.0, table, index)?;
            if kept.is_some() {
                return Ok(Ids(copy(ids.datum())));
            }
            let previous = pg_sys::MemoryContextSwitchTo(function.fn_mcxt);
            let [names, ids] = [names.datum(), ids.datum()].map(copy);
            function.fn_extra = pg_sys::palloc(size_of::<Answer>());
            function.fn_extra.cast::<Answer>().write(Answer { names, ids });
            pg_sys::MemoryContextSwitchTo(previous);
            Ok(Ids(ids))
        }
    }
}
