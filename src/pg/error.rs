//! Our errors, how they reach the client, and how the server's errors are caught.

use super::Text;
use pgrx::pg_sys::{self, panic::CaughtError};
use pgrx::{PgSqlErrorCode, PgTryBuilder};
use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::AssertUnwindSafe;

// Declared here because pgrx's own versions would send UTF-8 into a database of any encoding.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(i32)]
pub enum Code {
    BadArgument = PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE as i32,
    NotAllowed = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE as i32,
    NotFound = PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT as i32,
    PastLimit = PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED as i32,
    WrongState = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE as i32,
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub hint: Option<String>,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Builds an `Error` from a `Code` variant and a format string.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)+) => {
        $crate::pg::Error { code: $crate::pg::Code::$code, message: format!($($message)+), hint: None }
    };
}

impl Error {
    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// Names the part of a larger input that the error is about.
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// Raises the error from a place that cannot return it.
    pub(super) fn throw(self) -> ! {
        let report = self.report();
        // SAFETY: the boundary turns the long jump into a panic; the closure owns nothing.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| report.emit(pg_sys::PGERROR)) };
        unreachable!("an error report returned")
    }

    pub(super) fn report(&self) -> Report {
        Report {
            code: self.code as c_int,
            message: Text::new(&self.message).c_string(),
            hint: self.hint.as_ref().map(|hint| Text::new(hint).c_string()),
        }
    }
}

/// A message in the server's memory and encoding. It has no destructor, so a long jump may pass it.
#[derive(Clone, Copy)]
pub(super) struct Report {
    code: c_int,
    message: *mut c_char,
    hint: Option<*mut c_char>,
}

impl Report {
    /// # Safety
    /// At level ERROR this long-jumps: no frame up to the next handler may own anything.
    pub(super) unsafe fn emit(self, level: u32) {
        // SAFETY: the strings are valid and pass through "%s", never as a format.
        unsafe {
            if errstart(level as c_int, std::ptr::null()) {
                errcode(self.code);
                errmsg_internal(c"%s".as_ptr(), self.message);
                if let Some(hint) = self.hint {
                    errhint(c"%s".as_ptr(), hint);
                }
                errfinish(c"pg_scheduler".as_ptr(), 0, c"".as_ptr());
            }
        }
    }
}

/// Replaces pgrx's panic hook. Under `RUST_BACKTRACE` that one loads debug symbols for every server
/// error, which hangs the backend for good if the error was a lack of memory.
pub fn init() {
    std::panic::set_hook(Box::new(|panic| {
        if panic.payload_as_str().is_some() {
            eprintln!("pg_scheduler {panic}");
        }
    }));
}

pub fn warn(message: &str) {
    let report = Report {
        code: PgSqlErrorCode::ERRCODE_WARNING as c_int,
        message: Text::new(message).c_string(),
        hint: None,
    };
    // SAFETY: the boundary catches an interrupt served while reporting; the message is ours to free.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| report.emit(pg_sys::WARNING));
        pg_sys::pfree(report.message.cast());
    }
}

/// An error that the server raised, with its text in the database's encoding.
#[derive(Clone)]
pub struct Failure {
    pub sqlstate: String,
    pub message: Vec<u8>,
    /// Detail, hint and context, each on a labelled line.
    pub explanation: Vec<u8>,
}

impl Failure {
    pub fn is_lock_conflict(&self) -> bool {
        matches!(self.sqlstate.as_str(), "55P03" | "40P01")
    }

    pub fn is_cancel(&self) -> bool {
        self.sqlstate == "57014"
    }

    pub fn is_bad_data(&self) -> bool {
        self.sqlstate.starts_with("22") || self.sqlstate.starts_with("54")
    }

    pub fn message(&self) -> Text {
        Text::from_bytes(&self.message)
    }

    pub fn full_text(&self) -> Text {
        let state = format!(" (SQLSTATE {})", self.sqlstate);
        Text::from_bytes(&[&self.message, state.as_bytes(), &self.explanation].concat())
    }
}

fn sqlstate(code: c_int) -> String {
    (0..5).map(|place| char::from(b'0' + ((code >> (6 * place)) & 0x3f) as u8)).collect()
}

thread_local!(static LAST_FAILURE: RefCell<Option<Failure>> = const { RefCell::new(None) });

/// Runs last among the context callbacks, so it sees the CONTEXT lines that pgrx drops.
unsafe extern "C-unwind" fn record_failure(_: *mut c_void) {
    const LONGEST_PART: usize = 1 << 16;
    // SAFETY: a context callback runs inside errfinish, where the report may be copied to any
    // context but ErrorContext. The copy's strings are null or terminated.
    unsafe {
        pgrx::pgrx_extern_c_guard(|| {
            let previous = std::ptr::replace(&raw mut pg_sys::CurrentMemoryContext, pg_sys::TopMemoryContext);
            let data = pg_sys::CopyErrorData();
            pg_sys::CurrentMemoryContext = previous;
            let clipped = |part: *mut c_char| {
                let bytes = std::ffi::CStr::from_ptr(part).to_bytes();
                &bytes[..super::text::clip(bytes, LONGEST_PART)]
            };
            if (*data).elevel == pg_sys::PGERROR as c_int && !(*data).message.is_null() {
                let parts =
                    [("DETAIL", (*data).detail), ("HINT", (*data).hint), ("CONTEXT", (*data).context)];
                let lines = parts.into_iter().filter(|(_, part)| !part.is_null());
                LAST_FAILURE.set(Some(Failure {
                    sqlstate: sqlstate((*data).sqlerrcode),
                    message: clipped((*data).message).to_vec(),
                    explanation: lines
                        .flat_map(|(label, part)| [b"\n", label.as_bytes(), b": ", clipped(part)].concat())
                        .collect(),
                }));
            }
            pg_sys::FreeErrorData(data);
        });
    }
}

/// Catches what `work` raises. Unless `work` only parses input, the caller must then roll back.
pub fn catch<T>(work: impl FnOnce() -> T) -> std::result::Result<T, Failure> {
    // SAFETY: the callback is unlinked below on every path, while its frame is still alive.
    let outer = unsafe { pg_sys::error_context_stack };
    let mut recorder = pg_sys::ErrorContextCallback {
        previous: outer,
        callback: Some(record_failure),
        arg: std::ptr::null_mut(),
    };
    // SAFETY: as above. Raising an error zeroes the hold-off count, so it is restored too.
    let held = unsafe {
        pg_sys::error_context_stack = &raw mut recorder;
        pg_sys::InterruptHoldoffCount
    };
    let outcome = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(|caught| {
            let (report, recorded) = match &caught {
                CaughtError::PostgresError(report) => (report, LAST_FAILURE.take()),
                CaughtError::ErrorReport(report) | CaughtError::RustPanic { ereport: report, .. } => {
                    (report, None)
                }
            };
            Err(recorded.unwrap_or_else(|| Failure {
                sqlstate: sqlstate(report.sql_error_code() as c_int),
                message: report.message().escape_default().to_string().into_bytes(),
                explanation: Vec::new(),
            }))
        })
        .execute();
    // SAFETY: puts back what was read above.
    unsafe {
        pg_sys::error_context_stack = outer;
        pg_sys::InterruptHoldoffCount = held;
    }
    outcome
}
