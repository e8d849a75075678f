//! Catches the server's errors, with their detail, hint and context.

use pgrx::PgTryBuilder;
use pgrx::pg_sys::{self, panic::CaughtError};
use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_void};
use std::panic::AssertUnwindSafe;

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
                &bytes[..clip(bytes, LONGEST_PART)]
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

/// The length of the longest prefix of whole characters within `limit` bytes.
pub(in crate::pg) fn clip(bytes: &[u8], limit: usize) -> usize {
    if bytes.len() <= limit {
        return bytes.len();
    }
    // SAFETY: the server reads no more than the given length.
    unsafe { pg_sys::pg_mbcliplen(bytes.as_ptr().cast(), bytes.len() as i32, limit as i32) as usize }
}
