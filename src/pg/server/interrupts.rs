//! Cancels and shutdowns.

use super::hot;
use pgrx::pg_sys;

/// Lets a cancel or a shutdown take effect. Index scans call it for every row.
#[inline]
pub fn check_interrupts() {
    // SAFETY: what the server's own macro does. A signal handler sets the flag.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            std::hint::cold_path();
            hot::ProcessInterrupts();
        }
    }
}
