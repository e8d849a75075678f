//! Memory of the server that is freed early.

use pgrx::pg_sys;
use std::sync::Once;

/// # Safety
/// `parent` is a live context.
pub(in crate::pg) unsafe fn new_memory(parent: pg_sys::MemoryContext) -> pg_sys::MemoryContext {
    let (least, first, most) = (
        pg_sys::ALLOCSET_DEFAULT_MINSIZE,
        pg_sys::ALLOCSET_DEFAULT_INITSIZE,
        pg_sys::ALLOCSET_DEFAULT_MAXSIZE,
    );
    // SAFETY: the caller's promise; the name is static.
    unsafe {
        pg_sys::AllocSetContextCreateInternal(
            parent,
            c"pg_scheduler".as_ptr(),
            least as _,
            first as _,
            most as _,
        )
    }
}

/// Frees what `work` allocates in the server's memory. Its result must not point there.
pub(in crate::pg) fn in_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: after an error the scratch context goes with its parent.
    unsafe {
        let scratch = new_memory(pg_sys::CurrentMemoryContext);
        let previous = pg_sys::MemoryContextSwitchTo(scratch);
        let result = work();
        pg_sys::MemoryContextSwitchTo(previous);
        pg_sys::MemoryContextDelete(scratch);
        result
    }
}

/// glibc gives freed memory back to the kernel from 128 kB on, so each batch would fault its pages in again.
/// Once it has seen a larger block freed, it keeps twice that much.
pub(in crate::pg) fn keep_freed_memory() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| _ = std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(2 << 20));
}
