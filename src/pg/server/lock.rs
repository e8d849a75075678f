//! Heavyweight locks of our own. They show in `pg_locks` as advisory locks, under `objsubid` values
//! that `pg_advisory_lock` cannot take.

use super::hot;
use pgrx::pg_sys::{self, LOCKTAG};
use std::cell::Cell;

thread_local!(static REFUSES_TO_WAIT: Cell<bool> = const { Cell::new(false) });

/// Where `work` would wait for another transaction to end, it fails as `NOWAIT` does.
pub fn without_waiting<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            REFUSES_TO_WAIT.set(self.0);
        }
    }
    let _restore = Restore(REFUSES_TO_WAIT.replace(true));
    work()
}

pub fn may_wait() -> bool {
    !REFUSES_TO_WAIT.get()
}

#[cold]
pub(in crate::pg) fn refuse_to_wait() -> ! {
    crate::error!(Locked, "another transaction is in the way").throw()
}

#[derive(Clone, Copy)]
pub enum Subject {
    /// Shared by those who add jobs to the queue, exclusive for dropping it.
    Queue(u64),
    /// Stands in for every `Queue` once a transaction has used many.
    AllQueues,
    Restore,
    /// Shared by those who give a schedule the calendar, exclusive for changing it.
    Calendar(u64),
}

#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Mode {
    /// Conflicts with `Observe` and `Exclusive`.
    Use = pg_sys::RowExclusiveLock,
    /// Conflicts with `Use` and `Exclusive`.
    Observe = pg_sys::ShareLock,
    Exclusive = pg_sys::ExclusiveLock,
}

const FIRST_KIND: u16 = 0x5c00;

fn tag(kind: u16, key: u64) -> LOCKTAG {
    LOCKTAG {
        locktag_field1: super::process::database().to_u32(),
        locktag_field2: (key >> 32) as u32,
        locktag_field3: key as u32,
        locktag_field4: FIRST_KIND + kind,
        locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
        locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
    }
}

impl Subject {
    fn acquire(self, mode: Mode, for_session: bool, wait: bool) -> bool {
        let tag = match self {
            Self::Queue(name_hash) => tag(1, name_hash),
            Self::AllQueues => tag(2, 0),
            Self::Restore => tag(3, 0),
            Self::Calendar(name_hash) => tag(4, name_hash),
        };
        // SAFETY: the tag is complete, and the server releases the lock.
        let result = unsafe { hot::LockAcquire(&tag, mode as _, for_session, !wait) };
        result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }

    /// Held until the transaction ends.
    pub fn lock(self, mode: Mode) {
        if !self.acquire(mode, false, may_wait()) {
            refuse_to_wait();
        }
    }

    pub fn try_lock(self, mode: Mode) -> bool {
        self.acquire(mode, false, false)
    }

    pub fn lock_for_session(self, mode: Mode) {
        self.acquire(mode, true, true);
    }
}

/// A lock held for a few steps inside one call, never until commit.
#[must_use]
pub struct Gate(LOCKTAG, Mode);

pub(in crate::pg) fn gate(key: u64, mode: Mode) -> Gate {
    let tag = tag(0, key);
    // SAFETY: the tag is complete; `drop` or a rollback releases the lock.
    unsafe { hot::LockAcquire(&tag, mode as _, false, false) };
    Gate(tag, mode)
}

impl Drop for Gate {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: acquired in `gate`.
            unsafe { pg_sys::LockRelease(&self.0, self.1 as _, false) };
        }
    }
}

/// Sleeps until a transaction has ended.
pub fn wait_for(transaction: pg_sys::TransactionId) {
    if !may_wait() {
        refuse_to_wait();
    }
    let (relation, row) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: with XLTW_None the relation and the row are not read.
    unsafe { pg_sys::XactLockTableWait(transaction, relation, row, pg_sys::XLTW_Oper::XLTW_None) };
}

/// Whether this transaction holds a lock under which a table can get an index, a trigger or a constraint.
#[cold]
pub(in crate::pg) fn is_altering(table: pg_sys::Oid) -> bool {
    let tag = LOCKTAG {
        locktag_field1: super::process::database().to_u32(),
        locktag_field2: table.to_u32(),
        locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
        locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
        ..Default::default()
    };
    // SAFETY: only reads the backend's own locks.
    [pg_sys::ShareLock, pg_sys::ShareRowExclusiveLock, pg_sys::AccessExclusiveLock].into_iter().any(
        |mode| unsafe {
            pg_sys::LockHeldByMe(
                &tag,
                mode as _,
                #[cfg(any(feature = "pg17", feature = "pg18"))]
                false,
            )
        },
    )
}
