//! Transactions, subtransactions and their callbacks.

use super::catch::{Failure, catch};
use super::hot;
use super::text::Text;
use super::{shield, timer};
use pgrx::pg_sys;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_void};

unsafe extern "C-unwind" {
    fn Async_Notify(channel: *const c_char, payload: *const c_char);
}

pub fn notify(channel: &CStr, payload: &Text) {
    let payload = payload.c_string();
    // SAFETY: both are C strings, which the server copies; the boundary turns an error into a panic.
    unsafe { pg_sys::ffi::pg_guard_ffi_boundary(|| Async_Notify(channel.as_ptr(), payload)) };
}

pub fn require_writable() {
    #[cold]
    #[inline(never)]
    fn refuse() {
        // SAFETY: raises the server's usual error.
        unsafe { pg_sys::PreventCommandIfReadOnly(c"this pg_scheduler function".as_ptr()) };
    }
    if is_read_only() {
        refuse();
    }
}

pub fn is_read_only() -> bool {
    // SAFETY: only reads the transaction's state.
    unsafe { pg_sys::XactReadOnly }
}

/// Within `work`, tables are locked as by any reader.
pub fn read_only<T>(work: impl FnOnce() -> T) -> T {
    /// A rollback would leave the flag set for `AND CHAIN` to copy.
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: only sets the transaction's state back.
            unsafe { pg_sys::XactReadOnly = self.0 };
        }
    }
    // SAFETY: as `SET TRANSACTION READ ONLY` does.
    let _restore = Restore(unsafe { std::ptr::replace(&raw mut pg_sys::XactReadOnly, true) });
    work()
}

pub fn is_serializable() -> bool {
    // SAFETY: only reads the transaction's state.
    unsafe { pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as i32 }
}

/// Without marking it as one that writes.
pub(in crate::pg) fn command() -> pg_sys::CommandId {
    // SAFETY: only reads the transaction's state, which raises no error.
    unsafe { hot::bare::GetCurrentCommandId(false) }
}

pub fn has_id() -> bool {
    // SAFETY: only reads the transaction's state.
    unsafe { hot::GetTopTransactionIdIfAny() != pg_sys::TransactionId::INVALID }
}

/// Whether the innermost subtransaction has an id, of which the server caches only 64 for each backend.
pub fn has_written() -> bool {
    // SAFETY: only reads the transaction's state.
    unsafe { pg_sys::GetCurrentTransactionIdIfAny() != pg_sys::TransactionId::INVALID }
}

/// False where one more write could make the commit fail.
pub fn takes_extra_writes() -> bool {
    !is_read_only() && !is_serializable()
}

/// `synchronous_commit`, as a number that grows with the guarantee.
pub fn durability() -> i32 {
    // SAFETY: only reads a setting.
    unsafe { pg_sys::synchronous_commit }
}

pub fn is_standby() -> bool {
    // SAFETY: only reads shared state.
    unsafe { pg_sys::RecoveryInProgress() }
}

/// Starts a worker's own transaction, whatever defaults the role or the database has.
pub(in crate::pg) fn begin() {
    // SAFETY: no transaction is open, and its mode is set before its first snapshot.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        let timeout = std::ptr::replace(&raw mut pg_sys::TransactionTimeout, 0);
        pg_sys::StartTransactionCommand();
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        std::ptr::write(&raw mut pg_sys::TransactionTimeout, timeout);
        pg_sys::XactReadOnly = false;
        pg_sys::XactIsoLevel = pg_sys::XACT_READ_COMMITTED as i32;
    }
}

