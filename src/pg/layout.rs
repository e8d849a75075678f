//! What a backend remembers about one of our tables, until the server says that it changed.

use super::{Error, Result, catalog};
use crate::error;
use pgrx::pg_sys::{self, Datum, Oid, Relation};
use std::cell::{Cell, RefCell};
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

pub(super) struct IndexLayout {
    pub oid: Oid,
    name: Vec<u8>,
    pub info: *mut pg_sys::IndexInfo,
    pub predicate: *mut pg_sys::ExprState,
}

pub(super) struct Layout {
    name: &'static CStr,
    pub oid: Oid,
    stale: Cell<bool>,
    pub indexes: Vec<IndexLayout>,
    /// Holds everything else that the layout points to.
    memory: pg_sys::MemoryContext,
    pub executor: *mut pg_sys::EState,
    pub slot: *mut pg_sys::TupleTableSlot,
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
    static INVALIDATIONS: Cell<u64> = const { Cell::new(0) };
}

unsafe extern "C-unwind" fn invalidate(_: Datum, relation: Oid) {
    INVALIDATIONS.set(INVALIDATIONS.get().wrapping_add(1));
    LAYOUTS.with(|layouts| {
        for layout in
            layouts.borrow().iter().filter(|layout| relation == Oid::INVALID || relation == layout.oid)
        {
            layout.stale.set(true);
        }
    });
}

pub(super) fn init() {
    // SAFETY: the callback only sets flags.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(invalidate), Datum::null()) };
}

impl Layout {
    pub fn index(&self, name: &CStr) -> Oid {
        let index = self.indexes.iter().find(|index| index.name == name.to_bytes());
        index.map_or_else(|| outdated().throw(), |index| index.oid)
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
            let describe = |cell: &pg_sys::ListCell| {
                let index = pg_sys::index_open(cell.oid_value, pg_sys::AccessShareLock as _);
                let info = pg_sys::BuildIndexInfo(index);
                let name = CStr::from_ptr((*(*index).rd_rel).relname.data.as_ptr()).to_bytes().to_vec();
                pg_sys::index_close(index, pg_sys::AccessShareLock as _);
                IndexLayout {
                    oid: cell.oid_value,
                    name,
                    info,
                    predicate: pg_sys::ExecPrepareQual((*info).ii_Predicate, executor),
                }
            };
            let indexes = cells(pg_sys::RelationGetIndexList(relation)).iter().map(describe).collect();
            pg_sys::MemoryContextSwitchTo(previous);
            pg_sys::MemoryContextSetParent(memory, pg_sys::TopMemoryContext);
            Ok(Self {
                name,
                oid: (*relation).rd_id,
                stale: Cell::new(false),
                indexes,
                memory,
                executor,
                slot,
            })
        }
    }

    /// A sequence has no columns or indexes of interest.
    fn bare(name: &'static CStr, oid: Oid) -> Self {
        // SAFETY: the top context always exists.
        let memory = unsafe { super::transaction::new_memory(pg_sys::TopMemoryContext) };
        let (executor, slot) = (std::ptr::null_mut(), std::ptr::null_mut());
        Self { name, oid, stale: Cell::new(false), indexes: Vec::new(), memory, executor, slot }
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

pub(super) fn open(name: &'static CStr, expected: &[(&str, Oid)], lock: u32) -> Open {
    loop {
        let cached =
            LAYOUTS.with(|layouts| layouts.borrow().iter().find(|layout| layout.name == name).cloned());
        if let Some(layout) = cached.filter(|layout| !layout.stale.get()) {
            // SAFETY: taking the lock delivers invalidations, so a layout still fresh after it is current.
            unsafe {
                pg_sys::LockRelationOid(layout.oid, lock as _);
                if !layout.stale.get() {
                    return Open { relation: pg_sys::relation_open(layout.oid, pg_sys::NoLock as _), layout };
                }
            }
        }
        super::check_interrupts();
        refresh(name, expected, lock).unwrap_or_else(|error| error.throw());
    }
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
