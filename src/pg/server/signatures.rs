//! Lets a `GRANT` or `REVOKE` name a function by the arguments that it had in an earlier release.
//! That release's dumps do, and we have no overloads to confuse it with.

use super::nodes::cells;
use super::utility;
use pgrx::pg_sys::{self, NodeTag, ObjectType};
use std::ffi::{CStr, c_char};

/// Each function that has gained arguments, and how many it had.
const EARLIER: &[(&CStr, usize)] = &[
    (c"alter_schedule", 25),
    (c"configure_queue", 15),
    (c"enqueue", 16),
    (c"enqueue_many", 10),
    (c"find_jobs", 6),
    (c"next_runs", 5),
    (c"register", 24),
];

/// # Safety
/// `node` is a parsed utility statement.
unsafe fn before(node: *mut pg_sys::Node) {
    // SAFETY: each cast follows the node's tag and the statement's kind of object. The change is safe in a
    // cached statement too: it allocates nothing, and doing it again changes nothing.
    unsafe {
        let Some(grant) = ((*node).type_ == NodeTag::T_GrantStmt).then(|| &*node.cast::<pg_sys::GrantStmt>())
        else {
            return;
        };
        let is_routine = matches!(grant.objtype, ObjectType::OBJECT_FUNCTION | ObjectType::OBJECT_ROUTINE);
        if !is_routine || grant.targtype != pg_sys::GrantTargetType::ACL_TARGET_OBJECT {
            return;
        }
        // In every version, a name is a node whose string follows its tag.
        let text = |cell: &pg_sys::ListCell| CStr::from_ptr(*cell.ptr_value.cast::<*const c_char>().add(1));
        for function in
            cells(grant.objects).iter().map(|cell| &mut *cell.ptr_value.cast::<pg_sys::ObjectWithArgs>())
        {
            if let [schema, name] = cells(function.objname)
                && text(schema) == c"scheduler"
                && EARLIER.contains(&(text(name), cells(function.objargs).len()))
            {
                (function.objargs, function.objfuncargs) = Default::default();
                function.args_unspecified = true;
            }
        }
    }
}

pub(in crate::pg) fn init() {
    utility::watch(utility::Watcher { before, after: |_| {} });
}
