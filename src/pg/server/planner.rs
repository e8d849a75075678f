//! Lets the planner see through the views of jobs and batches, as it does through row security.
//!
//! A security barrier keeps joins and `ORDER BY ... LIMIT` from a view's indexes. Row security does not,
//! but it never applies to a view that a superuser owns. So each scan's `WHERE` becomes that table's
//! security condition, and the barrier is lifted. Wherever this does not reach, the barrier stays.
//!
//! It also turns JIT off for a plan that reads any of our tables.

use super::catalog::is_ours;
use super::nodes::{cells, node_as, pointers};
use super::wishes::Wishes;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};

const VIEWS: [(&CStr, Barrier); 6] = [
    (c"jobs", Barrier::Lifted),
    (c"dead_letters", Barrier::Lifted),
    (c"job_errors", Barrier::Lifted),
    (c"job_dependencies", Barrier::Lifted),
    (c"batches", Barrier::Lifted),
    (c"groups", Barrier::Kept),
];

/// With this much more cost, a prepared statement takes its generic plan only if it is forced to.
const LAST_RESORT: f64 = 1e10;

#[derive(Clone, Copy, PartialEq)]
enum Barrier {
    Lifted,
    /// The view only gets its constants.
    Kept,
}

thread_local!(static NEXT: Cell<pg_sys::planner_hook_type> = const { Cell::new(None) });

/// # Safety
/// `entry` is a subquery that the rewriter made of a view.
unsafe fn our_view(entry: &RangeTblEntry) -> Option<Barrier> {
    // SAFETY: before version 16, a view's query begins with an entry for the view. The rest are lookups.
    unsafe {
        let own = pointers::<RangeTblEntry>((*entry.subquery).rtable)
            .next()
            .map_or(Oid::INVALID, |own| (*own).relid);
        let view = if cfg!(any(feature = "pg14", feature = "pg15")) { own } else { entry.relid };
        VIEWS.into_iter().find(|(ours, _)| is_ours(view, |name| name == *ours)).map(|(_, barrier)| barrier)
    }
}

/// # Safety
/// `query` is one of our views, or a subquery in its `FROM`.
unsafe fn adapt_scans(query: &mut Query, wishes: &mut Wishes, barrier: Barrier) {
    // SAFETY: each cast follows a node's tag or an entry's kind. The planner's input is its own to change.
    unsafe {
        for entry in
            pointers::<RangeTblEntry>(query.rtable).filter(|entry| (**entry).rtekind == RTEKind::RTE_SUBQUERY)
        {
            adapt_scans(&mut *(*entry).subquery, wishes, barrier);
        }
        let from = &mut *query.jointree;
        wishes.grant(std::ptr::from_mut(from).cast());
        if let [only] = cells(from.fromlist)
            && let Some(only) = node_as::<pg_sys::RangeTblRef>(only.ptr_value.cast(), NodeTag::T_RangeTblRef)
            && let Some(table) = pointers::<RangeTblEntry>(query.rtable).nth(only.rtindex as usize - 1)
            && (*table).rtekind == RTEKind::RTE_RELATION
            && !from.quals.is_null()
            && barrier == Barrier::Lifted
        {
            (*table).securityQuals =
                pg_sys::lappend((*table).securityQuals, std::mem::take(&mut from.quals).cast());
        }
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn visit_sublinks(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the cast follows the node's tag, and the context is that of `visit`.
    unsafe {
        match node_as::<Query>(node, NodeTag::T_Query) {
            Some(query) => visit(query, &mut *context.cast()),
            None => {
                return !node.is_null()
                    && pg_sys::expression_tree_walker(node, Some(visit_sublinks), context);
            }
        }
    }
    false
}

/// Every statement on the server comes by, so it calls nothing for one without a subquery. It sets `needs_values`
/// if a parameter stands for a state, since each state has other indexes.
/// # Safety
/// `query` has been rewritten, and is about to be planned.
unsafe fn visit(query: &mut Query, needs_values: &mut bool) {
    // SAFETY: each cast follows a node's tag or an entry's kind.
    unsafe {
        for (place, entry) in pointers::<RangeTblEntry>(query.rtable).enumerate() {
            let Some(inner) =
                ((*entry).rtekind == RTEKind::RTE_SUBQUERY).then(|| (*entry).subquery.as_mut()).flatten()
            else {
                continue;
            };
            pg_sys::check_stack_depth();
            if (*entry).security_barrier
                && let Some(barrier) = our_view(&*entry)
            {
                let mut wishes = Wishes::default();
                if let Some(from) = query.jointree.as_mut() {
                    wishes.gather(&raw mut from.quals, place + 1, inner);
                }
                adapt_scans(inner, &mut wishes, barrier);
                *needs_values |= wishes.has_parameter_for(c"state");
                wishes.discount(c"state");
                (*entry).security_barrier = barrier == Barrier::Kept;
            } else {
                visit(inner, needs_values);
            }
        }
        for common in pointers::<pg_sys::CommonTableExpr>(query.cteList) {
            pg_sys::check_stack_depth();
            node_as::<Query>((*common).ctequery, NodeTag::T_Query)
                .into_iter()
                .for_each(|inner| visit(inner, needs_values));
        }
        if query.hasSubLinks {
            let only_sublinks = pg_sys::QTW_IGNORE_RC_SUBQUERIES as c_int;
            pg_sys::query_tree_walker(
                query,
                Some(visit_sublinks),
                std::ptr::from_mut(needs_values).cast(),
                only_sublinks,
            );
        }
    }
}

/// The views' many subqueries look costly to the planner, and compiling them takes seconds longer than running them.
fn skip_compiling(plan: &mut pg_sys::PlannedStmt) {
    // SAFETY: the list is the plan's, and holds OIDs.
    let mut relations = unsafe { cells(plan.relationOids).iter().map(|cell| cell.oid_value) };
    if relations.any(|relation| is_ours(relation, |name| name.to_bytes().starts_with(b"_"))) {
        plan.jitFlags = 0;
    }
}

// Declared here so that the statement's own errors pass by untouched by pgrx.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        values: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

unsafe extern "C-unwind" fn plan(
    query: *mut Query,
    text: *const c_char,
    options: c_int,
    values: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the arguments are the server's. This frame owns nothing, so a long jump may pass it.
    unsafe {
        let mut needs_values = false;
        pgrx::pgrx_extern_c_guard(|| visit(&mut *query, &mut needs_values));
        let plan = NEXT.get().unwrap_or(standard_planner)(query, text, options, values);
        if needs_values && values.is_null() {
            (*(*plan).planTree).total_cost += LAST_RESORT;
        }
        if (*plan).jitFlags != 0 {
            pgrx::pgrx_extern_c_guard(|| skip_compiling(&mut *plan));
        }
        plan
    }
}

/// Call while the library is being preloaded.
pub(in crate::pg) fn init() {
    // SAFETY: hooks are chained during preloading, when nothing else runs.
    NEXT.set(unsafe { std::ptr::replace(&raw mut pg_sys::planner_hook, Some(plan)) });
}
