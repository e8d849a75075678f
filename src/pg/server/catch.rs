//! Catches the server's errors, with their detail, hint and context.

use super::memory::new_memory;
use pgrx::PgTryBuilder;
use pgrx::pg_sys::{self, panic::CaughtError, panic::ErrorReportWithLevel};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::{CStr, c_char, c_int, c_void};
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

/// A whole report, in a memory context of its own: the server's `FreeErrorData` leaves parts behind.
struct Record(*mut pg_sys::ErrorData);

impl Drop for Record {
    fn drop(&mut self) {
        // SAFETY: nothing else is in the record's context.
        unsafe { pg_sys::MemoryContextDelete((*self.0).assoc_context) };
    }
}

impl Record {
    /// # Safety
    /// `make` allocates the report and its strings in the current context.
    unsafe fn new(make: impl FnOnce() -> *mut pg_sys::ErrorData) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let memory = new_memory(pg_sys::TopMemoryContext);
            let previous = pg_sys::MemoryContextSwitchTo(memory);
            let data = make();
            pg_sys::MemoryContextSwitchTo(previous);
            (*data).assoc_context = memory;
            Self(data)
        }
    }

    /// For a panic, or an error whose record is gone. Only ASCII is valid in every encoding.
    fn from_report(report: &ErrorReportWithLevel) -> Self {
        let message = report.message().replace(|letter: char| !letter.is_ascii(), "?");
        // SAFETY: a zeroed report is an empty one, and the message is copied with its length.
        unsafe {
            Self::new(|| {
                let data = pg_sys::palloc0(size_of::<pg_sys::ErrorData>()).cast::<pg_sys::ErrorData>();
                (*data).elevel = pg_sys::PGERROR as c_int;
                (*data).sqlerrcode = report.sql_error_code() as c_int;
                (*data).message = pg_sys::pnstrdup(message.as_ptr().cast(), message.len());
                data
            })
        }
    }

    fn part(&self, field: impl Fn(&pg_sys::ErrorData) -> *mut c_char) -> Option<&[u8]> {
        // SAFETY: the report's strings are null or terminated, and live as long as the record.
        unsafe { field(&*self.0).as_ref().map(|part| CStr::from_ptr(part).to_bytes()) }
    }

    fn is_of(&self, report: &ErrorReportWithLevel) -> bool {
        self.part(|data| data.message).is_some_and(|text| String::from_utf8_lossy(text) == report.message())
    }

    fn failure(&self) -> Failure {
        const LONGEST_PART: usize = 1 << 16;
        let clipped = |part: &[u8]| part[..clip(part, LONGEST_PART)].to_vec();
        let parts = [
            ("DETAIL", self.part(|data| data.detail)),
            ("HINT", self.part(|data| data.hint)),
            ("CONTEXT", self.part(|data| data.context)),
        ];
        let lines = parts
            .into_iter()
            .filter_map(|(label, part)| Some([b"\n", label.as_bytes(), b": ", &clipped(part?)].concat()));
        Failure {
            // SAFETY: the record owns the report.
            sqlstate: sqlstate(unsafe { (*self.0).sqlerrcode }),
            message: clipped(self.part(|data| data.message).unwrap_or_default()),
            explanation: lines.flatten().collect(),
        }
    }

    /// pgrx empties the server's error stack before we see an error. So it is raised once more, and
    /// written from the last context callback, when it is on the stack and complete.
    fn log(&self) {
        unsafe extern "C-unwind" {
            fn EmitErrorReport();
        }
        unsafe extern "C-unwind" fn emit(_: *mut c_void) {
            // SAFETY: a report is on the stack during its callbacks. Unlinked first, since a hook may report too.
            unsafe {
                pg_sys::error_context_stack = std::ptr::null_mut();
                EmitErrorReport();
            }
        }
        let mut emitter = pg_sys::ErrorContextCallback { callback: Some(emit), ..Default::default() };
        // SAFETY: the callback is unlinked while its frame is alive. What pgrx copies goes with the record.
        unsafe {
            let outer = std::ptr::replace(&raw mut pg_sys::error_context_stack, &raw mut emitter);
            let previous = pg_sys::MemoryContextSwitchTo((*self.0).assoc_context);
            let _ = std::panic::catch_unwind(AssertUnwindSafe(|| pg_sys::ThrowErrorData(self.0)));
            pg_sys::MemoryContextSwitchTo(previous);
            pg_sys::error_context_stack = outer;
        }
    }
}

/// The latest errors, newest first. A handler that raises one again runs no callback, and may have
/// caught others meanwhile.
type Records = RefCell<VecDeque<Record>>;
const MOST_RECORDS: usize = 8;

/// Runs last among the context callbacks, so it sees the CONTEXT lines that pgrx drops.
unsafe extern "C-unwind" fn record(records: *mut c_void) {
    // SAFETY: the argument is `catch_with`'s. A context callback runs inside errfinish, where the report
    // may be copied to any context but ErrorContext, unless a critical section forbids allocating.
    unsafe {
        if pg_sys::CritSectionCount > 0 {
            return;
        }
        pgrx::pgrx_extern_c_guard(|| {
            let record = Record::new(|| pg_sys::CopyErrorData());
            if (*record.0).elevel == pg_sys::PGERROR as c_int {
                let mut records = (*records.cast::<Records>()).borrow_mut();
                records.truncate(MOST_RECORDS - 1);
                records.push_front(record);
            }
        });
    }
}

fn catch_with<T>(work: impl FnOnce() -> T, on_error: fn(&Record)) -> Result<T, Failure> {
    let records = Records::default();
    // SAFETY: only reads the backend's state. Raising an error zeroes the hold-off counts.
    let (outer, held) = unsafe {
        (pg_sys::error_context_stack, (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount))
    };
    let mut recorder = pg_sys::ErrorContextCallback {
        previous: outer,
        callback: Some(record),
        arg: (&raw const records).cast_mut().cast(),
    };
    // SAFETY: the callback is unlinked below on every path, while its frame is still alive.
    unsafe { pg_sys::error_context_stack = &raw mut recorder };
    let outcome = PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
        .catch_others(|caught| Err(Box::new(caught)))
        .execute();
    // SAFETY: puts back what was read above.
    unsafe { pg_sys::error_context_stack = outer };
    let outcome = outcome.map_err(|caught| {
        let (CaughtError::PostgresError(report)
        | CaughtError::ErrorReport(report)
        | CaughtError::RustPanic { ereport: report, .. }) = &*caught;
        let recorded = records.take().into_iter().find(|record| record.is_of(report));
        let record = recorded.unwrap_or_else(|| Record::from_report(report));
        on_error(&record);
        record.failure()
    });
    // SAFETY: puts back what was read above.
    unsafe { (pg_sys::InterruptHoldoffCount, pg_sys::QueryCancelHoldoffCount) = held };
    outcome
}

/// Catches what `work` raises. Unless `work` only parses input, the caller must then roll back.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_with(work, |_| {})
}

/// As `catch`, and the server logs the error as it does one that reaches a client.
pub(in crate::pg) fn catch_and_log<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_with(work, Record::log)
}

/// The length of the longest prefix of whole characters within `limit` bytes.
pub(in crate::pg) fn clip(bytes: &[u8], limit: usize) -> usize {
    if bytes.len() <= limit {
        return bytes.len();
    }
    // SAFETY: the server reads no more than the given length.
    unsafe { pg_sys::pg_mbcliplen(bytes.as_ptr().cast(), bytes.len() as i32, limit as i32) as usize }
}
