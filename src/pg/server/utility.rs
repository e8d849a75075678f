//! Lets others see each utility statement, before it runs and after it has succeeded.

use pgrx::pg_sys::{self, TransactionStmtKind};
use std::cell::{Cell, RefCell};
use std::ffi::c_char;

#[derive(Clone, Copy)]
pub(in crate::pg) struct Watcher {
    /// Takes the parsed statement, in a transaction that may have failed.
    pub before: unsafe fn(*mut pg_sys::Node),
    /// Takes only the tag, because a statement that commits may have freed its tree.
    pub after: fn(pg_sys::NodeTag),
}

thread_local! {
    static WATCHERS: RefCell<Vec<Watcher>> = const { RefCell::new(Vec::new()) };
    static IS_TOP_LEVEL: Cell<bool> = const { Cell::new(false) };
    static NEXT: Cell<pg_sys::ProcessUtility_hook_type> = const { Cell::new(None) };
}

/// For `Watcher::before`: whether the statement came from a client or a job, and not from a function.
pub(super) fn is_top_level() -> bool {
    IS_TOP_LEVEL.get()
}

/// # Safety
/// `node` is a parsed statement.
pub(super) unsafe fn transaction_control(node: *mut pg_sys::Node) -> Option<TransactionStmtKind::Type> {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        ((*node).type_ == pg_sys::NodeTag::T_TransactionStmt)
            .then(|| (*node.cast::<pg_sys::TransactionStmt>()).kind)
    }
}

/// # Safety
/// `node` is a parsed statement.
pub(super) unsafe fn finishes_prepared(node: *mut pg_sys::Node) -> bool {
    use TransactionStmtKind::{TRANS_STMT_COMMIT_PREPARED, TRANS_STMT_ROLLBACK_PREPARED};
    // SAFETY: the caller's promise.
    let control = unsafe { transaction_control(node) };
    matches!(control, Some(TRANS_STMT_COMMIT_PREPARED | TRANS_STMT_ROLLBACK_PREPARED))
}

fn for_each_watcher(tell: impl Fn(&Watcher)) {
    WATCHERS.with_borrow(|watchers| watchers.iter().for_each(tell));
}

macro_rules! utility_hook {
    ($statement:ident: $first:ty, $($argument:ident: $type:ty),+; $is_top_level:expr) => {
        // Declared here so that the statement's own errors pass by untouched by pgrx.
        unsafe extern "C-unwind" {
            fn standard_ProcessUtility($statement: $first, $($argument: $type),+);
        }

        unsafe extern "C-unwind" fn process_utility($statement: $first, $($argument: $type),+) {
            // SAFETY: the arguments are the server's. This frame owns nothing, so a long jump may pass it.
            unsafe {
                let node = (*$statement).utilityStmt;
                let tag = (*node).type_;
                IS_TOP_LEVEL.set($is_top_level);
                pgrx::pgrx_extern_c_guard(|| for_each_watcher(|watcher| (watcher.before)(node)));
                NEXT.get().unwrap_or(standard_ProcessUtility)($statement, $($argument),+);
                pgrx::pgrx_extern_c_guard(|| for_each_watcher(|watcher| (watcher.after)(tag)));
            }
        }
    };
}

utility_hook!(
    statement: *mut pg_sys::PlannedStmt,
    source: *const c_char,
    read_only_tree: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion;
    context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL
);

/// Call while the library is being preloaded.
pub(in crate::pg) fn watch(watcher: Watcher) {
    if WATCHERS.with_borrow(Vec::is_empty) {
        // SAFETY: hooks are chained during preloading, when nothing else runs.
        NEXT.set(unsafe { std::ptr::replace(&raw mut pg_sys::ProcessUtility_hook, Some(process_utility)) });
    }
    WATCHERS.with_borrow_mut(|watchers| watchers.push(watcher));
}
