//! Logs a SQL job's text, duration and resource usage, by the settings and in the words of the server.

use crate::pg::server::json::Json;
use crate::pg::server::value::Value;
use pgrx::pg_sys;
use std::ffi::{CStr, c_char, c_int};
use std::ptr::null;

unsafe extern "C-unwind" {
    fn errstart(level: c_int, domain: *const c_char) -> bool;
    fn errmsg(format: *const c_char, ...) -> c_int;
    fn errdetail(format: *const c_char, ...) -> c_int;
    fn errhidestmt(hide: bool) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

const PARAMETERS: &CStr =
    if cfg!(any(feature = "pg17", feature = "pg18")) { c"Parameters: %s" } else { c"parameters: %s" };

pub(super) struct Log<'a> {
    source: &'a CStr,
    payload: &'a Json,
    has_text: bool,
    has_usage: bool,
}

impl<'a> Log<'a> {
    pub fn start(source: &'a CStr, payload: &'a Json) -> Self {
        // SAFETY: reads a setting, and the process's own counters.
        let has_usage = unsafe { pg_sys::log_statement_stats.then(|| pg_sys::ResetUsage()).is_some() };
        Self { source, payload, has_text: false, has_usage }
    }

    /// The payload as a client's parameter is shown, if the text may use it. It needs no transaction.
    fn parameters(&self) -> *const c_char {
        // SAFETY: jsonb_out takes jsonb and returns a C string. Given that, the server looks nothing up.
        unsafe {
            let limit = pg_sys::log_parameter_max_length;
            if limit == 0 || !self.source.to_bytes().windows(2).any(|pair| pair == b"$1") {
                return null();
            }
            let text = pgrx::direct_function_call_as_datum(pg_sys::jsonb_out, &[Some(self.payload.datum())]);
            text.map_or(null(), |text| {
                let list = super::statement::parameters(self.payload);
                pg_sys::BuildParamLogString(list, &mut text.cast_mut_ptr(), limit)
            })
        }
    }

    /// # Safety
    /// `format` takes one or both of `parts`, which are C strings.
    unsafe fn write(format: &CStr, parts: [*const c_char; 2], parameters: *const c_char) {
        // SAFETY: the caller's promise. The boundary catches an interrupt served while reporting.
        unsafe {
            pg_sys::ffi::pg_guard_ffi_boundary(|| {
                if errstart(pg_sys::LOG as c_int, null()) {
                    errmsg(format.as_ptr(), parts[0], parts[1]);
                    errhidestmt(true);
                    if !parameters.is_null() {
                        errdetail(PARAMETERS.as_ptr(), parameters);
                    }
                    errfinish(c"pg_scheduler".as_ptr(), 0, c"".as_ptr());
                }
            });
        }
    }

    /// # Safety
    /// `statements` were parsed from the source, and a transaction is open.
    pub unsafe fn parsed(&mut self, statements: &[pg_sys::ListCell]) {
        use pg_sys::LogStmtLevel::{LOGSTMT_ALL, LOGSTMT_NONE, Type};
        // SAFETY: the caller's promise.
        unsafe {
            self.has_text = match pg_sys::log_statement as Type {
                LOGSTMT_NONE => false,
                LOGSTMT_ALL => true,
                level => {
                    statements.iter().any(|cell| pg_sys::GetCommandLogLevel(cell.ptr_value.cast()) <= level)
                }
            };
            if self.has_text {
                Self::write(c"statement: %s", [self.source.as_ptr(), null()], self.parameters());
            }
        }
    }

    pub fn finish(self) {
        let mut duration = [0; 32];
        // SAFETY: the server writes a C string of at most 32 bytes whenever it asks for a line.
        unsafe {
            let verdict = pg_sys::check_log_duration(duration.as_mut_ptr(), self.has_text);
            let parts = [duration.as_ptr(), self.source.as_ptr()];
            match verdict {
                1 => Self::write(c"duration: %s ms", parts, null()),
                2 => Self::write(c"duration: %s ms  statement: %s", parts, self.parameters()),
                _ => {}
            }
            if self.has_usage {
                pg_sys::ShowUsage(c"QUERY STATISTICS".as_ptr());
            }
        }
    }
}
