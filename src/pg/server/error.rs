//! Our errors and warnings, and how they reach the client.

use super::text::Text;
use pgrx::{PgSqlErrorCode, pg_sys};
use std::ffi::{CStr, c_char, c_int};

// Declared here because pgrx's own versions would send UTF-8 into a database of any encoding.
unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errcode(code: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn err_generic_string(field: c_int, text: *const c_char) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(i32)]
pub enum Code {
    BadArgument = PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE as i32,
    Locked = PgSqlErrorCode::ERRCODE_LOCK_NOT_AVAILABLE as i32,
    NotAllowed = PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE as i32,
    NotFound = PgSqlErrorCode::ERRCODE_UNDEFINED_OBJECT as i32,
    PastLimit = PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED as i32,
    Unsupported = PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED as i32,
    WrongState = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE as i32,
}

#[derive(Clone, Debug)]
pub struct Error {
    pub code: Code,
    pub message: String,
    pub hint: Option<String>,
    /// Its cause goes away by itself.
    pub is_passing: bool,
    /// Tells it from others with its code. Drivers show it as the constraint's name.
    pub name: Option<&'static CStr>,
}

pub type Result<T> = std::result::Result<T, Error>;

/// Builds an `Error` from a `Code` variant and a format string.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)+) => {
        $crate::pg::Error::new($crate::pg::Code::$code, format!($($message)+))
    };
}

impl Error {
    /// Being cold, it moves each branch that makes an error out of the way of the others.
    #[cold]
    #[inline(never)]
    pub fn new(code: Code, message: String) -> Self {
        Self { code, message, hint: None, is_passing: false, name: None }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn passing(self) -> Self {
        Self { is_passing: true, ..self }
    }

    pub fn named(self, name: &'static CStr) -> Self {
        Self { name: Some(name), ..self }
    }

    /// Names the part of a larger input that the error is about.
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// Raises the error from a place that cannot return it.
    #[cold]
    #[inline(never)]
    pub(in crate::pg) fn throw(self) -> ! {
        let report = self.report();
        // SAFETY: the boundary turns the long jump into a panic; the closure owns nothing.
        unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| report.emit(pg_sys::PGERROR)) };
        unreachable!("an error report returned")
    }

    #[cold]
    #[inline(never)]
    pub(in crate::pg) fn report(&self) -> Report {
        Report {
            code: self.code as c_int,
            message: Text::new(&self.message).c_string(),
            hint: self.hint.as_ref().map(|hint| Text::new(hint).c_string()),
            name: self.name,
        }
    }
}

/// A message in the server's memory and encoding. It has no destructor, so a long jump may pass it.
#[derive(Clone, Copy)]
pub(in crate::pg) struct Report {
    code: c_int,
    message: *mut c_char,
    hint: Option<*mut c_char>,
    name: Option<&'static CStr>,
}

impl Report {
    /// # Safety
    /// At level ERROR this long-jumps: no frame up to the next handler may own anything.
    pub(in crate::pg) unsafe fn emit(self, level: u32) {
        // SAFETY: the strings are valid and pass through "%s", never as a format.
        unsafe {
            if errstart(level as c_int, std::ptr::null()) {
                errcode(self.code);
                errmsg_internal(c"%s".as_ptr(), self.message);
                if let Some(hint) = self.hint {
                    errhint(c"%s".as_ptr(), hint);
                }
                if let Some(name) = self.name {
                    err_generic_string(pg_sys::PG_DIAG_CONSTRAINT_NAME.into(), name.as_ptr());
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

#[cold]
pub fn warn(message: &str) {
    let report = Report {
        code: PgSqlErrorCode::ERRCODE_WARNING as c_int,
        message: Text::new(message).c_string(),
        hint: None,
        name: None,
    };
    // SAFETY: the boundary catches an interrupt served while reporting; the message is ours to free.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| report.emit(pg_sys::WARNING));
        pg_sys::pfree(report.message.cast());
    }
}
