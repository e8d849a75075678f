//! Locks and opens our tables, and keeps their layouts until the server says that they changed.

use super::index::{IndexLayout, Keys};
use super::layout::Layout;
use super::shape::Shape;
use crate::pg::server::hot;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::lock::is_altering;
use crate::pg::server::{catalog, transaction};
use pgrx::pg_sys::{self, Datum, Oid, Relation};
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::Rc;

/// More than we have tables and sequences.
const MOST_RELATIONS: usize = 40;

/// Filled from the front. Each relation has one static shape, so the address identifies it.
type Layouts = [Option<(*const Shape, Rc<Layout>)>; MOST_RELATIONS];

thread_local! {
    // Never dropped: the server's memory is gone by the time the process exits.
    static LAYOUTS: ManuallyDrop<RefCell<Layouts>> = const { ManuallyDrop::new(RefCell::new([const { None }; MOST_RELATIONS])) };
    static LOCKED_IN: Cell<Option<u64>> = const { Cell::new(None) };
    /// Counts layouts built and invalidations received.
    static EVENTS: Cell<u64> = const { Cell::new(0) };
}

fn count_event() -> u64 {
    EVENTS.set(EVENTS.get() + 1);
    EVENTS.get()
}

unsafe extern "C-unwind" fn invalidate(_: Datum, relation: Oid) {
    let event = count_event();
    LAYOUTS.with(|layouts| {
        for (_, layout) in layouts.borrow().iter().flatten() {
            let is_part = relation == layout.oid || layout.indexes.iter().any(|index| index.oid == relation);
            if is_part || relation == Oid::INVALID {
                layout.is_stale.set(true);
                layout.serial.set(event);
            }
        }
    });
}

pub(super) fn init() {
    // SAFETY: the callback only sets flags.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(invalidate), Datum::null()) };
}

/// An open table. Its lock stays until the transaction ends.
pub(super) struct Open {
    pub relation: Relation,
    pub layout: Rc<Layout>,
    lock: u32,
}

impl Drop for Open {
    fn drop(&mut self) {
        // After an error, the rollback closes it.
        if !std::thread::panicking() {
            // SAFETY: opened by `new`, closed once.
            unsafe { hot::RelationClose(self.relation) };
        }
    }
}

impl Open {
    /// Takes the lock for writing even to read, because a write may follow: asking for it with an
    /// index already locked would deadlock with `REINDEX`.
    pub fn new(shape: &'static Shape) -> Self {
        let lock =
            if transaction::is_read_only() { pg_sys::AccessShareLock } else { pg_sys::RowExclusiveLock };
        let layout = locked(shape, lock);
        // SAFETY: the table is locked.
        Self { relation: unsafe { layout.held.open(layout.oid, layout.is_stale.get()) }, layout, lock }
    }

    pub fn pages(&self) -> u32 {
        pages_of(self.relation)
    }

    /// Seldom asks the kernel. The server notes the size that it last saw, and forgets it when the file is cut.
    pub fn has_page(&self, page: u32) -> bool {
        // SAFETY: the relation is open, and its lock has delivered the news of any truncation.
        let file = unsafe { (*self.relation).rd_smgr.as_ref() };
        let last_seen = file.map(|file| file.smgr_cached_nblocks[pg_sys::ForkNumber::MAIN_FORKNUM as usize]);
        last_seen.is_some_and(|pages| page < pages && pages != pg_sys::InvalidBlockNumber)
            || page < self.pages()
    }

    /// Until the transaction ends.
    pub fn lock_index(&self, index: &IndexLayout) {
        if !index.held.covers(self.lock) {
            // SAFETY: the server releases the lock.
            unsafe { hot::LockRelationOid(index.oid, self.lock as _) };
            index.held.note_lock(self.lock);
        }
    }

