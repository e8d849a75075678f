//! What a backend remembers about one of our tables, until the server says that it changed.

use super::indexing::IndexLayout;
use super::{Error, Result, catalog};
use crate::error;
use pgrx::pg_sys::{self, Datum, Oid, Relation};
use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;

pub(super) fn outdated() -> Error {
    error!(
        WrongState,
        "the pg_scheduler library is version {} and this database's schema is not",
        catalog::VERSION
    )
    .hint("Run ALTER EXTENSION pg_scheduler UPDATE, or restart the server if the library was replaced.")
}

/// # Safety
/// `description` outlives the slice.
pub(super) unsafe fn columns<'a>(description: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: the caller's promise. From version 18 the full attributes follow the compact ones.
    unsafe {
        let count = (*description).natts as usize;
        #[cfg(not(feature = "pg18"))]
        let first = (*description).attrs.as_ptr();
        #[cfg(feature = "pg18")]
        let first = (*description).compact_attrs.as_ptr().add(count).cast();
        std::slice::from_raw_parts(first, count)
    }
}

/// # Safety
/// `list` is null or a live list that outlives the slice.
pub(super) unsafe fn cells<'a>(list: *mut pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe {
        list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize))
    }
}

/// A relation that this transaction has already locked, so that opening it again needs no lookup.
#[derive(Default)]
pub(super) struct Held(Cell<Option<(u64, u32, Relation)>>);

impl Held {
    /// The server may free a cached relation when it is invalidated, which makes its layout stale.
    fn reopen(&self, layout: &Layout, lock: u32) -> Option<Relation> {
        let (era, held_lock, relation) = self.0.get()?;
        (era == super::transaction::era() && held_lock >= lock && !layout.stale.get()).then(|| {
            // SAFETY: the relation is still cached, as said above, and still locked.
            unsafe { pg_sys::RelationIncrementReferenceCount(relation) };
            relation
        })
    }

    fn remember(&self, relation: Relation, lock: u32) -> Relation {
        self.0.set(Some((super::transaction::era(), lock, relation)));
        relation
    }
}

pub(super) struct Layout {
    name: &'static CStr,
    pub oid: Oid,
    /// Differs from that of every layout before it.
    pub serial: u64,
    stale: Cell<bool>,
    held: Held,
    pub indexes: Vec<IndexLayout>,
    /// Holds everything else that the layout points to.
    memory: pg_sys::MemoryContext,
    pub executor: *mut pg_sys::EState,
    pub slot: *mut pg_sys::TupleTableSlot,
    /// By number of columns, made when first needed.
    narrowed: Vec<OnceCell<pg_sys::TupleDesc>>,
}

impl Drop for Layout {
    fn drop(&mut self) {
        // SAFETY: the context is this layout's alone.
        unsafe { pg_sys::MemoryContextDelete(self.memory) };
    }
}

thread_local! {
    // Never dropped: the server's memory is gone by the time the process exits.
    static LAYOUTS: std::mem::ManuallyDrop<RefCell<Vec<Rc<Layout>>>> = const { std::mem::ManuallyDrop::new(RefCell::new(Vec::new())) };
    static LOCKED_IN: Cell<Option<u64>> = const { Cell::new(None) };
    static BUILT: Cell<u64> = const { Cell::new(0) };
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

unsafe extern "C-unwind" fn invalidate(_: Datum, relation: Oid) {
    INVALIDATIONS.set(INVALIDATIONS.get().wrapping_add(1));
    LAYOUTS.with(|layouts| {
        for layout in layouts.borrow().iter() {
            let is_part = relation == layout.oid || layout.indexes.iter().any(|index| index.oid == relation);
            if is_part || relation == Oid::INVALID {
                layout.stale.set(true);
            }
        }
    });
}

pub(super) fn init() {
    // SAFETY: the callback only sets flags.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(invalidate), Datum::null()) };
}

impl Layout {
    pub fn index(&self, name: &CStr) -> &IndexLayout {
        let index = self.indexes.iter().find(|index| index.name == name.to_bytes());
        index.unwrap_or_else(|| outdated().throw())
    }

    /// Describes the first `count` columns. A tuple may end early, as it does after `ADD COLUMN`:
    /// the columns that it lacks read as NULL.
    pub fn first_columns(&self, count: usize) -> pg_sys::TupleDesc {
        // SAFETY: indexing has shown that the table has this many columns. The copy lives in our memory.
        *self.narrowed[count].get_or_init(|| unsafe {
            let previous = pg_sys::MemoryContextSwitchTo(self.memory);
            let narrowed = pg_sys::CreateTemplateTupleDesc(count as i32);
            pg_sys::MemoryContextSwitchTo(previous);
            for column in 1..=count as i16 {
                pg_sys::TupleDescCopyEntry(narrowed, column, (*self.slot).tts_tupleDescriptor, column);
            }
            narrowed
        })
    }

    /// The caller closes it. Its lock stays until the transaction ends.
    pub fn open_index(&self, index: &IndexLayout, lock: u32) -> Relation {
        // SAFETY: the table is open and locked, so its index exists.
        let open = || index.held.remember(unsafe { pg_sys::index_open(index.oid, lock as _) }, lock);
        index.held.reopen(self, lock).unwrap_or_else(open)
    }

    /// # Safety
    /// `relation` is open.
    unsafe fn build(name: &'static CStr, relation: Relation, expected: &[(&str, Oid)]) -> Result<Self> {
        // SAFETY: the caller's promise. All is allocated in a context that joins the cache only on success.
        unsafe {
            if expected.is_empty() {
                return Ok(Self::bare(name, (*relation).rd_id));
            }
            let found = columns((*relation).rd_att)
                .iter()
                .map(|column| (pg_sys::name_data_to_str(&column.attname), column.atttypid));
            if !found.eq(expected.iter().copied())
                || (*relation).rd_tableam != pg_sys::GetHeapamTableAmRoutine()
            {
                return Err(outdated());
            }
            let memory = super::transaction::new_memory(pg_sys::CurrentMemoryContext);
            let previous = pg_sys::MemoryContextSwitchTo(memory);
            let executor = pg_sys::CreateExecutorState();
            let description = pg_sys::CreateTupleDescCopy((*relation).rd_att);
            let slot = pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsVirtual);
            (*pg_sys::MakePerTupleExprContext(executor)).ecxt_scantuple = slot;
            let narrowed = vec![OnceCell::new(); expected.len() + 1];
            let describe = |cell: &pg_sys::ListCell| IndexLayout::describe(cell.oid_value, executor);
            let indexes = cells(pg_sys::RelationGetIndexList(relation)).iter().map(describe).collect();
            pg_sys::MemoryContextSwitchTo(previous);
            pg_sys::MemoryContextSetParent(memory, pg_sys::TopMemoryContext);
            Ok(Self {
                name,
                oid: (*relation).rd_id,
                serial: BUILT.replace(BUILT.get() + 1),
                stale: Cell::new(false),
                held: Held::default(),
                indexes,
                memory,
                executor,
                slot,
                narrowed,
            })
        }
    }

    /// A sequence has no columns or indexes of interest.
    fn bare(name: &'static CStr, oid: Oid) -> Self {
        // SAFETY: the top context always exists.
        let memory = unsafe { super::transaction::new_memory(pg_sys::TopMemoryContext) };
        let (executor, slot, narrowed) = (std::ptr::null_mut(), std::ptr::null_mut(), Vec::new());
        Self {
            name,
            oid,
            serial: BUILT.replace(BUILT.get() + 1),
            stale: Cell::new(false),
            held: Held::default(),
            indexes: Vec::new(),
            memory,
            executor,
            slot,
            narrowed,
        }
    }
}

