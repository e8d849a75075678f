//! Turns a client's backend into a worker, which needs no slot of `max_worker_processes`.
//!
//! It happens while the backend analyses its first statement, when no portal is open yet.

use crate::pg::server::transaction;
use pgrx::pg_sys::{self, NodeTag};
use std::cell::Cell;
use std::ffi::CStr;

/// The setting that the launcher asks for. For any other client there is none of that name.
pub(super) const SUMMONS: &str = "pg_scheduler.become_executor";

#[derive(Clone, Copy)]
pub struct Takeover {
    /// Whether the launcher has opened this backend.
    pub is_expected: fn() -> bool,
    pub main: fn(),
    pub on_exit: fn(),
}

thread_local! {
    static TAKEOVER: Cell<Option<Takeover>> = const { Cell::new(None) };
    static NEXT: Cell<pg_sys::post_parse_analyze_hook_type> = const { Cell::new(None) };
}

/// # Safety
/// The backend's main loop is analysing a client's statement.
unsafe fn take_over(takeover: Takeover) {
    // SAFETY: this never returns to the main loop, so nothing uses the statement again. Without a handler
    // an error ends the process, and without a destination nothing more is sent to the client.
    unsafe {
        pg_sys::whereToSendOutput = pg_sys::CommandDest::DestNone;
        pg_sys::PG_exception_stack = std::ptr::null_mut();
        pg_sys::debug_query_string = std::ptr::null();
        transaction::recover();
        super::at_exit(takeover.on_exit);
        (takeover.main)();
        pg_sys::proc_exit(0);
    }
}

unsafe extern "C-unwind" fn analyzed(
    state: *mut pg_sys::ParseState,
    query: *mut pg_sys::Query,
    jumble: *mut pg_sys::JumbleState,
) {
    // SAFETY: the arguments are the server's, and the cast follows the node's tag. This frame owns
    // nothing, so a long jump may pass it.
    unsafe {
        let node = (*query).utilityStmt;
        if pgrx::is_a(node, NodeTag::T_VariableShowStmt)
            && CStr::from_ptr((*node.cast::<pg_sys::VariableShowStmt>()).name).to_bytes()
                == SUMMONS.as_bytes()
        {
            pgrx::pgrx_extern_c_guard(|| {
                if let Some(takeover) = TAKEOVER.get().filter(|takeover| (takeover.is_expected)()) {
                    take_over(takeover);
                }
            });
        }
        if let Some(next) = NEXT.get() {
            next(state, query, jumble);
        }
    }
}

impl Takeover {
    /// Call while the library is being preloaded.
    pub fn install(self) {
        TAKEOVER.set(Some(self));
        // SAFETY: hooks are chained during preloading, when nothing else runs.
        NEXT.set(unsafe { std::ptr::replace(&raw mut pg_sys::post_parse_analyze_hook, Some(analyzed)) });
    }
}
