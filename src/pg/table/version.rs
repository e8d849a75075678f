//! Row versions: which one was read, how it stands now, and whether it can be changed.

use super::open::Open;
use crate::pg::server::hot;
use crate::pg::server::record::{Cells, Record};
use crate::pg::server::value::aligned_copy;
use crate::pg::server::{lock, transaction};
use pgrx::pg_sys::{self, ItemPointerData, TM_Result, TransactionId};

/// A row, and which version of it was read. Changing the fields changes nothing until `update`.
#[derive(Clone)]
pub struct Stored<R> {
    pub(super) version: Version,
    pub row: Box<R>,
}

#[derive(Clone, Copy)]
pub(super) struct Version {
    pub place: ItemPointerData,
    /// The command whose snapshot showed it, if one did.
    pub seen_by: Option<pg_sys::CommandId>,
    /// It is known to have no value in the TOAST table.
    pub is_inline: bool,
    /// When it was read, as `is_plain` says.
    pub is_plain: bool,
    /// By `delete_followers`, or by `begin_rewrite`, whose successor is yet to be inserted.
    pub is_deleted: bool,
}

impl From<ItemPointerData> for Version {
    fn from(place: ItemPointerData) -> Self {
        Self { place, seen_by: None, is_inline: false, is_plain: false, is_deleted: false }
    }
}

/// Whether the version is known to be committed and held by nobody, and has no value in the TOAST table.
/// # Safety
/// The header is live.
pub(super) unsafe fn is_plain(header: pg_sys::HeapTupleHeader) -> bool {
    const WANTED: u32 = pg_sys::HEAP_XMIN_COMMITTED | pg_sys::HEAP_XMAX_INVALID;
    // SAFETY: the caller's promise.
    u32::from(unsafe { (*header).t_infomask }) & (WANTED | pg_sys::HEAP_HASEXTERNAL | pg_sys::HEAP_MOVED)
        == WANTED
}

/// Where this transaction wrote a row, so that it can find it again without an index.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub(super) place: ItemPointerData,
    era: u64,
}

impl Bookmark {
    /// False once the transaction has ended, rolled anything back, or perhaps rewritten the table.
    pub fn is_valid(self) -> bool {
        self.era == transaction::era()
    }
}

impl<R> Stored<R> {
    /// Whether `delete_followers` may be able to take it.
    pub fn is_plain(&self) -> bool {
        self.version.is_plain
    }

    pub fn is_deleted(&self) -> bool {
        self.version.is_deleted
    }

    /// This transaction must have just written the row.
    pub fn bookmark(&self) -> Bookmark {
        Bookmark { place: self.version.place, era: transaction::era() }
    }
}

impl<R> std::ops::Deref for Stored<R> {
    type Target = R;
    fn deref(&self) -> &R {
        &self.row
    }
}

impl<R> std::ops::DerefMut for Stored<R> {
    fn deref_mut(&mut self) -> &mut R {
        &mut self.row
    }
}

/// What to do about a row that another transaction holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Block,
    Skip,
}

#[must_use]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Done,
    /// The version that was read is no longer the row's newest: read it again.
    Stale,
    /// An open transaction has updated or deleted it.
    Busy,
    /// An open transaction has locked it and may end without changing it.
    Locked,
}

impl Change {
    pub fn done(self) -> bool {
        self == Self::Done
    }
}

/// A row version as seen past all snapshots.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Stable,
    /// Another open transaction wrote this version.
    Arriving(TransactionId),
    /// Another open transaction is updating or deleting it.
    Leaving(TransactionId),
    Gone,
}

pub(super) fn dirty_snapshot() -> pg_sys::SnapshotData {
    pg_sys::SnapshotData { snapshot_type: pg_sys::SnapshotType::SNAPSHOT_DIRTY, ..Default::default() }
}

/// Whether the version is the newest, and no other open transaction has written or changed it.
/// # Safety
/// The tuple is on the buffer's page, which is locked. The call is within `hot::guarded`.
#[inline]
pub(super) unsafe fn is_stable(tuple: pg_sys::HeapTuple, buffer: pg_sys::Buffer) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        is_plain((*tuple).t_data) || {
            let mut snapshot = dirty_snapshot();
            hot::bare::HeapTupleSatisfiesVisibility(tuple, &mut snapshot, buffer)
                && Standing::noted(&snapshot) == Standing::Stable
        }
    }
}

impl Standing {
    /// Sleeps until the transaction that is writing the version has ended.
    pub fn wait_for_writer(self) {
        if let Self::Arriving(writer) | Self::Leaving(writer) = self {
            lock::wait_for(writer);
        }
    }

    /// Reads what a dirty snapshot noted about the last version that it found visible.
    pub(super) fn noted(snapshot: &pg_sys::SnapshotData) -> Self {
        match (snapshot.xmin, snapshot.xmax) {
            (TransactionId::INVALID, TransactionId::INVALID) => Self::Stable,
            (TransactionId::INVALID, writer) => Self::Leaving(writer),
            (writer, _) => Self::Arriving(writer),
        }
    }
}