    /// Also locks it. The caller closes it.
    pub fn open_index(&self, index: &IndexLayout) -> Relation {
        self.lock_index(index);
        // SAFETY: the table has been locked since it was known to have this index, which is now locked too.
        unsafe { index.held.open(index.oid, self.layout.is_stale.get()) }
    }

    pub fn keys<'a>(&self, index: &'a IndexLayout) -> &'a Keys {
        index.keys.get_or_init(|| {
            let relation = self.open_index(index);
            // SAFETY: the index is open until it is closed here.
            unsafe {
                let keys = self.layout.describe_keys(index, relation);
                hot::RelationClose(relation);
                keys
            }
        })
    }
}

pub(super) fn pages_of(relation: Relation) -> u32 {
    // SAFETY: every caller has the relation open.
    unsafe { pg_sys::RelationGetNumberOfBlocksInFork(relation, pg_sys::ForkNumber::MAIN_FORKNUM) }
}

/// Takes the lock that opening it for writing would.
pub(super) fn lock_to_write(shape: &'static Shape) {
    locked(shape, pg_sys::RowExclusiveLock);
}

/// What is known of a relation that need not be opened. A lock on any of ours keeps the extension in place.
pub(super) fn current(shape: &'static Shape) -> Rc<Layout> {
    let is_protected = LOCKED_IN.get() == Some(transaction::era());
    let known = cached(shape).filter(|layout| is_protected && !layout.is_stale.get());
    known.unwrap_or_else(|| locked(shape, pg_sys::AccessShareLock))
}

/// A layout stays right for as long as the lock that it was checked under is held, whatever
/// invalidations arrive: others can change a locked table only in steps that wait for its holders.
fn locked(shape: &'static Shape, lock: u32) -> Rc<Layout> {
    let known = cached(shape);
    // An event trigger can call us on either side of this transaction's own change.
    let is_kept =
        |layout: &Rc<Layout>| layout.held.covers(lock) && !(layout.is_stale.get() && is_altering(layout.oid));
    if let Some(layout) = known.clone().filter(is_kept) {
        return layout;
    }
    let is_current = |layout: &Rc<Layout>| {
        if !layout.is_stale.get() {
            // SAFETY: taking the lock delivers invalidations, so a layout still fresh after it is current.
            unsafe { hot::LockRelationOid(layout.oid, lock as _) };
        }
        !layout.is_stale.get()
    };
    let layout = known.filter(is_current).unwrap_or_else(|| rebuild(shape, lock));
    layout.held.note_lock(lock);
    LOCKED_IN.set(Some(transaction::era()));
    layout
}

fn cached(shape: &'static Shape) -> Option<Rc<Layout>> {
    LAYOUTS.with(|layouts| {
        Some(layouts.borrow().iter().flatten().find(|(other, _)| std::ptr::eq(*other, shape))?.1.clone())
    })
}

#[cold]
#[inline(never)]
fn rebuild(shape: &'static Shape, lock: u32) -> Rc<Layout> {
    let (layout, before) = loop {
        check_interrupts();
        let oid = catalog::own_relation(shape.name).unwrap_or_else(|error| error.throw());
        // SAFETY: a relation that was dropped meanwhile comes back null, and is looked for again.
        unsafe {
            let relation = pg_sys::try_relation_open(oid, lock as _);
            if !relation.is_null() {
                let (before, layout) = (EVENTS.get(), Layout::build(shape, relation));
                hot::RelationClose(relation);
                break (Rc::new(layout.unwrap_or_else(|error| error.throw())), before);
            }
        }
    };
    layout.is_stale.set(EVENTS.get() != before);
    layout.serial.set(count_event());
    // Dropped only after the list is free again, because freeing memory calls into the server.
    let _replaced = LAYOUTS.with(|layouts| {
        let mut layouts = layouts.borrow_mut();
        let place = layouts
            .iter_mut()
            .find(|place| place.as_ref().is_none_or(|(other, _)| std::ptr::eq(*other, shape)));
        place.expect("there is a place for each relation").replace((shape, layout.clone()))
    });
    layout
}
