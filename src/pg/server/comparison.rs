//! Reads a query's condition as a column and the values that it asks of it.

use super::nodes::{cells, node_as, pointers};
use pgrx::is_a;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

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

/// `column operator value` or the other way round, where the second may be `ANY (...)`.
pub(super) struct Comparison<'a> {
    pub column: &'a pg_sys::Var,
    value: *mut Node,
    operator: Oid,
    collation: Oid,
    pub is_any: bool,
    is_column_first: bool,
}

impl Comparison<'_> {
    /// # Safety
    /// `condition` is an expression.
    pub unsafe fn read(condition: *mut Node) -> Option<Self> {
        // SAFETY: each cast follows the node's tag.
        unsafe {
            let any = node_as::<pg_sys::ScalarArrayOpExpr>(condition, NodeTag::T_ScalarArrayOpExpr)
                .filter(|any| any.useOr);
            let is_any = any.is_some();
            let (operator, collation, arguments) = match any {
                Some(any) => (any.opno, any.inputcollid, any.args),
                None => node_as::<pg_sys::OpExpr>(condition, NodeTag::T_OpExpr)
                    .map(|op| (op.opno, op.inputcollid, op.args))?,
            };
            let [left, right] = cells(arguments) else { return None };
            let (left, right) = (left.ptr_value.cast::<Node>(), right.ptr_value.cast::<Node>());
            let is_column_first = is_a(left, NodeTag::T_Var);
            let (column, value) = if is_column_first { (left, right) } else { (right, left) };
            let column =
                node_as::<pg_sys::Var>(column, NodeTag::T_Var).filter(|column| column.varlevelsup == 0)?;
            Some(Self { column, value, operator, collation, is_any, is_column_first })
        }
    }

    /// The `text[]` of `column = text`, `column = ANY (texts)`, `text = ANY (column)` or `column @> texts`. Each is
    /// false for a NULL column, so it holds for the view on either side of any join.
    pub fn texts(&self) -> Option<*mut Node> {
        // Under another collation, different bytes can be equal.
        let is_exact = [pg_sys::DEFAULT_COLLATION_OID, pg_sys::C_COLLATION_OID].contains(&self.collation);
        // SAFETY: the value is an expression, whose type the operator fixes.
        unsafe {
            (is_exact && is_constant(self.value)).then_some(())?;
            match pg_sys::get_opcode(self.operator).to_u32() {
                pg_sys::F_TEXTEQ if self.is_any && self.is_column_first => Some(self.value),
                pg_sys::F_TEXTEQ => Some(array_of(self.value)),
                pg_sys::F_ARRAYCONTAINS if self.is_column_first && !self.is_any => Some(self.value),
                _ => None,
            }
        }
    }

    /// What the column must equal, if that is known before any row is read.
    pub fn ids(&self) -> Option<*mut Node> {
        // SAFETY: the value is an expression.
        unsafe {
            let is_equality = pg_sys::get_oprrest(self.operator).to_u32() == pg_sys::F_EQSEL;
            (is_equality && !pg_sys::contain_vars_of_level(self.value, 0)).then_some(self.value)
        }
    }
}
