//! Writes one row at a time through the heap's own functions. Callers check access themselves.

use super::indexing::Origin;
use super::open::{self, Open};
use super::shape::Shape;
use super::version::{Bookmark, Change, Standing, Stored, Wait};
use crate::pg::server::hot::{self, bare};
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::record::{Cells, Record};
use crate::pg::server::{settings, transaction};
use pgrx::pg_sys::{self, CmdType, ItemPointerData, Oid, TM_Result};
use std::ffi::CStr;
use std::marker::PhantomData;

pub struct Table<R> {
    pub shape: Shape,
    row: PhantomData<fn() -> R>,
}

impl Open {
    fn cells_of(&self, row: &impl Record) -> Cells {
        let mut cells = Cells::of(row);
        self.layout.spread(&mut cells);
        cells
    }

    pub(super) fn form(&self, cells: &Cells) -> pg_sys::HeapTuple {
        // SAFETY: the cells were written by the record that the table's layout was checked against.
        unsafe { self.layout.format.form(cells) }
    }

    /// The table must be open for writing.
    pub(super) fn insert(&self, cells: &Cells, origin: Origin) -> ItemPointerData {
        let tuple = self.form(cells);
        // SAFETY: the relation is open and the tuple is ours.
        let place = unsafe {
            hot::guarded(|| {
                bare::heap_insert(
                    self.relation,
                    tuple,
                    bare::GetCurrentCommandId(true),
                    0,
                    std::ptr::null_mut(),
                );
                let place = (*tuple).t_self;
                bare::heap_freetuple(tuple);
                place
            })
        };
        self.index(std::slice::from_ref(cells), &[place], origin);
        place
    }

    /// Also says which indexes need the new one.
    /// # Safety
    /// The table is open for writing, the version at `place` is visible, and the tuple is the table's.
    unsafe fn replace(
        &self,
        mut place: ItemPointerData,
        tuple: pg_sys::HeapTuple,
        may_wait: bool,
    ) -> (TM_Result::Type, Option<Origin>) {
        let (mut failure, mut mode) = (pg_sys::TM_FailureData::default(), 0);
        #[cfg(not(any(feature = "pg14", feature = "pg15")))]
        let mut indexes = 0;
        // SAFETY: the caller's promise.
        unsafe {
            let result = pg_sys::heap_update(
                self.relation,
                &mut place,
                tuple,
                hot::GetCurrentCommandId(true),
                std::ptr::null_mut(),
                may_wait,
                &mut failure,
                &mut mode,
                #[cfg(not(any(feature = "pg14", feature = "pg15")))]
                &mut indexes,
            );
            #[cfg(not(any(feature = "pg14", feature = "pg15")))]
            if indexes == pg_sys::TU_UpdateIndexes::TU_Summarizing {
                return (result, Some(Origin::HotUpdate));
            }
            let is_hot = u32::from((*(*tuple).t_data).t_infomask2) & pg_sys::HEAP_ONLY_TUPLE != 0;
            (result, (!is_hot).then_some(Origin::Update))
        }
    }
}

impl<R: Record> Table<R> {
    pub const fn new(name: &'static CStr) -> Self {
        Self { shape: Shape { name, columns: R::COLUMNS }, row: PhantomData }
    }

    pub(super) fn open_to_write(&'static self) -> Open {
        check_interrupts();
        transaction::require_writable();
        Open::new(&self.shape)
    }

    /// Raises the error of a read-only transaction early, and keeps the extension in place.
    pub fn expect_write(&'static self) {
        transaction::require_writable();
        open::lock_to_write(&self.shape);
    }

    /// Changes when the extension is dropped and created again.
    pub fn oid(&'static self) -> Oid {
        open::current(&self.shape).oid
    }

    /// Changes once `announce_change` has been called, here or in a transaction that committed.
    /// What was read from the table under the same version may be used again.
    pub fn version(&'static self) -> u64 {
        // SAFETY: what the server itself does before each catalog lookup by name.
        unsafe { hot::AcceptInvalidationMessages() };
        open::current(&self.shape).serial.get()
    }

    /// Uses the server's cache invalidation, which also follows rollbacks and prepared transactions.
    #[cold]
    pub fn announce_change(&'static self) {
        transaction::note_cache_change();
        // SAFETY: the relation is open.
        unsafe {
            pg_sys::CacheInvalidateRelcache(self.open_to_write().relation);
            hot::GetCurrentCommandId(true);
            hot::CommandCounterIncrement();
        }
    }

