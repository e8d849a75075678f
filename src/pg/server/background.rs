//! Starting background workers, and setting one up from inside.

pub mod loopback;
pub mod parcel;
pub mod takeover;

use super::process::pid;
use super::role::Role;
use pgrx::pg_sys::{self, Oid};
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};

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

fn at_exit(on_exit: fn()) {
    unsafe extern "C-unwind" fn exiting(_: c_int, on_exit: pg_sys::Datum) {
        // SAFETY: the datum is the function pointer passed below.
        let on_exit = unsafe { std::mem::transmute::<usize, fn()>(on_exit.value()) };
        let _ = std::panic::catch_unwind(|| {
            // SAFETY: in a client's backend, the server's own rollback would come after this callback.
            unsafe {
                if !pg_sys::MyProcPort.is_null() {
                    pg_sys::AbortOutOfAnyTransaction();
                }
            }
        });
        let _ = std::panic::catch_unwind(on_exit);
    }
    // SAFETY: exit callbacks run last to first, so a worker's follows the rollback that connecting registers.
    unsafe { pg_sys::before_shmem_exit(Some(exiting), (on_exit as usize).into()) };
}

/// Sets up signals. `on_exit` runs however the worker ends, after its transaction is rolled back.
pub fn become_worker(on_exit: fn()) {
    at_exit(on_exit);
    #[cfg(not(feature = "pg18"))]
    use pg_sys::pqsignal;
    #[cfg(feature = "pg18")]
    use pg_sys::pqsignal_be as pqsignal;
    // SAFETY: these are the handlers of an ordinary backend.
    unsafe {
        pqsignal(libc::SIGTERM, Some(die));
        pqsignal(libc::SIGHUP, Some(SignalHandlerForConfigReload));
        pg_sys::BackgroundWorkerUnblockSignals();
    }
}

/// Without a database, only shared catalogs can be read. Without a role, the worker is a superuser.
pub fn connect(database: Option<Oid>, role: Option<Role>) {
    // The statement and idle timeouts are armed only by a client's main loop. This one binds any process.
    if role.is_none() && cfg!(any(feature = "pg17", feature = "pg18")) {
        super::settings::force(c"transaction_timeout", c"0");
    }
    // SAFETY: called once by a worker that asked for a connection.
    unsafe {
        pg_sys::BackgroundWorkerInitializeConnectionByOid(
            database.unwrap_or_default(),
            role.unwrap_or_default().0,
            0,
        )
    };
}

/// The worker slots that parallel queries cannot use.
pub fn slots_beside_parallel_queries() -> usize {
    // SAFETY: only reads settings.
    unsafe { (pg_sys::max_worker_processes - pg_sys::max_parallel_workers).max(0) as usize }
}

pub fn max_connections() -> usize {
    // SAFETY: only reads a setting.
    unsafe { pg_sys::MaxConnections as usize }
}

thread_local! {
    static NEXT_LOGGER: Cell<pg_sys::emit_log_hook_type> = const { Cell::new(None) };
    static LAST_WORDS: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Has `last_words` give the message of the error that ends this process.
pub fn keep_last_words() {
    unsafe extern "C-unwind" fn note(report: *mut pg_sys::ErrorData) {
        // SAFETY: the report is the server's, and is only read.
        unsafe {
            if (*report).elevel == pg_sys::FATAL as c_int && !(*report).message.is_null() {
                let message = CStr::from_ptr((*report).message).to_string_lossy();
                LAST_WORDS.set(message.replace(|letter: char| !letter.is_ascii(), "?"));
            }
            if let Some(next) = NEXT_LOGGER.get() {
                next(report);
            }
        }
    }
    // SAFETY: the hook is this process's own.
    NEXT_LOGGER.set(unsafe { std::ptr::replace(&raw mut pg_sys::emit_log_hook, Some(note)) });
}

pub fn last_words() -> String {
    LAST_WORDS.take()
}
