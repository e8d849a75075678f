//! Refuses a statement that gives one of our tables something that our writes would pass by, such as
//! the trigger that pg_repack relies on.

use super::shape::Shape;
use crate::error;
use crate::pg::server::nodes::cells;
use crate::pg::server::{catalog, lock, process, transaction, utility};
use pgrx::pg_sys::{self, AlterTableType, NodeTag, Oid};
use std::cell::Cell;

thread_local! {
    static TABLES: Cell<&'static [&'static Shape]> = const { Cell::new(&[]) };
    /// Of two obstacles from an earlier version, one may be removed at a time.
    static ONLY_REMOVES: Cell<bool> = const { Cell::new(false) };
}

/// # Safety
/// `node` is a parsed utility statement.
unsafe fn before(node: *mut pg_sys::Node) {
    transaction::end_era();
    // SAFETY: each cast follows the node's tag.
    ONLY_REMOVES.set(unsafe {
        (*node).type_ == NodeTag::T_AlterTableStmt
            && cells((*node.cast::<pg_sys::AlterTableStmt>()).cmds).iter().all(|cell| {
                let change = (*cell.ptr_value.cast::<pg_sys::AlterTableCmd>()).subtype;
                matches!(change, AlterTableType::AT_DropColumn | AlterTableType::AT_DropConstraint)
            })
    });
}

fn after(tag: NodeTag) {
    use NodeTag::{T_AlterTableStmt, T_CreateStmt, T_CreateTrigStmt, T_RenameStmt, T_RuleStmt};
    transaction::end_era();
    let may_alter =
        matches!(tag, T_AlterTableStmt | T_CreateStmt | T_CreateTrigStmt | T_RenameStmt | T_RuleStmt);
    // Our own scripts pass through other shapes on their way.
    if !may_alter || process::is_binary_upgrade() || catalog::is_in_own_script() {
        return;
    }
    let schema = catalog::schema();
    for shape in TABLES.get().iter().filter(|_| schema != Oid::INVALID) {
        // SAFETY: the table is locked by the statement, and closed again before any error.
        let obstacle = unsafe {
            let oid = pg_sys::get_relname_relid(shape.name.as_ptr(), schema);
            if !lock::is_altering(oid) || catalog::own_relation(shape.name).is_err() {
                continue;
            }
            pg_sys::CommandCounterIncrement();
            let relation = pg_sys::relation_open(oid, pg_sys::NoLock as _);
            let obstacle =
                if ONLY_REMOVES.get() { shape.lost_column(relation) } else { shape.obstacle(relation) };
            pg_sys::RelationClose(relation);
            obstacle
        };
        if let Some(obstacle) = obstacle {
            error!(Unsupported, "table scheduler.{} cannot have {obstacle}", shape.name.to_string_lossy())
                .hint(
                    "pg_scheduler writes this table directly, and would ignore it. Indexes, VACUUM FULL and \
                     REINDEX CONCURRENTLY are safe. To react to jobs, give their queue an events_topic.",
                )
                .throw();
        }
    }
}

pub(super) fn init(tables: &'static [&'static Shape]) {
    TABLES.set(tables);
    utility::watch(utility::Watcher { before, after });
}
