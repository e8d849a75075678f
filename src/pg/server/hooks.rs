//! Watches for statements that our workers would otherwise get in the way of, or miss.

use super::nodes::cells;
use super::role::Role;
use super::{transaction, utility};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::cell::Cell;
use std::ffi::{CStr, c_char};

pub enum Statement<'a> {
    /// Its caller owns the database, and has locked new connections out. Unless the server refuses the
    /// statement at once, it then waits 5 seconds for everyone else to leave.
    NeedsEmpty(Oid),
    /// Follows `NeedsEmpty` for a `DROP DATABASE ... WITH (FORCE)` by an owner who is no superuser. The
    /// server does not wait then: it refuses if the owner may not end each process that is connected.
    DropsByForce(Oid),
    /// Follows `NeedsEmpty` when the statement has succeeded or failed. It may touch only shared memory.
    NoLongerNeedsEmpty,
    /// It has succeeded, as have the next two.
    ChangesSessionDefaults,
    ChangesSubscription,
    /// What a restore does that our own trigger may not see: a `COPY`, or disabling triggers.
    LoadsOurTables,
    /// It is about to `LISTEN` on that channel.
    Listens(&'a CStr),
    /// `COMMIT PREPARED` or `ROLLBACK PREPARED`, for which the server runs no transaction callback.
    FinishesPrepared(Moment),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    /// The statement may yet be refused, and its transaction may already have failed.
    Before,
    /// It has succeeded.
    After,
}

thread_local! {
    static LISTENER: Cell<fn(Statement)> = const { Cell::new(|_| {}) };
    static FINISHES_PREPARED: Cell<bool> = const { Cell::new(false) };
    static NEEDS_EMPTY: Cell<bool> = const { Cell::new(false) };
}

/// # Safety
/// `options` is a list of `DefElem`.
unsafe fn option(options: *mut pg_sys::List, name: &CStr) -> Option<*mut pg_sys::DefElem> {
    // SAFETY: the caller's promise.
    unsafe {
        let mut options = cells(options).iter().map(|cell| cell.ptr_value.cast::<pg_sys::DefElem>());
        options.find(|option| CStr::from_ptr((**option).defname) == name && !(**option).arg.is_null())
    }
}

/// # Safety
/// `node` is a parsed utility statement.
unsafe fn database_to_empty(node: *mut pg_sys::Node) -> Option<*mut c_char> {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        match (*node).type_ {
            NodeTag::T_DropdbStmt => Some((*node.cast::<pg_sys::DropdbStmt>()).dbname),
            NodeTag::T_RenameStmt => {
                let rename = &*node.cast::<pg_sys::RenameStmt>();
                (rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE).then_some(rename.subname)
            }
            NodeTag::T_CreatedbStmt => option((*node.cast::<pg_sys::CreatedbStmt>()).options, c"template")
                .map(|name| pg_sys::defGetString(name)),
            NodeTag::T_AlterDatabaseStmt => {
                let alter = &*node.cast::<pg_sys::AlterDatabaseStmt>();
                option(alter.options, c"tablespace").map(|_| alter.dbname)
            }
            _ => None,
        }
    }
}

/// Whether the server gets as far as ending the database's processes, by the checks of its `dropdb`.
/// # Safety
/// `statement` drops `database`, which the caller owns and has locked.
unsafe fn reaches_force(statement: *mut pg_sys::DropdbStmt, database: Oid) -> bool {
    unsafe extern "C-unwind" {
        fn CountDBSubscriptions(database: Oid) -> std::ffi::c_int;
    }
    let (mut slots, mut active_slots) = (0, 0);
    // SAFETY: catalog lookups. The row is checked for null, read and released. FORCE is the only option.
    unsafe {
        if (*statement).options.is_null() || pg_sys::IsInTransactionBlock(utility::is_top_level()) {
            return false;
        }
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::DATABASEOID as i32, database.into());
        if row.is_null() {
            return false;
        }
        let is_template = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row)).datistemplate;
        pg_sys::ReleaseSysCache(row);
        pg_sys::ReplicationSlotsCountDBSlots(database, &mut slots, &mut active_slots);
        !is_template
            && active_slots == 0
            && pg_sys::ffi::pg_guard_ffi_boundary(|| CountDBSubscriptions(database)) == 0
    }
}

