//! Runs a SQL job's text in a worker, as the server's `PostgresMain` runs a client's simple query.

mod log;
mod placement;
pub mod portable;
pub mod session;
mod statement;

pub use super::companion;

use super::catch::{Failure, catch_and_log};
use super::interrupts::check_interrupts;
use super::json::Json;
use super::memory::new_memory;
use super::nodes::cells;
use super::text::Text;
use super::time::Time;
use super::utility::{finishes_prepared, transaction_control};
use super::{shield, timer, transaction};
use log::Log;
use pgrx::pg_sys::{self, TransactionStmtKind};
use placement::{Placement, placement, refuse_client_only};
use std::ffi::CStr;

pub struct Command<'a> {
    pub text: &'a [u8],
    pub deadline: Option<Time>,
}

/// How the last statement ended.
#[derive(Clone)]
pub struct Completion {
    pub tag: String,
    /// How many rows a client would have got, unless the statement is of a kind that gives none.
    pub rows: Option<u64>,
}

/// Starts and commits happen in the job's memory: from version 17 a commit returns to the context
/// that its transaction began in, and pgrx handles an error in the one that the call was made in.
/// # Safety
/// `MessageContext` is the job's.
unsafe fn use_job_memory() {
    // SAFETY: the caller's promise.
    unsafe { pg_sys::MemoryContextSwitchTo(pg_sys::MessageContext) };
}

/// How the server moves from one statement to the next. Inside a block, it commits nothing.
/// # Safety
/// A transaction is open, and `MessageContext` is the job's.
unsafe fn next_command() {
    // SAFETY: the caller's promise.
    unsafe {
        use_job_memory();
        pg_sys::CommitTransactionCommand();
        use_job_memory();
        pg_sys::StartTransactionCommand();
    }
}

/// Runs the job's code that a commit would: deferred triggers, and cursors `WITH HOLD`. After the ack
/// it would be out of reach of `cancel`, which waits for the job's row.
/// # Safety
/// A transaction is open, no statement is running, and `MessageContext` is the job's.
unsafe fn run_deferred_work() {
    // SAFETY: the first steps of the server's own commit, which then finds nothing left of them.
    unsafe {
        while pg_sys::IsSubTransaction() {
            use_job_memory();
            pg_sys::ReleaseCurrentSubTransaction();
        }
        use_job_memory();
        loop {
            check_interrupts();
            pg_sys::AfterTriggerFireDeferred();
            if !pg_sys::PreCommit_Portals(false) {
                break;
            }
        }
        pg_sys::CommandCounterIncrement();
    }
}

impl Command<'_> {
    fn start_statement_timer(&self) {
        timer::cancel_at(self.deadline.into_iter().chain(timer::statement_limit()).min());
    }

    /// Leaves the last transaction open, and tells how the last statement ended.
    /// # Safety
    /// A transaction is open, and `MessageContext` is the job's.
    unsafe fn execute_all(&self, source: &CStr, payload: &Json, log: &mut Log) -> Completion {
        let (mut completion, mut has_work) = (Completion { tag: String::new(), rows: Some(0) }, false);
        // SAFETY: the caller's promise. A statement's memory is emptied once its portal is gone.
        unsafe {
            use_job_memory();
            self.start_statement_timer();
            let statements = cells(pg_sys::pg_parse_query(source.as_ptr()));
            log.parsed(statements);
            let (parameters, memory) = (statement::parameters(payload), new_memory(pg_sys::MessageContext));
            for (place, cell) in statements.iter().enumerate() {
                check_interrupts();
                let raw = cell.ptr_value.cast::<pg_sys::RawStmt>();
                let (placement, control) = (placement((*raw).stmt), transaction_control((*raw).stmt));
                refuse_client_only((*raw).stmt);
                // The closing COMMIT is left to the caller, so that the ack is part of it.
                if control == Some(TransactionStmtKind::TRANS_STMT_COMMIT) && place + 1 == statements.len() {
                    break;
                }
                if placement == Placement::Alone && has_work {
                    next_command();
                }
                self.start_statement_timer();
                // It waits for the standby too, but runs no callback.
                if finishes_prepared((*raw).stmt) {
                    shield::raise();
                }
                let is_top_level = placement != Placement::Inside;
                completion = statement::execute(raw, source.as_ptr(), parameters, is_top_level, memory);
                shield::lower();
                // As for a client, `statement_timeout` does not cover the commit.
                timer::cancel_at(self.deadline);
                has_work = placement != Placement::Alone;
                if placement == Placement::Alone || control.is_some() {
                    next_command();
                } else {
                    pg_sys::CommandCounterIncrement();
                }
                use_job_memory();
                pg_sys::MemoryContextReset(memory);
            }
        }
        completion
    }

    /// # Safety
    /// No transaction is open, and `MessageContext` is the job's.
    unsafe fn transact(&self, payload: &Json, settle: impl FnOnce(&Completion) -> bool) {
        // SAFETY: the caller's promise. The source lives in the job's memory.
        unsafe {
            use_job_memory();
            session::load_libraries();
            use_job_memory();
            let source = CStr::from_ptr(Text::from_bytes(self.text).c_string());
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::debug_query_string = source.as_ptr();
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, source.as_ptr());
            let mut log = Log::start(source, payload);
            pg_sys::StartTransactionCommand();
            let completion = self.execute_all(source, payload, &mut log);
            run_deferred_work();
            let was_read_only = std::ptr::replace(&raw mut pg_sys::XactReadOnly, false);
            let is_settled = transaction::with_snapshot(|| settle(&completion));
            pg_sys::XactReadOnly = was_read_only;
            if is_settled {
                if pg_sys::IsTransactionBlock() {
                    pg_sys::EndTransactionBlock(false);
                }
                pg_sys::CommitTransactionCommand();
            } else {
                pg_sys::AbortOutOfAnyTransaction();
            }
            timer::cancel_at(None);
            session::clear_cancel();
            use_job_memory();
            log.finish();
        }
    }

    /// Runs the statements, then `settle`, and commits both together.
    /// If `settle` returns false, the open transaction is rolled back instead. `session::reset` comes next.
    pub fn run(&self, payload: &Json, settle: impl FnOnce(&Completion) -> bool) -> Result<(), Failure> {
        // SAFETY: the worker is outside any transaction, before and after. Nothing points into the
        // job's memory once the transaction has ended and the query string is unset.
        unsafe {
            if pg_sys::MessageContext.is_null() {
                pg_sys::MessageContext = new_memory(pg_sys::TopMemoryContext);
            }
            let outcome = catch_and_log(|| self.transact(payload, settle));
            pg_sys::debug_query_string = std::ptr::null();
            if outcome.is_err() {
                transaction::recover();
            }
            pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
            pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
            pg_sys::MemoryContextReset(pg_sys::MessageContext);
            outcome
        }
    }
}
