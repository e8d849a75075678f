//! Hands a query's conditions on a view to the view's own `WHERE`.
//!
//! A condition on a column that a view computes, or with an operator that is not leakproof, cannot reach an
//! index. So its constants take the place of `_wanted('column')`, where the view repeats it in the table's terms.

use super::comparison::Comparison;
use super::nodes::{cells, node_as, pointers};
use pgrx::is_a;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query};
use std::ffi::{CStr, c_void};

/// Its values are no texts, so a view may ask only whether it is wanted. If so nothing else is, because stale
/// statistics could make another index look better than the key.
const ID: &CStr = c"id";

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn has_parameter(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the node is null or an expression.
    unsafe {
        is_a(node, NodeTag::T_Param) || pg_sys::expression_tree_walker(node, Some(has_parameter), context)
    }
}

/// The same as `condition`, and as strict, in a form that the planner expects to hold for nearly every row.
/// # Safety
/// `condition` is a boolean expression.
unsafe fn discounted(condition: *mut Node) -> *mut Node {
    const INTEGERS_DIFFER: u32 = 518;
    let (none, integer, form) = (Oid::INVALID, pg_sys::INT4OID, pg_sys::CoercionForm::COERCE_EXPLICIT_CAST);
    // SAFETY: the server makes the nodes of `condition::integer <> 0`.
    unsafe {
        let arguments = pg_sys::lappend(std::ptr::null_mut(), condition.cast());
        let number = pg_sys::makeFuncExpr(pg_sys::F_INT4_BOOL.into(), integer, arguments, none, none, form);
        let zero = pg_sys::makeConst(integer, -1, none, 4, 0.into(), false, true);
        let operator = INTEGERS_DIFFER.into();
        pg_sys::make_opclause(operator, pg_sys::BOOLOID, false, number.cast(), zero.cast(), none, none).cast()
    }
}

struct Wish<'a> {
    column: &'a CStr,
    values: *mut Node,
    is_one: bool,
    /// Where the query keeps the condition.
    condition: *mut *mut Node,
    is_granted: bool,
}

/// The columns of a view that the query around it restricts, and to what.
#[derive(Default)]
pub(super) struct Wishes<'a>(Vec<Wish<'a>>);

impl Wishes<'_> {
    /// # Safety
    /// `condition` points to null or to part of the `WHERE` of the query whose entry number `place` is `view`.
    pub unsafe fn gather(&mut self, condition: *mut *mut Node, place: usize, view: &Query) {
        // SAFETY: each cast follows the node's tag, and a list's cell is a pointer to a node.
        unsafe {
            pg_sys::check_stack_depth();
            if let Some(all) = node_as::<pg_sys::BoolExpr>(*condition, NodeTag::T_BoolExpr) {
                let count =
                    if all.boolop == pg_sys::BoolExprType::AND_EXPR { cells(all.args).len() } else { 0 };
                (0..count).for_each(|part| self.gather((*all.args).elements.add(part).cast(), place, view));
            } else if let Some(comparison @ Comparison { column, .. }) = Comparison::read(*condition)
                && column.varno as usize == place
                && let Some(target) = pointers::<pg_sys::TargetEntry>(view.targetList)
                    .find(|target| (**target).resno == column.varattno && !(**target).resname.is_null())
            {
                let column = CStr::from_ptr((*target).resname);
                let is_one = !comparison.is_any;
                let values = if column == ID { comparison.ids() } else { comparison.texts() };
                self.0.extend(values.map(|values| Wish {
                    column,
                    values,
                    is_one,
                    condition,
                    is_granted: false,
                }));
            }
        }
    }

    /// # Safety
    /// `from` is the `FROM` and `WHERE` of a query in the view.
    pub unsafe fn grant(&mut self, from: *mut Node) {
        if self.0.iter().any(|wish| wish.column == ID) {
            self.0.retain(|wish| wish.column == ID);
        }
        // SAFETY: the walker gets the context that it expects.
        unsafe { fill_slots(from, std::ptr::from_mut(self).cast()) };
    }

    fn granted(&self, column: &CStr) -> impl Iterator<Item = &Wish<'_>> {
        self.0.iter().filter(move |wish| wish.is_granted && wish.column == column)
    }

    pub fn has_parameter_for(&self, column: &CStr) -> bool {
        // SAFETY: the values are expressions.
        self.granted(column).any(|wish| unsafe { has_parameter(wish.values, std::ptr::null_mut()) })
    }

    /// The planner would count a granted condition twice, and guess one row in 200 for a computed column. With so
    /// few rows expected, it would sort a whole queue to find a page. It costs the column its use in joins.
    /// # Safety
    /// The query is as `gather` found it.
    pub unsafe fn discount(self, column: &CStr) {
        for wish in self.granted(column) {
            // SAFETY: the caller's promise.
            unsafe { *wish.condition = discounted(*wish.condition) };
        }
    }

    /// The values for `coalesce(_wanted('column'))`, which the views use for nothing else.
    /// # Safety
    /// `node` is null or an expression.
    unsafe fn for_slot(&mut self, node: *mut Node) -> Option<(&mut pg_sys::CoalesceExpr, *mut Node)> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let slot = node_as::<pg_sys::CoalesceExpr>(node, NodeTag::T_CoalesceExpr)?;
            let [only] = cells(slot.args) else { return None };
            let call = node_as::<pg_sys::FuncExpr>(only.ptr_value.cast(), NodeTag::T_FuncExpr)?;
            let name = node_as::<pg_sys::Const>(pointers(call.args).next()?, NodeTag::T_Const)?;
            let name = CStr::from_ptr(pg_sys::text_to_cstring(name.constvalue.cast_mut_ptr()));
            let one = name.to_bytes().strip_prefix(b"one ");
            let wish =
                self.0.iter_mut().find(|wish| wish.column.to_bytes() == one.unwrap_or(name.to_bytes()));
            let wish = wish.filter(|wish| wish.is_one || one.is_none())?;
            wish.is_granted = true;
            Some((slot, wish.values))
        }
    }
}

#[pgrx::pg_guard]
unsafe extern "C-unwind" fn fill_slots(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the context is the caller's `Wishes`, and each cast follows the node's tag.
    unsafe {
        let wishes = &mut *context.cast::<Wishes>();
        if let Some(test) = node_as::<pg_sys::NullTest>(node, NodeTag::T_NullTest)
            && wishes.for_slot(test.arg.cast()).is_some()
        {
            // A generic plan could not tell that something is wanted, and a NULL parameter matches no row anyway.
            test.arg = pg_sys::makeBoolConst(true, false).cast();
        } else if let Some((slot, values)) = wishes.for_slot(node) {
            slot.args = pg_sys::lappend(std::ptr::null_mut(), pg_sys::copyObjectImpl(values.cast()));
        } else if !node.is_null() && !is_a(node, NodeTag::T_Query) {
            return pg_sys::expression_tree_walker(node, Some(fill_slots), context);
        }
    }
    false
}
