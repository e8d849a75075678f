//! This process, its latch, and signals to others.

use super::hot;
use super::interrupts::check_interrupts;
use super::text::Text;
use super::time::MILLISECOND;
use pgrx::pg_sys::{self, Oid};
use std::ffi::{CStr, c_int};

pub fn pid() -> i32 {
    // SAFETY: set when the process starts.
    unsafe { pg_sys::MyProcPid }
}

pub fn database() -> Oid {
    // SAFETY: set when the process connects.
    unsafe { pg_sys::MyDatabaseId }
}

/// `None` once the database has been dropped.
pub fn database_name(database: Oid) -> Option<Text> {
    // SAFETY: the result is null or a new C string.
    unsafe {
        let name = pg_sys::get_database_name(database);
        (!name.is_null()).then(|| Text::from_c_string(name))
    }
}

pub fn database_named(name: &Text) -> Option<Oid> {
    // SAFETY: a catalog lookup by C string.
    Some(unsafe { pg_sys::get_database_oid(name.c_string(), true) }).filter(|oid| *oid != Oid::INVALID)
}

pub(super) fn server_setting(name: &CStr) -> String {
    // SAFETY: the server has the setting, and its text is copied at once.
    unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }.to_string_lossy().into()
}

pub fn is_binary_upgrade() -> bool {
    // SAFETY: set from the command line.
    unsafe { pg_sys::IsBinaryUpgrade }
}

/// This process's place in the server's process table, by which others wake it.
pub fn number() -> usize {
    // SAFETY: a running backend's entry is an element of that table.
    unsafe { pg_sys::MyProc.offset_from((*pg_sys::ProcGlobal).allProcs) as usize }
}

/// Ends the process's sleep. Returns false for a number past the table. A needless wake is harmless.
pub fn wake(number: usize) -> bool {
    // SAFETY: the index is checked, and any entry's latch may be set at any time.
    unsafe {
        let table = &*pg_sys::ProcGlobal;
        let exists = number < table.allProcCount as usize;
        if exists {
            hot::SetLatch(&raw mut (*table.allProcs.add(number)).procLatch);
        }
        exists
    }
}

/// Sleeps until woken or for `micros`, then serves interrupts.
pub fn sleep(micros: i64) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = (micros.clamp(0, super::time::HOUR) + MILLISECOND - 1) / MILLISECOND;
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_interrupts();
}

/// Whether the client has closed its connection. The server itself would notice only when it answers.
pub fn has_client_left() -> bool {
    unsafe extern "C-unwind" {
        fn pq_check_connection() -> bool;
    }
    // SAFETY: only a backend with a port has a client to ask about. The check reads nothing from it.
    unsafe {
        cfg!(target_os = "linux")
            && !pg_sys::MyProcPort.is_null()
            && pg_sys::whereToSendOutput != pg_sys::CommandDest::DestNone
            && !pg_sys::ffi::pg_guard_ffi_boundary(|| pq_check_connection())
    }
}

/// What a backend's main loop does between statements, for a worker outside any transaction.
pub fn housekeeping() {
    // SAFETY: no transaction is open.
    unsafe {
        if std::ptr::replace(&raw mut pg_sys::ConfigReloadPending, 0) != 0 {
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        if pg_sys::catchupInterruptPending != 0 {
            pg_sys::ProcessCatchupInterrupt();
        }
        pg_sys::pgstat_report_stat(false);
    }
}

/// Cancels the statement of one of our workers. The caller must know that it is still alive.
pub fn interrupt(pid: i32) {
    signal(pid, libc::SIGINT);
}

/// Ends one of our workers. The caller must know that it is still alive.
pub fn terminate(pid: i32) {
    signal(pid, libc::SIGTERM);
}

fn signal(pid: i32, signal: c_int) {
    if pid > 1 {
        // SAFETY: every backend leads a process group. As `pg_cancel_backend` does, we signal all of
        // it, which reaches the program of a `COPY`.
        unsafe { libc::kill(-pid, signal) };
    }
}

/// Runs the handlers of the signals that have been sent to this process.
pub(super) fn receive_signals() {
    let mut mask = std::mem::MaybeUninit::uninit();
    // SAFETY: only reads the signal mask. The call delivers what is pending before it returns.
    unsafe { libc::sigprocmask(libc::SIG_BLOCK, std::ptr::null(), mask.as_mut_ptr()) };
}

/// How many pages of shared buffers this process has visited.
pub fn pages_visited() -> i64 {
    // SAFETY: only reads the process's own counters.
    unsafe { pg_sys::pgBufferUsage.shared_blks_hit + pg_sys::pgBufferUsage.shared_blks_read }
}

/// What `read` returns, and how many pages it has visited.
pub fn with_pages<T>(read: impl FnOnce() -> T) -> (T, i64) {
    let before = pages_visited();
    (read(), pages_visited() - before)
}