/// # Safety
/// `node` is a statement that needs the database called `name` empty, and a transaction is open.
unsafe fn announce(node: *mut pg_sys::Node, name: *mut c_char) {
    #[cfg(any(feature = "pg14", feature = "pg15"))]
    // SAFETY: a catalog lookup.
    let is_owned = |database| unsafe { pg_sys::pg_database_ownercheck(database, Role::current().0) };
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    // SAFETY: a catalog lookup.
    let is_owned = |database| unsafe {
        pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, Role::current().0)
    };
    // SAFETY: the caller's promise; the rest are catalog lookups.
    unsafe {
        let (database, is_copy) =
            (pg_sys::get_database_oid(name, true), (*node).type_ == NodeTag::T_CreatedbStmt);
        let is_from_inside = database == pg_sys::MyDatabaseId && !is_copy;
        if database == Oid::INVALID || pg_sys::XactReadOnly || is_from_inside || !is_owned(database) {
            return;
        }
        // The statement takes this lock next. Any wait for it is then over before the listener hears.
        let lock = if is_copy { pg_sys::ShareLock } else { pg_sys::AccessExclusiveLock };
        pg_sys::LockSharedObject(pg_sys::DatabaseRelationId, database, 0, lock as _);
        if pg_sys::get_database_oid(name, true) != database || !is_owned(database) {
            pg_sys::UnlockSharedObject(pg_sys::DatabaseRelationId, database, 0, lock as _);
            return;
        }
        NEEDS_EMPTY.set(true);
        LISTENER.get()(Statement::NeedsEmpty(database));
        if (*node).type_ == NodeTag::T_DropdbStmt
            && !pg_sys::superuser()
            && reaches_force(node.cast(), database)
        {
            LISTENER.get()(Statement::DropsByForce(database));
        }
    }
}

thread_local!(static LOADS: Cell<bool> = const { Cell::new(false) });

/// Goes by the name as a dump writes it.
/// # Safety
/// `node` is a parsed utility statement.
unsafe fn loads_our_tables(node: *mut pg_sys::Node) -> bool {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        let disables_triggers = |cell: &pg_sys::ListCell| {
            (*cell.ptr_value.cast::<pg_sys::AlterTableCmd>()).subtype
                == pg_sys::AlterTableType::AT_DisableTrigAll
        };
        let table = match (*node).type_ {
            NodeTag::T_CopyStmt => {
                Some(&*node.cast::<pg_sys::CopyStmt>()).filter(|copy| copy.is_from).map(|copy| copy.relation)
            }
            NodeTag::T_AlterTableStmt => Some(&*node.cast::<pg_sys::AlterTableStmt>())
                .filter(|alter| cells(alter.cmds).iter().any(disables_triggers))
                .map(|alter| alter.relation),
            _ => None,
        };
        table.and_then(|table| table.as_ref()).is_some_and(|table| {
            !table.schemaname.is_null()
                && CStr::from_ptr(table.schemaname) == c"scheduler"
                && super::catalog::own_relation(CStr::from_ptr(table.relname)).is_ok()
        })
    }
}

/// # Safety
/// `node` is a parsed utility statement, and a transaction is open.
unsafe fn inspect(node: *mut pg_sys::Node) {
    // SAFETY: the caller's promise.
    unsafe {
        LOADS.set(loads_our_tables(node));
        FINISHES_PREPARED.set(utility::finishes_prepared(node));
        if FINISHES_PREPARED.get() {
            LISTENER.get()(Statement::FinishesPrepared(Moment::Before));
        }
        if (*node).type_ == NodeTag::T_ListenStmt {
            LISTENER.get()(Statement::Listens(CStr::from_ptr(
                (*node.cast::<pg_sys::ListenStmt>()).conditionname,
            )));
        }
        if let Some(name) = database_to_empty(node) {
            announce(node, name);
        }
    }
}

fn withdraw() {
    if NEEDS_EMPTY.take() {
        LISTENER.get()(Statement::NoLongerNeedsEmpty);
    }
}

fn succeeded(tag: NodeTag) {
    withdraw();
    if matches!(tag, NodeTag::T_AlterRoleSetStmt | NodeTag::T_AlterDatabaseSetStmt) {
        LISTENER.get()(Statement::ChangesSessionDefaults);
    }
    if matches!(tag, NodeTag::T_AlterSubscriptionStmt | NodeTag::T_DropSubscriptionStmt) {
        LISTENER.get()(Statement::ChangesSubscription);
    }
    if LOADS.take() && matches!(tag, NodeTag::T_CopyStmt | NodeTag::T_AlterTableStmt) {
        LISTENER.get()(Statement::LoadsOurTables);
    }
    if FINISHES_PREPARED.take() {
        LISTENER.get()(Statement::FinishesPrepared(Moment::After));
    }
}

/// Call while the library is being preloaded.
pub fn on_statement(listener: fn(Statement)) {
    LISTENER.set(listener);
    utility::watch(utility::Watcher { before: inspect, after: succeeded });
    transaction::on_ending(|_| withdraw());
}