/// The snapshot keeps every row version that `work` reads from being vacuumed under it.
pub fn with_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: a transaction is open; after an error its rollback pops the snapshot.
    unsafe {
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Puts a worker back outside any transaction after an error, as the server's main loop does.
pub(in crate::pg) fn recover() {
    // SAFETY: valid in any transaction state.
    unsafe {
        pg_sys::InterruptHoldoffCount += 1;
        timer::stop_all();
        pg_sys::AbortOutOfAnyTransaction();
        pg_sys::PortalErrorCleanup();
        pg_sys::jit_reset_after_error();
        pg_sys::QueryCancelPending = 0;
        pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        pg_sys::InterruptHoldoffCount -= 1;
    }
}

/// Runs `work` in a transaction of its own. For background workers only.
pub fn run<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch(|| {
        begin();
        let result = with_snapshot(work);
        // SAFETY: ends the transaction begun above.
        unsafe {
            pg_sys::CommitTransactionCommand();
            pg_sys::MemoryContextSwitchTo(pg_sys::TopMemoryContext);
        }
        result
    })
    .inspect_err(|_| recover())
}

/// Runs `work` in a subtransaction that either kind of error rolls back. A cancel still ends the statement.
pub fn attempt<T>(
    work: impl FnOnce() -> super::error::Result<T>,
) -> Result<super::error::Result<T>, Failure> {
    // SAFETY: the same steps as a PL/pgSQL exception block.
    let outcome = unsafe {
        let (memory, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        // The server asserts that no rollback returns to a block that is committing, and does not say
        // whether this one is. So ours returns to a second subtransaction, which is always released.
        let is_padded = pg_sys::IsTransactionBlock() && !pg_sys::IsSubTransaction();
        if is_padded {
            pg_sys::BeginInternalSubTransaction(std::ptr::null());
        }
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::MemoryContextSwitchTo(memory);
        note_work();
        let outcome = catch(work);
        match outcome {
            Ok(Ok(_)) => pg_sys::ReleaseCurrentSubTransaction(),
            _ => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        }
        if is_padded {
            pg_sys::ReleaseCurrentSubTransaction();
        }
        pg_sys::MemoryContextSwitchTo(memory);
        pg_sys::CurrentResourceOwner = owner;
        outcome
    };
    if let Err(failure) = &outcome
        && failure.is_cancel()
    {
        pgrx::ereport!(
            ERROR,
            pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED,
            failure.message().to_utf8().into_owned()
        );
    }
    outcome
}

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Commit,
    Rollback,
    RollbackToSavepoint,
    Prepare,
}

thread_local!(static LISTENERS: RefCell<Vec<fn(Ending)>> = const { RefCell::new(Vec::new()) });

thread_local!(static BEFORE_COMMIT: Cell<fn()> = const { Cell::new(|| {}) });

thread_local!(static ERA: Cell<u64> = const { Cell::new(0) });

/// Changes whenever this backend may have lost locks, or changed a table under them.
pub(in crate::pg) fn era() -> u64 {
    ERA.get()
}

pub(in crate::pg) fn end_era() {
    ERA.set(ERA.get() + 1);
}

thread_local!(static ENDINGS: Cell<u64> = const { Cell::new(0) });

/// A part of a transaction that has written, within which none of its writes is undone.
#[derive(Clone, Copy, PartialEq)]
pub struct Stint(pg_sys::TransactionId, u64);

pub fn stint() -> Option<Stint> {
    // SAFETY: only reads the transaction's state.
    let id = unsafe { hot::GetTopTransactionIdIfAny() };
    (id != pg_sys::TransactionId::INVALID).then(|| Stint(id, ENDINGS.get()))
}

/// An error after commit would stop the whole server, so a panic here is dropped: hints may be lost.
fn tell(ending: Ending) {
    end_era();
    ENDINGS.set(ENDINGS.get() + 1);
    LISTENERS.with_borrow(|listeners| {
        listeners.iter().for_each(|listener| _ = std::panic::catch_unwind(|| listener(ending)));
    });
    if ending != Ending::RollbackToSavepoint {
        CHANGES_CACHES.set(false);
        let _ = std::panic::catch_unwind(shield::lower);
    }
}

