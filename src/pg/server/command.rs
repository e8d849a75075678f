//! Runs a SQL job's text in a worker, much as the server runs a client's simple query.

use super::catch::{Failure, catch};
use super::interrupts::check_interrupts;
use super::json::Json;
use super::nodes::cells;
use super::text::Text;
use super::time::{MILLISECOND, Time};
use super::transaction;
use super::value::Value;
use pgrx::pg_sys::{self, NodeTag, TransactionStmtKind};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null_mut;

unsafe extern "C-unwind" {
    fn enable_timeout_after(timeout: c_int, milliseconds: c_int);
    fn disable_timeout(timeout: c_int, keep_indicator: bool);
    fn DiscardCommand(statement: *mut pg_sys::DiscardStmt, is_top_level: bool);
}

/// Its place in the server's `TimeoutId`.
const STATEMENT_TIMEOUT: c_int = 3;

pub struct Command<'a> {
    pub text: &'a [u8],
    pub deadline: Option<Time>,
}

#[derive(Clone, Copy, PartialEq)]
enum Placement {
    /// Shares the job's transaction, and may not commit it.
    Inside,
    /// Shares the job's transaction, and may commit it.
    MayCommit,
    /// Needs a transaction of its own.
    Alone,
}

/// # Safety
/// `node` is a parsed statement.
unsafe fn placement(node: *mut pg_sys::Node) -> Placement {
    // SAFETY: each cast follows the node's tag.
    let is_alone = unsafe {
        match (*node).type_ {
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
unsafe fn transaction_control(node: *mut pg_sys::Node) -> Option<TransactionStmtKind::Type> {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        ((*node).type_ == NodeTag::T_TransactionStmt).then(|| (*node.cast::<pg_sys::TransactionStmt>()).kind)
    }
}

/// # Safety
/// `node` is a parsed statement.
unsafe fn refuse_client_only(node: *mut pg_sys::Node) {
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

/// Runs one statement, discarding its rows, and returns its command tag.
/// # Safety
/// A transaction is open, and `statement` was parsed from `source` in `memory`.
unsafe fn execute(
    statement: *mut pg_sys::RawStmt,
    source: *const c_char,
    payload: &Json,
    is_top_level: bool,
    memory: pg_sys::MemoryContext,
) -> String {
    let (mut types, mut completion) = ([Json::TYPE], pg_sys::QueryCompletion::default());
    // SAFETY: the steps of the server's exec_simple_query. Plans and parameters live in `memory`,
    // which outlasts any commit that the statement makes.
    unsafe {
        pg_sys::MemoryContextSwitchTo(memory);
        let needs_snapshot = pg_sys::analyze_requires_snapshot(statement);
        if needs_snapshot {
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        }
        let parameters = pg_sys::makeParamList(1);
        let pflags = pg_sys::PARAM_FLAG_CONST as u16;
        (*parameters).params.as_mut_ptr().write(pg_sys::ParamExternData {
            value: payload.datum(),
            isnull: false,
            pflags,
            ptype: Json::TYPE,
        });
        #[cfg(feature = "pg14")]
        use pg_sys::pg_analyze_and_rewrite as analyze;
        #[cfg(not(feature = "pg14"))]
        use pg_sys::pg_analyze_and_rewrite_fixedparams as analyze;
        let queries = analyze(statement, source, types.as_mut_ptr(), 1, null_mut());
        let plans =
            pg_sys::pg_plan_queries(queries, source, pg_sys::CURSOR_OPT_PARALLEL_OK as i32, parameters);
        if needs_snapshot {
            pg_sys::PopActiveSnapshot();
        }
        let portal = pg_sys::CreatePortal(c"".as_ptr(), true, true);
        (*portal).visible = false;
        pg_sys::PortalDefineQuery(
            portal,
            null_mut(),
            source,
            pg_sys::CreateCommandTag((*statement).stmt),
            plans,
            null_mut(),
        );
        pg_sys::PortalStart(portal, parameters, 0, null_mut());
        pg_sys::PortalRun(
            portal,
            i64::MAX,
            is_top_level,
            #[cfg(not(feature = "pg18"))]
            true,
            pg_sys::None_Receiver,
            pg_sys::None_Receiver,
            &mut completion,
        );
        pg_sys::PortalDrop(portal, false);
        let name = CStr::from_ptr(pg_sys::GetCommandTagName(completion.commandTag)).to_string_lossy();
        match (pg_sys::command_tag_display_rowcount(completion.commandTag), &*name) {
            (true, "INSERT") => format!("INSERT 0 {}", completion.nprocessed),
            (true, _) => format!("{name} {}", completion.nprocessed),
            (false, _) => name.into_owned(),
        }
    }
}

impl Command<'_> {
    /// Arms the server's statement timer with the earlier of `statement_timeout` and the job's deadline.
    fn start_timer(&self) {
        // SAFETY: only reads a setting.
        let setting = i64::from(unsafe { pg_sys::StatementTimeout });
        let remaining = self.deadline.map(|deadline| ((deadline - Time::now()) / MILLISECOND + 1).max(1));
        let limit = remaining.into_iter().chain((setting > 0).then_some(setting)).min();
        // SAFETY: the timer was registered when the worker connected.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| match limit {
                Some(limit) => enable_timeout_after(STATEMENT_TIMEOUT, limit.min(c_int::MAX.into()) as c_int),
                None => disable_timeout(STATEMENT_TIMEOUT, false),
            });
        }
    }

    /// Leaves the last transaction open, and returns the last statement's tag.
    /// # Safety
    /// A transaction is open, and `memory` outlasts it.
    unsafe fn execute_all(&self, payload: &Json, memory: pg_sys::MemoryContext) -> String {
        let mut tag = String::new();
        // SAFETY: the caller's promise. Ending and starting the command is how the server moves from
        // one statement to the next; inside a block that the text began, it commits nothing.
        unsafe {
            let next_command = || {
                pg_sys::CommitTransactionCommand();
                pg_sys::StartTransactionCommand();
            };
            pg_sys::MemoryContextSwitchTo(memory);
            let source = Text::from_bytes(self.text).c_string();
            pg_sys::debug_query_string = source;
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, source);
            let statements = cells(pg_sys::pg_parse_query(source));
            let mut has_work = false;
            for (place, cell) in statements.iter().enumerate() {
                check_interrupts();
                let statement = cell.ptr_value.cast::<pg_sys::RawStmt>();
                let (placement, control) =
                    (placement((*statement).stmt), transaction_control((*statement).stmt));
                refuse_client_only((*statement).stmt);
                // The closing COMMIT is left to the caller, so that the ack is part of it.
                if control == Some(TransactionStmtKind::TRANS_STMT_COMMIT) && place + 1 == statements.len() {
                    break;
                }
                if placement == Placement::Alone && has_work {
                    next_command();
                }
                self.start_timer();
                tag = execute(statement, source, payload, placement != Placement::Inside, memory);
                has_work = placement != Placement::Alone;
                if placement == Placement::Alone || control.is_some() {
                    next_command();
                } else {
                    pg_sys::CommandCounterIncrement();
                }
            }
        }
        tag
    }

    /// Runs the statements, then `settle` with the last one's tag, and commits both together.
    /// If `settle` returns false, the open transaction is rolled back instead.
    pub fn run(&self, payload: &Json, settle: impl FnOnce(&str) -> bool) -> Result<(), Failure> {
        // SAFETY: the worker is outside any transaction, before and after. Nothing points into
        // `memory` once the transaction has ended and the query string is unset.
        unsafe {
            let memory = super::memory::new_memory(pg_sys::TopMemoryContext);
            let outcome = catch(|| {
                pg_sys::SetCurrentStatementStartTimestamp();
                pg_sys::StartTransactionCommand();
                let tag = self.execute_all(payload, memory);
                let was_read_only = std::ptr::replace(&raw mut pg_sys::XactReadOnly, false);
                let is_settled = transaction::with_snapshot(|| settle(&tag));
                pg_sys::XactReadOnly = was_read_only;
                if is_settled {
                    if pg_sys::IsTransactionBlock() {
                        pg_sys::EndTransactionBlock(false);
                    }
                    pg_sys::CommitTransactionCommand();
                }
            });
            pg_sys::ffi::pg_guard_ffi_boundary(|| disable_timeout(STATEMENT_TIMEOUT, false));
            transaction::recover();
            pg_sys::debug_query_string = std::ptr::null();
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
            pg_sys::MemoryContextDelete(memory);
            outcome
        }
    }
}

/// Forgets a cancel that was meant for a job that has ended.
pub fn clear_cancel() {
    // SAFETY: the flag is this process's own.
    unsafe { pg_sys::QueryCancelPending = 0 };
}

/// `DISCARD ALL`: settings, role, temporary tables, prepared statements and advisory locks.
pub fn reset_session() -> Result<(), Failure> {
    let mut statement =
        pg_sys::DiscardStmt { type_: NodeTag::T_DiscardStmt, target: pg_sys::DiscardMode::DISCARD_ALL };
    // SAFETY: runs at the top level of a transaction of its own.
    transaction::run(|| unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| DiscardCommand(&mut statement, true))
    })
}

/// Sets `application_name` until the session is reset.
pub fn label_session(label: &str) {
    let label = std::ffi::CString::new(label).unwrap_or_default();
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both are C strings.
    unsafe { pg_sys::SetConfigOption(c"application_name".as_ptr(), label.as_ptr(), context, source) };
}
