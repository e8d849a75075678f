//! Writes to our tables through the heap and index access methods, without planner or executor.
//!
//! WAL, TOAST, every index and logical decoding behave as for SQL. Triggers and constraints other
//! than unique indexes do not run. Callers check access themselves.

use super::function::{Cells, Record};
use super::layout::{self, Open};
use super::{Index, Oid};
use pgrx::pg_sys::{self, ItemPointerData, TM_Result, TransactionId};
use std::ffi::CStr;
use std::marker::PhantomData;

pub struct Table<R> {
    pub(super) name: &'static CStr,
    row: PhantomData<fn() -> R>,
}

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
    /// `begin_rewrite` has deleted it, and its successor is yet to be inserted.
    pub awaits_successor: bool,
}

impl From<ItemPointerData> for Version {
    fn from(place: ItemPointerData) -> Self {
        Self { place, seen_by: None, is_inline: false, awaits_successor: false }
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

impl Standing {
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
    fn standing(&self, place: ItemPointerData) -> Standing {
        let (mut snapshot, mut buffer) = (dirty_snapshot(), 0);
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        // SAFETY: the relation is open. The statement's snapshot keeps the place from being reused.
        unsafe {
            #[cfg(feature = "pg14")]
            let found = pg_sys::heap_fetch(self.relation, &mut snapshot, &mut tuple, &mut buffer);
            #[cfg(not(feature = "pg14"))]
            let found = pg_sys::heap_fetch(self.relation, &mut snapshot, &mut tuple, &mut buffer, false);
            if !found {
                return Standing::Gone;
            }
            pg_sys::ReleaseBuffer(buffer);
        }
        Standing::noted(&snapshot)
    }

    fn lock(&self, place: ItemPointerData, mode: pg_sys::LockTupleMode::Type, wait: Wait) -> TM_Result::Type {
        let policy = match wait {
            Wait::Block => pg_sys::LockWaitPolicy::LockWaitBlock,
            Wait::Skip => pg_sys::LockWaitPolicy::LockWaitSkip,
        };
        let mut tuple = pg_sys::HeapTupleData { t_self: place, ..Default::default() };
        let (mut buffer, mut failure) = (0, pg_sys::TM_FailureData::default());
        // SAFETY: the relation is open and the version exists; the pin that comes back is released.
        unsafe {
            let command = pg_sys::GetCurrentCommandId(true);
            let result = pg_sys::heap_lock_tuple(
                self.relation,
                &mut tuple,
                command,
                mode,
                policy,
                false,
                &mut buffer,
                &mut failure,
            );
            pg_sys::ReleaseBuffer(buffer);
            result
        }
    }

    /// Runs `write`, which takes whether it may wait, on a version that is still the newest.
    fn change(&self, version: Version, wait: Wait, mut write: impl FnMut(bool) -> TM_Result::Type) -> Change {
        let Version { place, seen_by, .. } = version;
        // The server raises an error for a version that the command cannot see, so any other is checked first.
        // SAFETY: only reads the transaction's state.
        if seen_by != Some(unsafe { pg_sys::GetCurrentCommandId(false) }) {
            // SAFETY: makes our own earlier writes visible to this one.
            unsafe { pg_sys::CommandCounterIncrement() };
            match self.standing(place) {
                Standing::Gone => return Change::Stale,
                Standing::Arriving(_) => return Change::Busy,
                _ => {}
            }
        }
        let mut result = write(wait == Wait::Block);
        if result == TM_Result::TM_BeingModified && self.standing(place) == Standing::Stable {
            // The lock in the way may be our own, which only the waiting path can tell.
            result = self.lock(place, pg_sys::LockTupleMode::LockTupleExclusive, Wait::Skip);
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

    pub(super) fn form(&self, cells: &mut Cells) -> pg_sys::HeapTuple {
        // SAFETY: the cells were written by the record that the table's layout was checked against.
        unsafe {
            pg_sys::heap_form_tuple(
                self.layout.first_columns(cells.used),
                cells.values.as_mut_ptr(),
                cells.nulls.as_mut_ptr(),
            )
        }
    }
}

impl<R: Record> Table<R> {
    pub const fn new(name: &'static CStr) -> Self {
        Self { name, row: PhantomData }
    }

    pub const fn index(&'static self, name: &'static CStr) -> Index<R> {
        Index { table: self, name }
    }

    pub(super) fn open_to_read(&self) -> Open {
        layout::open(self.name, R::COLUMNS, pg_sys::AccessShareLock)
    }

    pub(super) fn open_to_write(&self) -> Open {
        super::check_interrupts();
        super::transaction::require_writable();
        layout::open(self.name, R::COLUMNS, pg_sys::RowExclusiveLock)
    }

    /// Takes the lock for writing early, which spares the reads before the write a lock of their own.
    pub fn expect_write(&self) {
        self.open_to_write();
    }

    /// Changes when the extension is dropped and created again.
    pub fn oid(&self) -> Oid {
        self.open_to_read().layout.oid
    }

    /// Changes once `announce_change` has been called, here or in a transaction that committed.
    /// What was read from the table under the same version may be used again.
    pub fn version(&self) -> u64 {
        // SAFETY: what the server itself does before each catalog lookup by name.
        unsafe { pg_sys::AcceptInvalidationMessages() };
        layout::current(self.name, R::COLUMNS).serial
    }

    /// Uses the server's cache invalidation, which also follows rollbacks and prepared transactions.
    pub fn announce_change(&self) {
        // SAFETY: the relation is open.
        unsafe {
            pg_sys::CacheInvalidateRelcache(self.open_to_write().relation);
            pg_sys::GetCurrentCommandId(true);
            pg_sys::CommandCounterIncrement();
        }
    }

    pub fn standing(&self, stored: &Stored<R>) -> Standing {
        self.open_to_read().standing(stored.version.place)
    }

    pub fn insert(&self, row: R) -> Stored<R> {
        Stored { version: self.insert_one(&row).into(), row: Box::new(row) }
    }

    pub(super) fn insert_one(&self, row: &R) -> ItemPointerData {
        let (table, mut cells) = (self.open_to_write(), Cells::of(row));
        let tuple = table.form(&mut cells);
        // SAFETY: the relation is open for writing and the tuple is ours.
        let place = unsafe {
            pg_sys::heap_insert(
                table.relation,
                tuple,
                pg_sys::GetCurrentCommandId(true),
                0,
                std::ptr::null_mut(),
            );
            let place = (*tuple).t_self;
            pg_sys::heap_freetuple(tuple);
            place
        };
        table.index(std::slice::from_ref(&cells), &[place], false);
        place
    }

    /// Writes the row back. When that is `Done`, `stored` refers to the new version.
    pub fn update(&self, stored: &mut Stored<R>, wait: Wait) -> Change {
        let (table, mut cells) = (self.open_to_write(), Cells::of(&*stored.row));
        let (tuple, mut place) = (table.form(&mut cells), stored.version.place);
        let (mut failure, mut mode) = (pg_sys::TM_FailureData::default(), 0);
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        let mut indexes_to_update = 0;
        // SAFETY: the relation is open for writing, `change` vouches for the place, and the tuple is ours.
        unsafe {
            let change = table.change(stored.version, wait, |may_wait| {
                pg_sys::heap_update(
                    table.relation,
                    &mut place,
                    tuple,
                    pg_sys::GetCurrentCommandId(true),
                    std::ptr::null_mut(),
                    may_wait,
                    &mut failure,
                    &mut mode,
                    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
                    &mut indexes_to_update,
                )
            });
            if change.done() {
                stored.version = (*tuple).t_self.into();
                if u32::from((*(*tuple).t_data).t_infomask2) & pg_sys::HEAP_ONLY_TUPLE == 0 {
                    table.index(std::slice::from_ref(&cells), &[stored.version.place], true);
                }
            }
            pg_sys::heap_freetuple(tuple);
            change
        }
    }

    pub fn delete(&self, stored: &Stored<R>, wait: Wait) -> Change {
        let (table, mut place, mut failure) =
            (self.open_to_write(), stored.version.place, pg_sys::TM_FailureData::default());
        // SAFETY: the relation is open for writing, and `change` vouches for the place.
        table.change(stored.version, wait, |may_wait| unsafe {
            let command = pg_sys::GetCurrentCommandId(true);
            pg_sys::heap_delete(
                table.relation,
                &mut place,
                command,
                std::ptr::null_mut(),
                may_wait,
                &mut failure,
                false,
            )
        })
    }

    /// Holds the row until the transaction ends, as `FOR UPDATE` does.
    pub fn lock(&self, stored: &Stored<R>, wait: Wait) -> Change {
        let table = self.open_to_write();
        table.change(stored.version, wait, |_| {
            table.lock(stored.version.place, pg_sys::LockTupleMode::LockTupleExclusive, wait)
        })
    }
}
