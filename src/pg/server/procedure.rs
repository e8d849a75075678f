//! A procedure that commits, so that it can sleep without a snapshot or any lock.

use super::function::MayCommit;
use super::memory::in_scratch_memory;
use super::transaction::with_snapshot;
use pgrx::pg_sys;

pub struct Procedure(());

impl Procedure {
    /// Returns `None` where the procedure may not commit.
    pub fn enter(may_commit: MayCommit) -> Option<Self> {
        may_commit.0.then(|| {
            // SAFETY: the call is not atomic; `drop` or a rollback disconnects.
            unsafe { pg_sys::SPI_connect_ext(pg_sys::SPI_OPT_NONATOMIC as i32) };
            Self(())
        })
    }

    /// Commits, which is what lets go of the caller's snapshot.
    pub fn commit(&self) {
        // SAFETY: connected in a non-atomic context. The server starts the next transaction itself.
        unsafe { pg_sys::SPI_commit() };
    }

    /// Values in the result must be copies: what `work` allocates in the server's memory is freed.
    pub fn look<T>(&self, work: impl FnOnce() -> T) -> T {
        with_snapshot(|| in_scratch_memory(work))
    }
}

impl Drop for Procedure {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: connected in `enter`.
            unsafe { pg_sys::SPI_finish() };
        }
    }
}