/// An open table or sequence. Its lock stays until the transaction ends.
pub(super) struct Open {
    pub relation: Relation,
    pub layout: Rc<Layout>,
}

impl Drop for Open {
    fn drop(&mut self) {
        // After an error, the rollback closes it.
        if !std::thread::panicking() {
            // SAFETY: opened by `open`, closed once.
            unsafe { pg_sys::RelationClose(self.relation) };
        }
    }
}

/// What is known of a relation that need not be opened. A lock on any of ours keeps the extension in place.
pub(super) fn current(name: &'static CStr, expected: &[(&str, Oid)]) -> Rc<Layout> {
    let known = cached(name).filter(|_| LOCKED_IN.get() == Some(super::transaction::era()));
    known.unwrap_or_else(|| locked(name, expected, pg_sys::AccessShareLock))
}

/// The lock stays until the transaction ends.
fn locked(name: &'static CStr, expected: &[(&str, Oid)], lock: u32) -> Rc<Layout> {
    loop {
        if let Some(layout) = cached(name) {
            // SAFETY: taking the lock delivers invalidations, so a layout still fresh after it is current.
            unsafe { pg_sys::LockRelationOid(layout.oid, lock as _) };
            if !layout.stale.get() {
                LOCKED_IN.set(Some(super::transaction::era()));
                return layout;
            }
        }
        super::check_interrupts();
        refresh(name, expected, lock).unwrap_or_else(|error| error.throw());
    }
}

pub(super) fn open(name: &'static CStr, expected: &[(&str, Oid)], lock: u32) -> Open {
    if let Some(layout) = cached(name)
        && let Some(relation) = layout.held.reopen(&layout, lock)
    {
        return Open { relation, layout };
    }
    let layout = locked(name, expected, lock);
    // SAFETY: the relation is locked.
    let relation = unsafe { pg_sys::relation_open(layout.oid, pg_sys::NoLock as _) };
    Open { relation: layout.held.remember(relation, lock), layout }
}

/// Each relation is named in one static, so the address of its name identifies it.
fn cached(name: &'static CStr) -> Option<Rc<Layout>> {
    let is_it = |layout: &&Rc<Layout>| std::ptr::eq(layout.name, name) && !layout.stale.get();
    LAYOUTS.with(|layouts| layouts.borrow().iter().find(is_it).cloned())
}

fn refresh(name: &'static CStr, expected: &[(&str, Oid)], lock: u32) -> Result<()> {
    let before = INVALIDATIONS.get();
    let oid = catalog::own_relation(name)?;
    // SAFETY: a relation that was dropped meanwhile comes back null, and the caller looks again.
    let layout = unsafe {
        let relation = pg_sys::try_relation_open(oid, lock as _);
        if relation.is_null() {
            return Ok(());
        }
        let layout = Layout::build(name, relation, expected);
        pg_sys::RelationClose(relation);
        layout?
    };
    layout.stale.set(INVALIDATIONS.get() != before);
    let replaced = LAYOUTS.with(|layouts| {
        let mut layouts = layouts.borrow_mut();
        let replaced =
            layouts.iter().position(|layout| layout.name == name).map(|place| layouts.remove(place));
        layouts.push(Rc::new(layout));
        replaced
    });
    drop(replaced);
    Ok(())
}
