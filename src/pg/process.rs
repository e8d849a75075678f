//! Background workers, latches and signals.

use super::role::Role;
use super::{MILLISECOND, Oid};
use pgrx::pg_sys;
use std::ffi::{CStr, c_char, c_int};

pub fn pid() -> i32 {
    // SAFETY: set when the process starts.
    unsafe { pg_sys::MyProcPid }
}

pub fn database() -> Oid {
    // SAFETY: set when the process connects.
    unsafe { pg_sys::MyDatabaseId }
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
            pg_sys::SetLatch(&raw mut (*table.allProcs.add(number)).procLatch);
        }
        exists
    }
}

/// Sleeps until woken or for `micros`, then serves interrupts.
pub fn sleep(micros: i64) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = (micros.clamp(0, super::HOUR) + MILLISECOND - 1) / MILLISECOND;
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatch(pg_sys::MyLatch, events as i32, milliseconds, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    super::check_interrupts();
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
    if pid > 0 {
        // SAFETY: a positive id names one process.
        unsafe { libc::kill(pid, signal) };
    }
}

#[derive(Clone, Copy)]
pub struct WorkerKind {
    /// Shown as `backend_type`.
    pub name: &'static CStr,
    /// A symbol that `worker_entry!` exports.
    pub entry: &'static CStr,
}

/// Exports a worker's main function, which takes the number that it was started with.
#[macro_export]
macro_rules! worker_entry {
    ($symbol:ident, $main:expr) => {
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $symbol(argument: pgrx::pg_sys::Datum) {
            // SAFETY: the server calls this directly, and the guard turns a panic into its error.
            unsafe { pgrx::pgrx_extern_c_guard(|| $main(argument.value())) }
        }
    };
}

impl WorkerKind {
    fn describe(self, argument: usize, restart_seconds: i32) -> pg_sys::BackgroundWorker {
        let fill = |field: &mut [c_char], text: &CStr| {
            field.iter_mut().zip(text.to_bytes()).for_each(|(target, byte)| *target = *byte as c_char);
        };
        let mut worker = pg_sys::BackgroundWorker {
            bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as i32,
            bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
            bgw_restart_time: restart_seconds,
            bgw_main_arg: argument.into(),
            ..Default::default()
        };
        fill(&mut worker.bgw_name, self.name);
        fill(&mut worker.bgw_type, self.name);
        fill(&mut worker.bgw_library_name, c"pg_scheduler");
        fill(&mut worker.bgw_function_name, self.entry);
        worker
    }

    /// Has the postmaster keep one running. Call while the library is being preloaded.
    pub fn keep_running(self) {
        // SAFETY: the server copies the description.
        unsafe { pg_sys::RegisterBackgroundWorker(&mut self.describe(0, 1)) };
    }

    /// Returns false when every worker slot is taken. The caller is woken when the slot is free again.
    pub fn start(self, argument: usize) -> bool {
        let mut worker = pg_sys::BackgroundWorker {
            bgw_notify_pid: pid(),
            ..self.describe(argument, pg_sys::BGW_NEVER_RESTART)
        };
        // SAFETY: the server copies the description, and no handle is asked for.
        unsafe { pg_sys::RegisterDynamicBackgroundWorker(&mut worker, std::ptr::null_mut()) }
    }
}

// The handlers are declared here because pgrx's wrappers of them must not run in a signal.
unsafe extern "C-unwind" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

/// Sets up signals. `on_exit` runs however the worker ends, after its transaction is rolled back.
pub fn become_worker(on_exit: fn()) {
    unsafe extern "C-unwind" fn exiting(_: c_int, on_exit: pg_sys::Datum) {
        // SAFETY: the datum is the function pointer passed below.
        let on_exit = unsafe { std::mem::transmute::<usize, fn()>(on_exit.value()) };
        let _ = std::panic::catch_unwind(on_exit);
    }
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    // SAFETY: these are the handlers of an ordinary backend. Exit callbacks run last to first, so
    // ours follows the rollback that connecting registers.
    unsafe {
        pqsignal(libc::SIGTERM, Some(die));
        pqsignal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
        pg_sys::before_shmem_exit(Some(exiting), (on_exit as usize).into());
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

/// Without a database, only shared catalogs can be read. Without a role, the worker is a superuser.
pub fn connect(database: Option<Oid>, role: Option<Role>) {
    // SAFETY: called once by a worker that asked for a connection.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(
            database.unwrap_or_default(),
            role.unwrap_or_default().0,
            0,
        )
    };
}