thread_local! {
    static CHANGES_CACHES: Cell<bool> = const { Cell::new(false) };
    static AFTER_CACHES: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// The server sends a commit's invalidations after its callbacks, and before it releases the locks.
unsafe extern "C-unwind" fn release_event(
    phase: pg_sys::ResourceReleasePhase::Type,
    _: bool,
    is_top_level: bool,
    _: *mut c_void,
) {
    if is_top_level
        && phase == pg_sys::ResourceReleasePhase::RESOURCE_RELEASE_LOCKS
        && let Ok(Some(work)) = AFTER_CACHES.try_with(Cell::take)
    {
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    }
}

/// This transaction changes something that others have cached.
pub(in crate::pg) fn note_cache_change() {
    thread_local!(static IS_REGISTERED: Cell<bool> = const { Cell::new(false) });
    if !IS_REGISTERED.get() {
        // SAFETY: the callback never raises.
        unsafe { pg_sys::RegisterResourceReleaseCallback(Some(release_event), std::ptr::null_mut()) };
        IS_REGISTERED.set(true);
    }
    CHANGES_CACHES.set(true);
}

/// For one listener of a commit. If that invalidates caches of ours, `work` runs once it has, under the same rules.
pub fn after_caches(work: impl FnOnce() + 'static) {
    if CHANGES_CACHES.get() {
        AFTER_CACHES.set(Some(Box::new(work)));
    }
}

fn before_ending(is_commit: bool) {
    if is_commit {
        BEFORE_COMMIT.get()();
    }
    // SAFETY: only reads the transaction's state. A commit without an id waits for no standby.
    if !is_commit || unsafe { hot::GetTopTransactionIdIfAny() } != pg_sys::InvalidTransactionId {
        shield::raise();
    }
}

unsafe extern "C-unwind" fn transaction_event(event: pg_sys::XactEvent::Type, _: *mut c_void) {
    match event {
        pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT | pg_sys::XactEvent::XACT_EVENT_PRE_PREPARE => {
            let is_commit = event == pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT;
            // SAFETY: an error is still allowed at this point, and the guard turns a panic into one.
            unsafe { pgrx::pgrx_extern_c_guard(|| before_ending(is_commit)) }
        }
        pg_sys::XactEvent::XACT_EVENT_COMMIT => tell(Ending::Commit),
        pg_sys::XactEvent::XACT_EVENT_ABORT => tell(Ending::Rollback),
        pg_sys::XactEvent::XACT_EVENT_PREPARE => tell(Ending::Prepare),
        _ => {}
    }
}

thread_local! {
    /// Subtransactions' ids, which ascend within a transaction.
    static LAST_BEGUN: Cell<u32> = const { Cell::new(0) };
    static LAST_BEGUN_AT_WORK: Cell<u32> = const { Cell::new(0) };
}

/// Listeners hear of a rollback to a savepoint only if this was called after that savepoint.
pub(in crate::pg) fn note_work() {
    LAST_BEGUN_AT_WORK.set(LAST_BEGUN.get());
}

unsafe extern "C-unwind" fn subtransaction_event(
    event: pg_sys::SubXactEvent::Type,
    id: u32,
    _: u32,
    _: *mut c_void,
) {
    match event {
        pg_sys::SubXactEvent::SUBXACT_EVENT_START_SUB => LAST_BEGUN.set(id),
        pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB if LAST_BEGUN_AT_WORK.get() < id => end_era(),
        pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB => tell(Ending::RollbackToSavepoint),
        _ => {}
    }
}

/// `listener` runs after the deferred triggers of a commit, but not of a `PREPARE TRANSACTION`.
pub fn before_commit(listener: fn()) {
    BEFORE_COMMIT.set(listener);
}

/// `listener` runs once other sessions can see the outcome. It may touch only shared memory.
pub fn on_ending(listener: fn(Ending)) {
    if LISTENERS.with_borrow(Vec::is_empty) {
        // SAFETY: the callbacks never raise once the outcome is decided.
        unsafe {
            pg_sys::RegisterXactCallback(Some(transaction_event), std::ptr::null_mut());
            pg_sys::RegisterSubXactCallback(Some(subtransaction_event), std::ptr::null_mut());
        }
    }
    LISTENERS.with_borrow_mut(|listeners| listeners.push(listener));
}
