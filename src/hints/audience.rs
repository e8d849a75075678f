//! The databases in which a session has run `LISTEN scheduler` since the server started. In any other, a new job
//! for consumers need not wake the ticker. Databases are folded into bits, so a collision only costs that saving.

use super::databases::Database;
use super::duties::Duty;
use crate::pg::shared::SharedArray;
use crate::pg::{Oid, Time, process};
use std::ffi::CStr;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub const CHANNEL: &CStr = c"scheduler";
const WORD_COUNT: usize = 1024;

pub(super) static WORDS: SharedArray<AtomicU64> = SharedArray::new(c"pg_scheduler audience", WORD_COUNT);

/// Its word, and its bit in that.
fn place_of(database: Oid) -> (usize, u64) {
    let number = database.to_u32() as usize;
    (number / 64 % WORD_COUNT, 1 << (number % 64))
}

/// Ask after a commit: whoever listens later has no claim to hear of it.
pub(super) fn may_exist() -> bool {
    let (word, bit) = place_of(process::database());
    WORDS.all()[word].load(SeqCst) & bit != 0
}

/// Call before the `LISTEN` takes effect.
pub fn join() {
    let (word, bit) = place_of(process::database());
    if WORDS.all()[word].fetch_or(bit, SeqCst) & bit == 0 {
        // A copy of a template may have no entry yet.
        Database::current();
        // The ticker has yet to learn when the delayed jobs fall due.
        Database::all()
            .filter(|database| place_of(database.oid()) == (word, bit) && database.has_extension.load(SeqCst))
            .for_each(|database| database.ask_for_sweep(Duty::Announce, Time::now()));
    }
}
