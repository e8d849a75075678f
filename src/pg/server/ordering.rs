//! Keeps `ORDER BY id LIMIT` on the view of jobs from walking all of a table that has next to no match.
//!
//! The planner merges the two tables by their keys, and expects to read the same share of each. But the merge
//! needs a first row from both. It never considers sorting the matches of one table that has a path in that order.

use super::nodes::{node_as, pointers, with_row};
use super::{catalog, narrow_walk};
use pgrx::pg_sys::{self, BitmapHeapPath, NodeTag, Oid, Path, PlannerInfo, RelOptInfo};
use std::cell::Cell;

/// The rows that a table is taken to be asked for.
const PAGE: f64 = 50.0;
/// Any row that the statistics lack may be a match. Beyond this share, sorting those is the greater risk.
const MOST_UNSEEN: f64 = 2.0 / 3.0;

thread_local!(static NEXT: Cell<pg_sys::set_rel_pathlist_hook_type> = const { Cell::new(None) });

/// Leaves out a sequential scan, which is cheap only by a table's size, and statistics may have long missed that.
/// # Safety
/// The relation is being planned, and has its paths.
unsafe fn cheapest_search(relation: &RelOptInfo) -> Option<*mut Path> {
    // SAFETY: the caller's promise.
    unsafe {
        let is_search = |path: &Path| [NodeTag::T_IndexPath, NodeTag::T_BitmapHeapPath].contains(&path.type_);
        pointers::<Path>(relation.pathlist)
            .filter(|path| is_search(&**path) && (**path).param_info.is_null())
            .min_by(|one, other| (**one).total_cost.total_cmp(&(**other).total_cost))
    }
}

/// The server frees a path that a later one beats, unless it is of an index.
/// # Safety
/// It is one that `cheapest_search` gives.
unsafe fn lasting(search: *mut Path) -> *mut Path {
    // SAFETY: the caller's promise. The cast follows the node's tag.
    unsafe {
        let Some(bitmap) = node_as::<BitmapHeapPath>(search.cast(), NodeTag::T_BitmapHeapPath) else {
            return search;
        };
        let copy = pg_sys::palloc(size_of::<BitmapHeapPath>()).cast::<BitmapHeapPath>();
        copy.write(*bitmap);
        copy.cast()
    }
}

/// The share of the table that has come since its statistics were taken. A burst often fills pages that were empty.
fn unseen_share(relation: &RelOptInfo, table: Oid) -> f64 {
    let read = |table: &pg_sys::FormData_pg_class, _| (f64::from(table.relpages), f64::from(table.reltuples));
    // SAFETY: that cache has the rows of `pg_class`, and the function takes any OID.
    unsafe {
        let (pages, rows) = with_row(pg_sys::SysCacheIdentifier::RELOID, table, read).unwrap_or_default();
        // Version 14 would wait for its statistics collector.
        let count = || {
            pg_sys::OidFunctionCall1Coll(pg_sys::F_PG_STAT_GET_LIVE_TUPLES.into(), Oid::INVALID, table.into())
        };
        let live_rows = if cfg!(feature = "pg14") { 0.0 } else { count().value() as i64 as f64 };
        let seen = |then: f64, now: f64| (then.max(1.0) / now.max(1.0)).min(1.0);
        1.0 - seen(pages, relation.pages.into()).min(seen(rows, live_rows))
    }
}

fn is_walk(path: &Path) -> bool {
    path.type_ == NodeTag::T_IndexPath && !path.pathkeys.is_null() && path.param_info.is_null()
}

/// Puts a narrower walk in the place of each, or else a sort if the walk costs more for a page of rows
/// than a search does for them all.
/// # Safety
/// As `cheapest_search`, and the table is the relation's.
unsafe fn replace_long_walks(planner: *mut PlannerInfo, relation: *mut RelOptInfo, table: Oid) {
    // SAFETY: the caller's promise. Each cell of the list points to a path.
    unsafe {
        let paths = (*relation).pathlist;
        let has_walk = pointers::<Path>(paths).any(|path| is_walk(&*path));
        if !has_walk || !catalog::is_ours(table, |name| [c"_job", c"_done"].contains(&name)) {
            return;
        }
        let Some(search) = cheapest_search(&*relation) else { return };
        let cells =
            (0..(*paths).length as usize).map(|place| (*paths).elements.add(place).cast::<*mut Path>());
        for cell in cells.filter(|cell| is_walk(&***cell)) {
            let Path { pathkeys: order, total_cost, rows, .. } = **cell;
            if let Some(walk) = narrow_walk::instead_of(planner, relation, &*(*cell).cast()) {
                *cell = walk;
            } else if total_cost * (PAGE / rows).min(1.0) > (*search).total_cost
                && unseen_share(&*relation, table) < MOST_UNSEEN
            {
                let no_limit = -1.0;
                *cell = pg_sys::create_sort_path(planner, relation, lasting(search), order, no_limit).cast();
            }
        }
    }
}

unsafe extern "C-unwind" fn paths_found(
    planner: *mut PlannerInfo,
    relation: *mut RelOptInfo,
    place: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the arguments are the server's. This frame owns nothing, so a long jump may pass it.
    unsafe {
        // Every table of every statement comes by, and few are a part of a union with row security.
        if (*relation).reloptkind == pg_sys::RelOptKind::RELOPT_OTHER_MEMBER_REL
            && !(*entry).securityQuals.is_null()
        {
            pgrx::pgrx_extern_c_guard(|| replace_long_walks(planner, relation, (*entry).relid));
        }
        if let Some(next) = NEXT.get() {
            next(planner, relation, place, entry);
        }
    }
}

/// Call while the library is being preloaded.
pub(in crate::pg) fn init() {
    // SAFETY: hooks are chained during preloading, when nothing else runs.
    NEXT.set(unsafe { std::ptr::replace(&raw mut pg_sys::set_rel_pathlist_hook, Some(paths_found)) });
}