impl Open {
    /// # Safety
    /// The tuple's page is pinned, and the table's columns were checked against `R`.
    pub(super) unsafe fn read<R: Record>(
        &self,
        mut tuple: pg_sys::HeapTupleData,
        seen_by: Option<pg_sys::CommandId>,
    ) -> Stored<R> {
        // SAFETY: the caller's promise. The tuple is copied, and the row's values keep the copy alive.
        unsafe {
            let copy = aligned_copy(&[std::slice::from_raw_parts(tuple.t_data.cast(), tuple.t_len as usize)]);
            tuple.t_data = copy.as_ptr().cast_mut().cast();
            let (layout, mut cells) = (&self.layout, Cells::new());
            layout.format.deform(&mut tuple, &mut cells);
            layout.gather(&mut cells);
            let is_inline = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_HASEXTERNAL == 0;
            let mut row = Box::new_uninit();
            R::read(&mut row, &mut cells, &Some(copy));
            Stored {
                version: Version {
                    seen_by,
                    is_inline,
                    is_plain: is_plain(tuple.t_data),
                    ..tuple.t_self.into()
                },
                row: row.assume_init(),
            }
        }
    }

    /// Shows `look` the version, with its page pinned, unless it is gone.
    pub(super) fn fetch<T>(
        &self,
        place: ItemPointerData,
        look: impl FnOnce(pg_sys::HeapTupleData, pg_sys::Buffer, Standing) -> T,
    ) -> Option<T> {
        let (mut snapshot, mut buffer) = (dirty_snapshot(), 0);
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        // SAFETY: the relation is open. A snapshot, or the transaction that wrote it, keeps the place in use.
        unsafe {
            #[cfg(feature = "pg14")]
            let found = pg_sys::heap_fetch(self.relation, &mut snapshot, &mut tuple, &mut buffer);
            #[cfg(not(feature = "pg14"))]
            let found = pg_sys::heap_fetch(self.relation, &mut snapshot, &mut tuple, &mut buffer, false);
            found.then(|| {
                let seen = look(tuple, buffer, Standing::noted(&snapshot));
                hot::ReleaseBuffer(buffer);
                seen
            })
        }
    }

    pub(super) fn standing(&self, place: ItemPointerData) -> Standing {
        self.fetch(place, |_, _, standing| standing).unwrap_or(Standing::Gone)
    }

    /// Whether no transaction, this one included, has locked or changed the version.
    pub(super) fn is_untouched(&self, place: ItemPointerData) -> bool {
        // SAFETY: `fetch` pins the page, which is locked for the check.
        let check = |mut tuple, buffer, _| unsafe {
            hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
            let result =
                pg_sys::HeapTupleSatisfiesUpdate(&mut tuple, hot::GetCurrentCommandId(false), buffer);
            hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            result
        };
        self.fetch(place, check) == Some(TM_Result::TM_Ok)
    }

    pub(super) fn lock(&self, place: ItemPointerData, wait: Wait) -> TM_Result::Type {
        let policy = match wait {
            Wait::Block => pg_sys::LockWaitPolicy::LockWaitBlock,
            Wait::Skip => pg_sys::LockWaitPolicy::LockWaitSkip,
        };
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        let (mut buffer, mut failure) = (0, pg_sys::TM_FailureData::default());
        // SAFETY: the relation is open and the version exists; the pin that comes back is released.
        unsafe {
            let command = hot::GetCurrentCommandId(true);
            let result = pg_sys::heap_lock_tuple(
                self.relation,
                &mut tuple,
                command,
                pg_sys::LockTupleMode::LockTupleExclusive,
                policy,
                false,
                &mut buffer,
                &mut failure,
            );
            hot::ReleaseBuffer(buffer);
            result
        }
    }

    /// Runs `write`, which takes whether it may wait, on a version that is still the newest.
    pub(super) fn change(
        &self,
        version: Version,
        wait: Wait,
        mut write: impl FnMut(bool) -> TM_Result::Type,
    ) -> Change {
        let Version { place, seen_by, .. } = version;
        // The server raises an error for a version that the command cannot see, so any other is checked first.
        if seen_by != Some(transaction::command()) {
            // SAFETY: makes our own earlier writes visible to this one.
            unsafe { hot::CommandCounterIncrement() };
            match self.standing(place) {
                Standing::Gone => return Change::Stale,
                Standing::Arriving(_) => return Change::Busy,
                _ => {}
            }
        }
        if wait == Wait::Block
            && !lock::may_wait()
            && self.lock(place, Wait::Skip) == TM_Result::TM_WouldBlock
        {
            lock::refuse_to_wait();
        }
        let mut result = write(wait == Wait::Block);
        if result == TM_Result::TM_BeingModified && self.standing(place) == Standing::Stable {
            // The lock in the way may be our own, which only the waiting path can tell.
            result = self.lock(place, Wait::Skip);
            if result == TM_Result::TM_Ok {
                result = write(true);
            }
        }
        match result {
            TM_Result::TM_Ok => Change::Done,
            TM_Result::TM_WouldBlock | TM_Result::TM_BeingModified => match self.standing(place) {
                Standing::Stable => Change::Locked,
                Standing::Gone => Change::Stale,
                _ => Change::Busy,
            },
            _ => Change::Stale,
        }
    }
}
