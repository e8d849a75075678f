//! Keeps our own cancels and terminations from a worker while it commits.
//!
//! Either would end the wait for a synchronous standby, and show a commit that no standby has.

use super::interrupts::check_interrupts;
use super::{process, timer};
use std::cell::Cell;

thread_local! {
    static LISTENER: Cell<Option<fn(bool)>> = const { Cell::new(None) };
    static IS_UP: Cell<bool> = const { Cell::new(false) };
}

/// From `listener(true)` to `listener(false)`, nobody may signal this worker. It may touch only shared memory.
pub fn install(listener: fn(bool)) {
    LISTENER.set(Some(listener));
}

/// What was sent before this takes effect here, while the transaction can still roll back.
pub(super) fn raise() {
    let Some(listener) = LISTENER.get() else { return };
    if !IS_UP.replace(true) {
        timer::pause();
        listener(true);
        process::receive_signals();
        check_interrupts();
    }
}

pub(super) fn lower() {
    if let Some(listener) = LISTENER.get().filter(|_| IS_UP.take()) {
        listener(false);
        timer::resume();
    }
}
