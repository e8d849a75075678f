//! Finds an index that has only a query's matches, in the order of a walk of the table's key.
//!
//! The planner sees no such order, because it learns nothing from an equality in a condition of row security.

use super::nodes::{node_as, pointers};
use pgrx::pg_sys::{
    self, IndexClause, IndexOptInfo, IndexPath, List, NodeTag, Path, PlannerInfo, RelOptInfo,
};
use std::{mem, ptr};

/// Whether the last column of the index is the only one of `key`, and sorts as that does.
/// # Safety
/// Both are the planner's.
unsafe fn ends_with(index: &IndexOptInfo, key: &IndexOptInfo) -> bool {
    // SAFETY: a B-tree has these arrays, with an element for each column of its key.
    let last_column = |of: &IndexOptInfo| unsafe {
        let last = of.nkeycolumns as usize - 1;
        let order = (*of.sortopfamily.add(last), *of.reverse_sort.add(last), *of.nulls_first.add(last));
        (*of.indexkeys.add(last), *of.indexcollations.add(last), order)
    };
    let is_plain = |index: &IndexOptInfo| index.relam == pg_sys::BTREE_AM_OID && index.indexprs.is_null();
    let is_longer = key.nkeycolumns == 1 && index.nkeycolumns > 1;
    is_longer && is_plain(index) && is_plain(key) && last_column(index) == last_column(key)
}

/// The columns that it compares for equality. `None` if it has any list of values, which could undo its order.
/// # Safety
/// The path is the planner's, and of a B-tree.
unsafe fn fixed_columns(search: &IndexPath) -> Option<Vec<i16>> {
    let mut fixed = Vec::new();
    // SAFETY: the caller's promise. Each cast follows the list's kind or the node's tag.
    unsafe {
        for clause in pointers::<IndexClause>(search.indexclauses).map(|clause| &*clause) {
            let family = *(*search.indexinfo).opfamily.add(clause.indexcol as usize);
            for condition in pointers::<pg_sys::RestrictInfo>(clause.indexquals) {
                let test = node_as::<pg_sys::OpExpr>((*condition).clause.cast(), NodeTag::T_OpExpr)?;
                let strategy = pg_sys::get_op_opfamily_strategy(test.opno, family);
                fixed.extend((strategy == pg_sys::BTEqualStrategyNumber as i32).then_some(clause.indexcol));
            }
        }
    }
    Some(fixed)
}

/// # Safety
/// As `fixed_columns`.
unsafe fn is_in_order_of_last_column(search: &IndexPath) -> bool {
    // SAFETY: the caller's promise.
    let (fixed, columns) = unsafe { (fixed_columns(search), (*search.indexinfo).nkeycolumns as i16) };
    fixed.is_some_and(|fixed| (0..columns - 1).all(|column| fixed.contains(&column)))
}

/// The paths that the relation would have with only these indexes. The server has dropped those that looked costlier.
/// # Safety
/// The relation is being planned, and the indexes are its own.
unsafe fn paths_by(planner: *mut PlannerInfo, relation: *mut RelOptInfo, indexes: *mut List) -> *mut List {
    // SAFETY: the caller's promise. The relation gets its own lists back, or else the statement fails.
    unsafe {
        let all = mem::replace(&mut (*relation).indexlist, indexes);
        let paths = mem::replace(&mut (*relation).pathlist, ptr::null_mut());
        let parallel = mem::replace(&mut (*relation).partial_pathlist, ptr::null_mut());
        pg_sys::create_index_paths(planner, relation);
        ((*relation).indexlist, (*relation).partial_pathlist) = (all, parallel);
        mem::replace(&mut (*relation).pathlist, paths)
    }
}

/// # Safety
/// The relation is being planned, and the walk is one of its paths, with an order and without parameters.
pub(super) unsafe fn instead_of(
    planner: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    walk: &IndexPath,
) -> Option<*mut Path> {
    // SAFETY: the caller's promise. Each cast follows the list's kind or the node's tag.
    unsafe {
        let indexes = pointers::<IndexOptInfo>((*relation).indexlist)
            .filter(|index| (**index).predOK && ends_with(&**index, &*walk.indexinfo))
            .fold(ptr::null_mut::<List>(), |list, index| pg_sys::lappend(list, index.cast()));
        // A walk that has a list of keys is narrow already.
        if indexes.is_null() || fixed_columns(walk).is_none() {
            return None;
        }
        let search = pointers::<Path>(paths_by(planner, relation, indexes))
            .filter(|path| (**path).param_info.is_null())
            .map(|path| match node_as::<pg_sys::BitmapHeapPath>(path.cast(), NodeTag::T_BitmapHeapPath) {
                Some(bitmap) => bitmap.bitmapqual,
                None => path,
            })
            .filter_map(|path| node_as::<IndexPath>(path.cast(), NodeTag::T_IndexPath))
            .find(|search| is_in_order_of_last_column(search))?;
        let (none, is_index_only, loops, is_parallel) = (ptr::null_mut(), false, 1.0, false);
        let narrow = pg_sys::create_index_path(
            planner,
            search.indexinfo,
            search.indexclauses,
            none,
            none,
            walk.path.pathkeys,
            walk.indexscandir,
            is_index_only,
            ptr::null_mut(),
            loops,
            is_parallel,
        );
        Some(narrow.cast())
    }
}
