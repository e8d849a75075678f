//! Lets the planner see through the job views, as it does through row security.
//!
//! A security barrier keeps joins and `ORDER BY ... LIMIT` from a view's indexes. Row security does not,
//! but it never applies to a view that a superuser owns. So each scan's `WHERE` becomes that table's
//! security condition, and the barrier is lifted. Wherever this does not reach, the barrier stays.
//!
//! A condition on a column that a view computes, or with an operator that is not leakproof, still cannot
//! reach an index. Its constants are handed to the view's own `WHERE`, in place of `_wanted('column')`.
//!
//! It also turns JIT off for a plan that reads any of our tables.

use super::catalog;
use super::nodes::cells;
use pgrx::is_a;
use pgrx::pg_sys::{self, List, Node, NodeTag, Oid, Query, RTEKind, RangeTblEntry};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};

const VIEWS: [(&CStr, Barrier); 3] =
    [(c"jobs", Barrier::Lifted), (c"dead_letters", Barrier::Lifted), (c"groups", Barrier::Kept)];

#[derive(Clone, Copy, PartialEq)]
enum Barrier {
    Lifted,
    /// The view only gets its constants.
    Kept,
}

thread_local!(static NEXT: Cell<pg_sys::planner_hook_type> = const { Cell::new(None) });

/// # Safety
/// `list` is null or a live list of pointers to `T`.
unsafe fn pointers<T>(list: *mut List) -> impl Iterator<Item = *mut T> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `node` is null or a live node, and `T` is the struct of `tag`.
unsafe fn node_as<'a, T>(node: *mut Node, tag: NodeTag) -> Option<&'a mut T> {
    // SAFETY: the caller's promise.
    unsafe { is_a(node, tag).then(|| &mut *node.cast()) }
}

/// Whether the relation is the extension's, under one of the given names.
fn is_ours(relation: Oid, among: impl Fn(&CStr) -> bool) -> bool {
    // SAFETY: the lookup gives a new C string, or null.
    let name = unsafe { pg_sys::get_rel_name(relation).as_ref().map(|name| CStr::from_ptr(name)) };
    name.is_some_and(|name| among(name) && catalog::own_relation(name).is_ok_and(|ours| ours == relation))
}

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
/// `node` is an expression.
unsafe fn is_constant(node: *mut Node) -> bool {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        pg_sys::check_stack_depth();
        match (*node).type_ {
            NodeTag::T_Const => true,
            NodeTag::T_Param => (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN,
            NodeTag::T_RelabelType => is_constant((*node.cast::<pg_sys::RelabelType>()).arg.cast()),
            NodeTag::T_ArrayExpr => {
                pointers((*node.cast::<pg_sys::ArrayExpr>()).elements).all(|part| is_constant(part))
            }
            _ => false,
        }
    }
}

/// # Safety
/// `text` is an expression of that type.
unsafe fn array_of(text: *mut Node) -> *mut Node {
    // SAFETY: the node is zeroed and tagged, as the server makes its own.
    unsafe {
        let array = pg_sys::palloc0(size_of::<pg_sys::ArrayExpr>()).cast::<pg_sys::ArrayExpr>();
        (*array).xpr.type_ = NodeTag::T_ArrayExpr;
        ((*array).array_typeid, (*array).element_typeid) = (pg_sys::TEXTARRAYOID, pg_sys::TEXTOID);
        ((*array).array_collid, (*array).location) = (pg_sys::DEFAULT_COLLATION_OID, -1);
        (*array).elements = pg_sys::lappend(std::ptr::null_mut(), text.cast());
        array.cast()
    }
}

/// Reads `column = text`, `column = ANY (texts)`, `text = ANY (column)` or `column @> texts`, as the column
/// and a `text[]`. Each is false for a NULL column, so it holds for the view on either side of any join.
/// # Safety
/// `condition` is an expression.
unsafe fn wish<'a>(condition: *mut Node) -> Option<(&'a pg_sys::Var, *mut Node)> {
    // SAFETY: each cast follows the node's tag, and the operators fix their arguments' types.
    unsafe {
        let any = node_as::<pg_sys::ScalarArrayOpExpr>(condition, NodeTag::T_ScalarArrayOpExpr)
            .filter(|any| any.useOr);
        let (is_any, (operator, collation, arguments)) = match any {
            Some(any) => (true, (any.opno, any.inputcollid, any.args)),
            None => (
                false,
                node_as::<pg_sys::OpExpr>(condition, NodeTag::T_OpExpr)
                    .map(|op| (op.opno, op.inputcollid, op.args))?,
            ),
        };
        let [left, right] = cells(arguments) else { return None };
        let (left, right) = (left.ptr_value.cast::<Node>(), right.ptr_value.cast::<Node>());
        let is_column_first = is_a(left, NodeTag::T_Var);
        let (column, value) = if is_column_first { (left, right) } else { (right, left) };
        let column =
            node_as::<pg_sys::Var>(column, NodeTag::T_Var).filter(|column| column.varlevelsup == 0)?;
        // Under another collation, different bytes can be equal.
        let is_exact = [pg_sys::DEFAULT_COLLATION_OID, pg_sys::C_COLLATION_OID].contains(&collation);
        (is_exact && is_constant(value)).then_some(())?;
        match pg_sys::get_opcode(operator).to_u32() {
            pg_sys::F_TEXTEQ if is_any && is_column_first => Some((column, value)),
            pg_sys::F_TEXTEQ => Some((column, array_of(value))),
            pg_sys::F_ARRAYCONTAINS if is_column_first && !is_any => Some((column, value)),
            _ => None,
        }
    }
}

