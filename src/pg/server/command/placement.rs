//! Where a statement of a SQL job can run: in the job's transaction, in its own, or not at all.

use crate::pg::server::nodes::cells;
use crate::pg::server::utility::finishes_prepared;
use pgrx::pg_sys::{self, NodeTag};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    /// Shares the job's transaction, and may not commit it.
    Inside,
    /// Shares the job's transaction, and may commit it.
    MayCommit,
    /// Needs a transaction of its own.
    Alone,
}

/// # Safety
/// `node` is a parsed statement.
pub(super) unsafe fn placement(node: *mut pg_sys::Node) -> Placement {
    // SAFETY: each cast follows the node's tag.
    let is_alone = unsafe {
        match (*node).type_ {
            NodeTag::T_TransactionStmt if finishes_prepared(node) => true,
            NodeTag::T_CallStmt | NodeTag::T_DoStmt | NodeTag::T_TransactionStmt => {
                return Placement::MayCommit;
            }
            NodeTag::T_VacuumStmt => (*node.cast::<pg_sys::VacuumStmt>()).is_vacuumcmd,
            NodeTag::T_IndexStmt => (*node.cast::<pg_sys::IndexStmt>()).concurrent,
            NodeTag::T_DropStmt => (*node.cast::<pg_sys::DropStmt>()).concurrent,
            NodeTag::T_AlterTableStmt => {
                cells((*node.cast::<pg_sys::AlterTableStmt>()).cmds).iter().any(|cell| {
                    let change = &*cell.ptr_value.cast::<pg_sys::AlterTableCmd>();
                    change.subtype == pg_sys::AlterTableType::AT_DetachPartition
                        && (*change.def.cast::<pg_sys::PartitionCmd>()).concurrent
                })
            }
            tag => matches!(
                tag,
                NodeTag::T_ReindexStmt
                    | NodeTag::T_ClusterStmt
                    | NodeTag::T_CreatedbStmt
                    | NodeTag::T_DropdbStmt
                    | NodeTag::T_AlterDatabaseStmt
                    | NodeTag::T_AlterSystemStmt
                    | NodeTag::T_CreateTableSpaceStmt
                    | NodeTag::T_DropTableSpaceStmt
                    | NodeTag::T_CreateSubscriptionStmt
                    | NodeTag::T_AlterSubscriptionStmt
                    | NodeTag::T_DropSubscriptionStmt
            ),
        }
    };
    if is_alone { Placement::Alone } else { Placement::Inside }
}

/// # Safety
/// `node` is a parsed statement.
pub(super) unsafe fn refuse_client_only(node: *mut pg_sys::Node) {
    // SAFETY: the cast follows the node's tag.
    let needs_client = unsafe {
        (*node).type_ == NodeTag::T_ListenStmt
            || ((*node).type_ == NodeTag::T_CopyStmt && (*node.cast::<pg_sys::CopyStmt>()).filename.is_null())
    };
    if needs_client {
        crate::error!(WrongState, "a SQL job has no client, so it cannot LISTEN or COPY to or from one")
            .throw();
    }
}
