//! The server's timers, which only its main loop would arm and disarm.

use super::time::{MILLISECOND, Time};
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};
use std::cell::Cell;
use std::ffi::c_int;

unsafe extern "C-unwind" {
    fn enable_timeout_after(timeout: c_int, milliseconds: c_int);
    fn enable_timeout_at(timeout: c_int, time: i64);
    fn disable_timeout(timeout: c_int, keep_indicator: bool);
    fn disable_all_timeouts(keep_indicators: bool);
    fn get_timeout_active(timeout: c_int) -> bool;
    fn get_timeout_finish_time(timeout: c_int) -> i64;
}

/// Its place in the server's `TimeoutId`.
const STATEMENT_TIMEOUT: c_int = 3;

thread_local!(static PAUSED: Cell<Option<Time>> = const { Cell::new(None) });

/// When a statement that starts now runs into `statement_timeout`.
pub(super) fn statement_limit() -> Option<Time> {
    // SAFETY: only reads a setting.
    let setting = i64::from(unsafe { pg_sys::StatementTimeout });
    (setting > 0).then(|| Time::now() + setting * MILLISECOND)
}

/// Has whatever runs at `time` cancelled, in place of any earlier order.
pub(super) fn cancel_at(time: Option<Time>) {
    let left = time.map(|time| ((time - Time::now()) / MILLISECOND + 1).clamp(1, c_int::MAX.into()) as c_int);
    // SAFETY: the timer was registered when the worker connected.
    unsafe {
        pg_guard_ffi_boundary(|| match left {
            Some(left) => enable_timeout_after(STATEMENT_TIMEOUT, left),
            None => disable_timeout(STATEMENT_TIMEOUT, false),
        });
    }
}

pub(super) fn pause() {
    // SAFETY: as in `cancel_at`. If it has just fired, the indicator still gives the cancel its reason.
    unsafe {
        pg_guard_ffi_boundary(|| {
            if get_timeout_active(STATEMENT_TIMEOUT) {
                disable_timeout(STATEMENT_TIMEOUT, true);
                PAUSED.set(Some(Time(get_timeout_finish_time(STATEMENT_TIMEOUT))));
            }
        });
    }
}

pub(super) fn resume() {
    if let Some(time) = PAUSED.take() {
        // SAFETY: as in `cancel_at`. A time that has passed fires at once.
        unsafe { pg_guard_ffi_boundary(|| enable_timeout_at(STATEMENT_TIMEOUT, time.0)) };
    }
}

pub(super) fn stop_all() {
    PAUSED.set(None);
    // SAFETY: valid at any time.
    unsafe { pg_guard_ffi_boundary(|| disable_all_timeouts(false)) };
}

/// Cancels a worker's transaction, as `statement_timeout` does, unless it is dropped in time.
#[must_use]
pub struct Alarm(());

impl Alarm {
    pub fn after(micros: i64) -> Self {
        cancel_at(Some(Time::now() + micros));
        Self(())
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // After an error, the worker's recovery does this.
        if !std::thread::panicking() {
            cancel_at(None);
            // SAFETY: a cancel that has not been served yet must not reach the commit.
            unsafe { pg_sys::QueryCancelPending = 0 };
        }
    }
}