/// The columns of a view that the query around it restricts, and to what.
type Wishes<'a> = Vec<(&'a CStr, *mut Node)>;

/// # Safety
/// `condition` is null or part of the `WHERE` of the query whose entry number `place` is `view`.
unsafe fn gather_wishes(condition: *mut Node, place: usize, view: &Query, wishes: &mut Wishes) {
    // SAFETY: each cast follows the node's tag.
    unsafe {
        pg_sys::check_stack_depth();
        if let Some(all) = node_as::<pg_sys::BoolExpr>(condition, NodeTag::T_BoolExpr) {
            let parts = pointers(all.args).filter(|_| all.boolop == pg_sys::BoolExprType::AND_EXPR);
            parts.for_each(|part| gather_wishes(part, place, view, wishes));
        } else if let Some((column, value)) =
            wish(condition).filter(|(column, _)| column.varno as usize == place)
        {
            let target = pointers::<pg_sys::TargetEntry>(view.targetList)
                .find(|target| (**target).resno == column.varattno);
            wishes.extend(
                target
                    .filter(|target| !(**target).resname.is_null())
                    .map(|target| (CStr::from_ptr((*target).resname), value)),
            );
        }
    }
}

/// Finds each `coalesce(_wanted('column'))`, which the views use for nothing else.
#[pgrx::pg_guard]
unsafe extern "C-unwind" fn grant_wishes(node: *mut Node, wishes: *mut c_void) -> bool {
    // SAFETY: the context is the caller's `Wishes`, and each cast follows the node's tag.
    unsafe {
        if let Some(slot) = node_as::<pg_sys::CoalesceExpr>(node, NodeTag::T_CoalesceExpr)
            && let [only] = cells(slot.args)
            && let Some(call) = node_as::<pg_sys::FuncExpr>(only.ptr_value.cast(), NodeTag::T_FuncExpr)
            && let Some(name) =
                pointers(call.args).next().and_then(|name| node_as::<pg_sys::Const>(name, NodeTag::T_Const))
        {
            let name = CStr::from_ptr(pg_sys::text_to_cstring(name.constvalue.cast_mut_ptr()));
            if let Some((_, value)) = (*wishes.cast::<Wishes>()).iter().find(|(column, _)| *column == name) {
                slot.args = pg_sys::lappend(std::ptr::null_mut(), pg_sys::copyObjectImpl(value.cast()));
            }
            return false;
        }
        !node.is_null()
            && !is_a(node, NodeTag::T_Query)
            && pg_sys::expression_tree_walker(node, Some(grant_wishes), wishes)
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
        if let [only] = cells(from.fromlist)
            && let Some(only) = node_as::<pg_sys::RangeTblRef>(only.ptr_value.cast(), NodeTag::T_RangeTblRef)
            && let Some(table) = pointers::<RangeTblEntry>(query.rtable).nth(only.rtindex as usize - 1)
            && (*table).rtekind == RTEKind::RTE_RELATION
            && !from.quals.is_null()
        {
            grant_wishes(from.quals, std::ptr::from_mut(wishes).cast());
            if barrier == Barrier::Lifted {
                (*table).securityQuals =
                    pg_sys::lappend((*table).securityQuals, std::mem::take(&mut from.quals).cast());
            }
        }
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn visit_sublinks(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the cast follows the node's tag.
    unsafe {
        match node_as::<Query>(node, NodeTag::T_Query) {
            Some(query) => visit(query),
            None => {
                return !node.is_null()
                    && pg_sys::expression_tree_walker(node, Some(visit_sublinks), context);
            }
        }
    }
    false
}

/// Every statement on the server comes by, so it calls nothing for one without a subquery.
/// # Safety
/// `query` has been rewritten, and is about to be planned.
unsafe fn visit(query: &mut Query) {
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
                let mut wishes = Wishes::new();
                query
                    .jointree
                    .as_ref()
                    .inspect(|from| gather_wishes(from.quals, place + 1, inner, &mut wishes));
                adapt_scans(inner, &mut wishes, barrier);
                (*entry).security_barrier = barrier == Barrier::Kept;
            } else {
                visit(inner);
            }
        }
        for common in pointers::<pg_sys::CommonTableExpr>(query.cteList) {
            pg_sys::check_stack_depth();
            node_as::<Query>((*common).ctequery, NodeTag::T_Query).into_iter().for_each(|inner| visit(inner));
        }
        if query.hasSubLinks {
            let only_sublinks = pg_sys::QTW_IGNORE_RC_SUBQUERIES as c_int;
            pg_sys::query_tree_walker(query, Some(visit_sublinks), std::ptr::null_mut(), only_sublinks);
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
        pgrx::pgrx_extern_c_guard(|| visit(&mut *query));
        let plan = NEXT.get().unwrap_or(standard_planner)(query, text, options, values);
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
