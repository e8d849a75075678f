//! Calls the private SQL functions of the extension that provides schema `cron`.

mod locks;
mod settings;

use crate::pg::server::catalog::read_catalog;
use crate::pg::server::nodes::cells;
use crate::pg::server::utility;
use crate::pg::server::value::Field;
use pgrx::pg_sys::{self, Datum, NodeTag, Oid};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};
use std::cell::Cell;
use std::ffi::{CStr, CString, c_char};

const SCHEMA: &CStr = c"scheduler_cron";
const ALIAS: &CStr = c"pg_cron";

static IS_MIRRORING: GucSetting<bool> = GucSetting::<bool>::new(false);

/// Whether a change of `cron.job` is being copied to its schedule, or the other way.
pub fn is_mirroring() -> bool {
    IS_MIRRORING.get()
}

pub trait Argument {
    fn typed(&self) -> (Oid, Option<Datum>);
}

impl<T: Field> Argument for T {
    fn typed(&self) -> (Oid, Option<Datum>) {
        (T::TYPE, self.store())
    }
}

#[derive(Clone, Copy)]
pub struct Companion {
    owner: Oid,
    is_alias: bool,
}

impl Companion {
    /// A schema of that name which anything else has created is never used.
    pub fn find() -> Option<Self> {
        // SAFETY: catalog lookups that return an invalid OID for what they do not find.
        let extension = unsafe {
            let schema = Some(pg_sys::get_namespace_oid(SCHEMA.as_ptr(), true));
            pg_sys::getExtensionOfObject(
                pg_sys::NamespaceRelationId,
                schema.filter(|oid| *oid != Oid::INVALID)?,
            )
        };
        // SAFETY: the rows are pg_extension's.
        let read = |row, _| unsafe {
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_extension>(row);
            let name = CStr::from_ptr(form.extname.data.as_ptr());
            (form.oid == extension && [ALIAS, c"pg_scheduler_cron"].contains(&name))
                .then(|| Self { owner: form.extowner, is_alias: name == ALIAS })
        };
        read_catalog(pg_sys::ExtensionRelationId, read).pop()
    }

    /// Runs the function as the extension's owner. Returns its result if that is a `bigint`.
    pub fn call(self, function: &str, arguments: &[&dyn Argument]) -> Option<i64> {
        let places: Vec<_> = (1..=arguments.len()).map(|place| format!("${place}")).collect();
        let query = format!("SELECT {}.{function}({})", SCHEMA.to_string_lossy(), places.join(", "));
        let query = CString::new(query).unwrap_or_default();
        let (mut types, datums): (Vec<_>, Vec<_>) = arguments.iter().map(|argument| argument.typed()).unzip();
        let mut values: Vec<_> = datums.iter().map(|datum| datum.unwrap_or(Datum::null())).collect();
        let nulls: Vec<_> =
            datums.iter().map(|datum| if datum.is_some() { b' ' } else { b'n' } as c_char).collect();
        let (mut caller, mut context, mut is_null) = (Oid::INVALID, 0, true);
        // SAFETY: the three lists have one length, and the query gives one row of one column. After an error
        // the rollback disconnects, and restores the role.
        unsafe {
            pg_sys::GetUserIdAndSecContext(&mut caller, &mut context);
            let limits = pg_sys::SECURITY_LOCAL_USERID_CHANGE | pg_sys::SECURITY_RESTRICTED_OPERATION;
            pg_sys::SetUserIdAndSecContext(self.owner, context | limits as i32);
            pg_sys::SPI_connect();
            let (count, types, values) = (types.len() as i32, types.as_mut_ptr(), values.as_mut_ptr());
            let status =
                pg_sys::SPI_execute_with_args(query.as_ptr(), count, types, values, nulls.as_ptr(), false, 0);
            assert_eq!(status, pg_sys::SPI_OK_SELECT as i32);
            let table = &*pg_sys::SPI_tuptable;
            let result = pg_sys::SPI_getbinval(*table.vals, table.tupdesc, 1, &mut is_null);
            let is_number = pg_sys::SPI_gettypeid(table.tupdesc, 1) == pg_sys::INT8OID;
            pg_sys::SPI_finish();
            pg_sys::SetUserIdAndSecContext(caller, context);
            (is_number && !is_null).then(|| result.value() as i64)
        }
    }
}

thread_local!(static LOADS_OLD_SCHEDULES: Cell<bool> = const { Cell::new(false) });

/// # Safety
/// `names` is a list of strings, as the parser makes them.
unsafe fn has_name(names: *mut pg_sys::List, wanted: &CStr) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        cells(names).iter().any(|cell| {
            #[cfg(feature = "pg14")]
            let name = (*cell.ptr_value.cast::<pg_sys::Value>()).val.str_;
            #[cfg(not(feature = "pg14"))]
            let name = (*cell.ptr_value.cast::<pg_sys::String>()).sval;
            CStr::from_ptr(name) == wanted
        })
    }
}

/// A dump of 0.1.0 has no rows for `cron.job`, and is known by the columns that it lacks.
/// # Safety
/// `copy` is a parsed statement.
unsafe fn loads_old_schedules(copy: &pg_sys::CopyStmt) -> bool {
    // SAFETY: the caller's promise. A `COPY FROM` always names a table.
    unsafe {
        copy.is_from
            && !(*copy.relation).schemaname.is_null()
            && CStr::from_ptr((*copy.relation).schemaname) == c"scheduler"
            && CStr::from_ptr((*copy.relation).relname) == c"_schedule"
            && has_name(copy.attlist, c"command")
            && !has_name(copy.attlist, c"database")
    }
}

/// # Safety
/// `node` is a parsed utility statement, and a transaction is open.
unsafe fn before(node: *mut pg_sys::Node) {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        if (*node).type_ == NodeTag::T_CopyStmt {
            LOADS_OLD_SCHEDULES.set(loads_old_schedules(&*node.cast()));
        } else if (*node).type_ == NodeTag::T_LockStmt {
            locks::check(&*node.cast());
        } else if (*node).type_ == NodeTag::T_DropStmt
            && let drop = &*node.cast::<pg_sys::DropStmt>()
            && drop.removeType == pg_sys::ObjectType::OBJECT_EXTENSION
            && has_name(drop.objects, ALIAS)
            && let Some(alias) = Companion::find().filter(|companion| companion.is_alias)
            && pg_sys::has_privs_of_role(pg_sys::GetUserId(), alias.owner)
            && !pg_sys::XactReadOnly
        {
            // If the statement is refused, this is rolled back with it.
            alias.call("drop_jobs", &[]);
        }
    }
}

fn after(tag: NodeTag) {
    if tag == NodeTag::T_CopyStmt && LOADS_OLD_SCHEDULES.take() {
        Companion::find().map(|companion| companion.call("adopt_old_jobs", &[]));
    }
}

/// Call while the library is being preloaded.
pub fn init() {
    settings::init();
    let flags = GucFlags::NO_SHOW_ALL | GucFlags::DISALLOW_IN_FILE;
    let name = c"pg_scheduler.mirrors_cron";
    GucRegistry::define_bool_guc(name, c"Internal.", c"", &IS_MIRRORING, GucContext::Suset, flags);
    utility::watch(utility::Watcher { before, after });
}
