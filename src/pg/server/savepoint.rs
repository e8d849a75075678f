//! Following subtransactions, for what a transaction keeps in its own memory.

use super::hot;
use pgrx::pg_sys::{self, SubXactEvent};
use std::ffi::c_void;

/// 1 in a transaction, and one more in each subtransaction.
pub fn depth() -> i32 {
    // SAFETY: only reads the transaction's state.
    unsafe { hot::GetCurrentTransactionNestLevel() }
}

/// `listener` hears whether a subtransaction is kept, while `depth` is still that one's.
/// It may touch only memory.
pub fn on_ending(listener: fn(bool)) {
    unsafe extern "C-unwind" fn event(event: SubXactEvent::Type, _: u32, _: u32, listener: *mut c_void) {
        let is_kept = event == SubXactEvent::SUBXACT_EVENT_COMMIT_SUB;
        if is_kept || event == SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            // SAFETY: the argument is the function pointer passed below.
            let listener = unsafe { std::mem::transmute::<*mut c_void, fn(bool)>(listener) };
            let _ = std::panic::catch_unwind(|| listener(is_kept));
        }
    }
    // SAFETY: the callback never raises.
    unsafe { pg_sys::RegisterSubXactCallback(Some(event), listener as *mut c_void) };
}
