//! Plans and runs one statement of a SQL job.

use super::Completion;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::json::Json;
use crate::pg::server::value::Value;
use pgrx::pg_sys;
use std::ffi::{CStr, c_char};
use std::ptr::null_mut;

/// The payload as `$1`, in the current memory context. The list must not outlive it.
pub(super) fn parameters(payload: &Json) -> pg_sys::ParamListInfo {
    let pflags = pg_sys::PARAM_FLAG_CONST as u16;
    let parameter =
        pg_sys::ParamExternData { value: payload.datum(), isnull: false, pflags, ptype: Json::TYPE };
    // SAFETY: the list has room for one.
    unsafe {
        let parameters = pg_sys::makeParamList(1);
        (*parameters).params.as_mut_ptr().write(parameter);
        parameters
    }
}

/// Runs one statement, discarding its rows.
/// # Safety
/// A transaction is open, `statement` was parsed from `source`, and `memory` outlasts any commit.
pub(super) unsafe fn execute(
    statement: *mut pg_sys::RawStmt,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    is_top_level: bool,
    memory: pg_sys::MemoryContext,
) -> Completion {
    let (mut types, mut completion) = ([Json::TYPE], pg_sys::QueryCompletion::default());
    // SAFETY: the steps of the server's exec_simple_query. Plans live in `memory`.
    unsafe {
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::pgstat_report_query_id(0, true);
        #[cfg(feature = "pg18")]
        pg_sys::pgstat_report_plan_id(0, true);
        let needs_snapshot = pg_sys::analyze_requires_snapshot(statement);
        if needs_snapshot {
            pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        }
        #[cfg(feature = "pg14")]
        use pg_sys::pg_analyze_and_rewrite as analyze;
        #[cfg(not(feature = "pg14"))]
        use pg_sys::pg_analyze_and_rewrite_fixedparams as analyze;
        let queries = analyze(statement, source, types.as_mut_ptr(), 1, null_mut());
        let plans =
            pg_sys::pg_plan_queries(queries, source, pg_sys::CURSOR_OPT_PARALLEL_OK as i32, parameters);
        if needs_snapshot {
            pg_sys::PopActiveSnapshot();
        }
        check_interrupts();
        let portal = pg_sys::CreatePortal(c"".as_ptr(), true, true);
        (*portal).visible = false;
        pg_sys::PortalDefineQuery(
            portal,
            null_mut(),
            source,
            pg_sys::CreateCommandTag((*statement).stmt),
            plans,
            null_mut(),
        );
        pg_sys::PortalStart(portal, parameters, 0, null_mut());
        pg_sys::PortalRun(
            portal,
            i64::MAX,
            is_top_level,
            #[cfg(not(feature = "pg18"))]
            true,
            pg_sys::None_Receiver,
            pg_sys::None_Receiver,
            &mut completion,
        );
        let rows = (!(*portal).tupDesc.is_null()).then(|| (*portal).portalPos);
        pg_sys::PortalDrop(portal, false);
        let name = CStr::from_ptr(pg_sys::GetCommandTagName(completion.commandTag)).to_string_lossy();
        let tag = match (pg_sys::command_tag_display_rowcount(completion.commandTag), &*name) {
            (true, "INSERT") => format!("INSERT 0 {}", completion.nprocessed),
            (true, _) => format!("{name} {}", completion.nprocessed),
            (false, _) => name.into_owned(),
        };
        Completion { tag, rows }
    }
}