    pub fn standing(&'static self, stored: &Stored<R>) -> Standing {
        Open::new(&self.shape).standing(stored.version.place)
    }

    /// Whether this transaction wrote the version.
    pub fn is_own(&'static self, stored: &Stored<R>) -> bool {
        // SAFETY: `fetch` pins the page, and a stored tuple's `xmin` never changes.
        let is_own = |tuple: pg_sys::HeapTupleData, _, _| unsafe {
            pg_sys::TransactionIdIsCurrentTransactionId((*tuple.t_data).t_choice.t_heap.t_xmin)
        };
        Open::new(&self.shape).fetch(stored.version.place, is_own) == Some(true)
    }

    /// Whether the version is the newest and no other transaction holds it. It seldom takes the lock itself.
    pub fn is_free(&'static self, stored: &Stored<R>) -> bool {
        Open::new(&self.shape).is_untouched(stored.version.place) || self.lock(stored, Wait::Skip).done()
    }

    /// The row, if that is still its newest version. The bookmark must be from this table.
    pub fn reread(&'static self, bookmark: Bookmark) -> Option<Stored<R>> {
        let table = bookmark.is_valid().then(|| Open::new(&self.shape))?;
        // SAFETY: `fetch` pins the page, and the table was checked against `R` when it was opened.
        table.fetch(bookmark.place, |tuple, _, _| unsafe { table.read(tuple, None) })
    }

    /// Waits for every transaction that uses the table, and keeps others out until this one ends.
    pub fn shut_out_writers(&'static self) {
        // SAFETY: the server releases the lock.
        unsafe { hot::LockRelationOid(self.oid(), pg_sys::ShareRowExclusiveLock as _) };
    }

    pub fn insert(&'static self, row: R) -> Stored<R> {
        Stored { version: self.insert_one(&row).into(), row: Box::new(row) }
    }

    pub(super) fn insert_one(&'static self, row: &R) -> ItemPointerData {
        let table = self.open_to_write();
        table.insert(&table.cells_of(row), Origin::Insert)
    }

    /// Writes the row back. When that is `Done`, `stored` refers to the new version.
    pub fn update(&'static self, stored: &mut Stored<R>, wait: Wait) -> Change {
        let table = self.open_to_write();
        // SAFETY: the relation is open. This is the server's error for a change that a publication could not describe.
        unsafe { hot::guarded(|| bare::CheckCmdReplicaIdentity(table.relation, CmdType::CMD_UPDATE)) };
        let (cells, place, mut origin) = (table.cells_of(&*stored.row), stored.version.place, None);
        let tuple = table.form(&cells);
        // SAFETY: the relation is open for writing, `change` vouches for the place, and the tuple is ours.
        unsafe {
            let change = table.change(stored.version, wait, |may_wait| {
                // A server with assertions forbids an update to give up, so there the row is made ours first.
                let locks_first = !may_wait && settings::has_assertions();
                let mut result = if locks_first { table.lock(place, Wait::Skip) } else { TM_Result::TM_Ok };
                if result == TM_Result::TM_Ok {
                    (result, origin) = table.replace(place, tuple, may_wait || locks_first);
                }
                result
            });
            if change.done() {
                stored.version = (*tuple).t_self.into();
                if let Some(origin) = origin {
                    table.index(std::slice::from_ref(&cells), &[stored.version.place], origin);
                }
            }
            hot::guarded(|| bare::heap_freetuple(tuple));
            change
        }
    }

    pub fn delete(&'static self, stored: &Stored<R>, wait: Wait) -> Change {
        if stored.is_deleted() {
            return Change::Done;
        }
        let (table, mut place, mut failure) =
            (self.open_to_write(), stored.version.place, pg_sys::TM_FailureData::default());
        // SAFETY: the relation is open for writing, and `change` vouches for the place.
        table.change(stored.version, wait, |may_wait| unsafe {
            hot::guarded(|| {
                bare::CheckCmdReplicaIdentity(table.relation, CmdType::CMD_DELETE);
                let (command, crosscheck) = (bare::GetCurrentCommandId(true), std::ptr::null_mut());
                bare::heap_delete(
                    table.relation,
                    &mut place,
                    command,
                    crosscheck,
                    may_wait,
                    &mut failure,
                    false,
                )
            })
        })
    }

    /// Holds the row until the transaction ends, as `FOR UPDATE` does.
    pub fn lock(&'static self, stored: &Stored<R>, wait: Wait) -> Change {
        let table = self.open_to_write();
        table.change(stored.version, wait, |_| table.lock(stored.version.place, wait))
    }
}
