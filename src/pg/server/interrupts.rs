//! Cancels and shutdowns.

/// Lets a cancel or a shutdown take effect. Index scans call it for every row.
pub fn check_interrupts() {
    pgrx::check_for_interrupts!();
}
