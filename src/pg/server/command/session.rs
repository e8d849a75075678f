//! An executor's session: made like a client's, and made new again between jobs.

use crate::pg::server::catch::Failure;
use crate::pg::server::{process, transaction};
use pgrx::pg_sys::{self, NodeTag};
use std::cell::Cell;

unsafe extern "C-unwind" {
    fn DiscardCommand(statement: *mut pg_sys::DiscardStmt, is_top_level: bool);
}

thread_local!(static HAS_LIBRARIES: Cell<bool> = const { Cell::new(false) });

/// Loads `session_preload_libraries` and `local_preload_libraries`, which the server skips for a worker.
/// Done for a job and not on connecting, so that a missing library shows on the job.
pub(super) fn load_libraries() {
    if !HAS_LIBRARIES.get() {
        transaction::begin();
        // SAFETY: as at the end of a client's start-up, in a transaction that ends here.
        unsafe {
            pg_sys::process_session_preload_libraries();
            pg_sys::CommitTransactionCommand();
        }
        HAS_LIBRARIES.set(true);
    }
}

/// Forgets a cancel that was meant for a job that has ended.
pub fn clear_cancel() {
    process::receive_signals();
    // SAFETY: the flag is this process's own.
    unsafe { pg_sys::QueryCancelPending = 0 };
}

#[derive(PartialEq)]
pub enum Reset {
    Clean,
    /// A replication origin or a backup is still open. The process must exit, which ends both.
    Tainted,
}

/// Lets go of replication slots, then runs `DISCARD ALL`: settings, role, temporary tables, prepared
/// statements and advisory locks.
pub fn reset() -> Result<Reset, Failure> {
    let mut statement =
        pg_sys::DiscardStmt { type_: NodeTag::T_DiscardStmt, target: pg_sys::DiscardMode::DISCARD_ALL };
    // SAFETY: runs at the top level of a transaction of its own, with no job's code on the stack.
    transaction::run(|| unsafe {
        // Still held after an error, even one that the job caught.
        if !pg_sys::MyReplicationSlot.is_null() {
            pg_sys::ReplicationSlotRelease();
        }
        pg_sys::ReplicationSlotCleanup(
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            false,
        );
        // Our own commits from here on are not the origin's.
        let had_origin = std::ptr::replace(&raw mut pg_sys::replorigin_session_origin, 0) != 0;
        let has_backup = pg_sys::get_backup_status() != pg_sys::SessionBackupState::SESSION_BACKUP_NONE;
        pg_sys::ffi::pg_guard_ffi_boundary(|| DiscardCommand(&mut statement, true));
        if had_origin || has_backup { Reset::Tainted } else { Reset::Clean }
    })
}

/// Sets `application_name` until the session is reset.
pub fn label(label: &str) {
    let label = std::ffi::CString::new(label).unwrap_or_default();
    let (context, source) = (pg_sys::GucContext::PGC_USERSET, pg_sys::GucSource::PGC_S_SESSION);
    // SAFETY: both are C strings.
    unsafe { pg_sys::SetConfigOption(c"application_name".as_ptr(), label.as_ptr(), context, source) };
}
