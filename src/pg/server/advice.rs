//! Says what to cast when a driver's types find no function of ours. Another overload or a wider type would
//! break the drivers that send exactly what a function declares.

use pgrx::PgSqlErrorCode::ERRCODE_UNDEFINED_FUNCTION;
use pgrx::pg_sys::{self, ErrorData};
use std::cell::Cell;
use std::ffi::CStr;

const HINT: &CStr =
    c"Check the names of the arguments, and cast those that the driver sends as another type: \
    a payload to jsonb, a priority or a count to integer, progress to real, and a duration to interval.";

thread_local!(static NEXT: Cell<pg_sys::emit_log_hook_type> = const { Cell::new(None) });

unsafe extern "C-unwind" fn advise(report: *mut ErrorData) {
    // SAFETY: the report is the server's, which frees its strings, and whose memory is current here.
    // This frame owns nothing, so a long jump may pass it.
    unsafe {
        let is_ours =
            || CStr::from_ptr((*report).message).to_bytes().windows(11).any(|part| part == b" scheduler.");
        if (*report).sqlerrcode == ERRCODE_UNDEFINED_FUNCTION as i32
            && !(*report).hint.is_null()
            && !(*report).message.is_null()
            && is_ours()
        {
            let hint = pg_sys::palloc_extended(HINT.count_bytes() + 1, pg_sys::MCXT_ALLOC_NO_OOM as _);
            if !hint.is_null() {
                HINT.as_ptr().copy_to_nonoverlapping(hint.cast(), HINT.count_bytes() + 1);
                (*report).hint = hint.cast();
            }
        }
        NEXT.get().inspect(|next| next(report));
    }
}

/// Call while the library is being preloaded.
pub(in crate::pg) fn init() {
    // SAFETY: hooks are chained during preloading, when nothing else runs.
    NEXT.set(unsafe { std::ptr::replace(&raw mut pg_sys::emit_log_hook, Some(advise)) });
}
