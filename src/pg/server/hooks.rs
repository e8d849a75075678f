//! Watches for statements that our workers would otherwise get in the way of, or miss.

use super::nodes::cells;
use super::role::Role;
use pgrx::pg_sys::TransactionStmtKind::{TRANS_STMT_COMMIT_PREPARED, TRANS_STMT_ROLLBACK_PREPARED};
use pgrx::pg_sys::{self, NodeTag, Oid};
use std::cell::Cell;
use std::ffi::{CStr, c_char};

pub enum Statement {
    /// Its caller owns the database, and the statement fails if anyone else is connected.
    NeedsEmpty(Oid),
    ChangesSessionDefaults,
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

thread_local!(static FINISHES_PREPARED: Cell<bool> = const { Cell::new(false) });

thread_local!(static LISTENER: Cell<fn(Statement)> = const { Cell::new(|_| {}) });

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

/// # Safety
/// `node` is a parsed utility statement, and a transaction is open.
unsafe fn inspect(node: *mut pg_sys::Node) {
    // SAFETY: the caller's promise; the rest are catalog lookups.
    unsafe {
        FINISHES_PREPARED.set(
            (*node).type_ == NodeTag::T_TransactionStmt
                && matches!(
                    (*node.cast::<pg_sys::TransactionStmt>()).kind,
                    TRANS_STMT_COMMIT_PREPARED | TRANS_STMT_ROLLBACK_PREPARED
                ),
        );
        if FINISHES_PREPARED.get() {
            LISTENER.get()(Statement::FinishesPrepared(Moment::Before));
        }
        if matches!((*node).type_, NodeTag::T_AlterRoleSetStmt | NodeTag::T_AlterDatabaseSetStmt) {
            LISTENER.get()(Statement::ChangesSessionDefaults);
        }
        let Some(name) = database_to_empty(node) else { return };
        let database = pg_sys::get_database_oid(name, true);
        if database == Oid::INVALID || pg_sys::XactReadOnly {
            return;
        }
        #[cfg(any(feature = "pg14", feature = "pg15"))]
        let is_owner = pg_sys::pg_database_ownercheck(database, Role::current().0);
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        let is_owner = pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, Role::current().0);
        if is_owner {
            // The statement takes this lock or a stronger one next. It keeps new workers from connecting.
            let lock = if (*node).type_ == NodeTag::T_CreatedbStmt {
                pg_sys::ShareLock
            } else {
                pg_sys::AccessExclusiveLock
            };
            pg_sys::LockSharedObject(pg_sys::DatabaseRelationId, database, 0, lock as _);
            LISTENER.get()(Statement::NeedsEmpty(database));
        }
    }
}

fn succeeded(_: NodeTag) {
    if FINISHES_PREPARED.take() {
        LISTENER.get()(Statement::FinishesPrepared(Moment::After));
    }
}

pub fn on_statement(listener: fn(Statement)) {
    LISTENER.set(listener);
    super::utility::watch(super::utility::Watcher { before: inspect, after: succeeded });
}
