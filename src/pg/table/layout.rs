//! What a backend works out once about one of our tables.

use super::index::{Held, IndexLayout, Keys, Sieve};
use super::shape::Shape;
use super::tuple::Format;
use crate::error;
use crate::pg::server::error::Result;
use crate::pg::server::memory::{in_scratch_memory, new_memory};
use crate::pg::server::nodes::{cells, columns};
use crate::pg::server::record::Cells;
use pgrx::pg_sys::{self, Oid, Relation};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::ffi::CStr;

pub(super) struct Layout {
    pub oid: Oid,
    /// Differs from every value before it, and changes with each invalidation.
    pub serial: Cell<u64>,
    pub is_stale: Cell<bool>,
    pub held: Held,
    pub indexes: Vec<IndexLayout>,
    /// For each index, so that the many which do not apply to a row cost no visit.
    pub sieves: Vec<Sieve>,
    /// By the last batch and by the one before.
    pub emptied_pages: [Cell<BTreeSet<u32>>; 2],
    /// The places of dropped columns, in ascending order.
    dropped: Vec<usize>,
    pub format: Format,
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

impl Layout {
    /// # Safety
    /// `relation` is open.
    pub unsafe fn build(shape: &'static Shape, relation: Relation) -> Result<Self> {
        let is_table = !shape.columns.is_empty();
        // SAFETY: the caller's promise. All is allocated in a context that joins the cache only on success.
        unsafe {
            if is_table && let Some(obstacle) = shape.obstacle(relation) {
                let name = shape.name.to_string_lossy();
                return Err(error!(
                    WrongState,
                    "pg_scheduler cannot use table scheduler.{name} with {obstacle}"
                )
                .hint("Undo that change to the table."));
            }
            let memory = new_memory(pg_sys::CurrentMemoryContext);
            let previous = pg_sys::MemoryContextSwitchTo(memory);
            let executor = pg_sys::CreateExecutorState();
            let description = pg_sys::CreateTupleDescCopyConstr((*relation).rd_att);
            let slot = pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsVirtual);
            (*pg_sys::MakePerTupleExprContext(executor)).ecxt_scantuple = slot;
            let describe = |cell: &pg_sys::ListCell| IndexLayout::describe(cell.oid_value);
            let indexes: Vec<_> = in_scratch_memory(|| {
                cells(pg_sys::RelationGetIndexList(relation)).iter().map(describe).collect()
            });
            pg_sys::MemoryContextSwitchTo(previous);
            pg_sys::MemoryContextSetParent(memory, pg_sys::TopMemoryContext);
            let columns = columns(description);
            Ok(Self {
                oid: (*relation).rd_id,
                serial: Cell::new(0),
                is_stale: Cell::new(false),
                held: Held::default(),
                sieves: indexes.iter().map(IndexLayout::sieve).collect(),
                indexes,
                emptied_pages: Default::default(),
                dropped: (0..columns.len()).filter(|place| columns[*place].attisdropped).collect(),
                format: Format::of(description),
                memory,
                executor,
                slot,
            })
        }
    }

    pub fn index(&self, name: &CStr) -> &IndexLayout {
        let index = self.indexes.iter().find(|index| index.is_searchable && index.name == name.to_bytes());
        index.unwrap_or_else(|| self.refuse_index(name))
    }

    /// # Safety
    /// `relation` is that index of ours, open.
    pub unsafe fn describe_keys(&self, index: &IndexLayout, relation: Relation) -> Keys {
        // SAFETY: the caller's promise. The result lives in our memory, as the executor state does.
        unsafe {
            let previous = pg_sys::MemoryContextSwitchTo(self.memory);
            let keys = index.describe_keys(relation, self.executor);
            pg_sys::MemoryContextSwitchTo(previous);
            keys
        }
    }

    pub fn refuse_index(&self, name: &CStr) -> ! {
        error!(WrongState, "index scheduler.{} is missing, changed or not valid", name.to_string_lossy())
            .hint("Create it again as a new database with the extension has it, or REINDEX it.")
            .throw()
    }

    pub fn description(&self) -> pg_sys::TupleDesc {
        // SAFETY: the slot lives in our memory.
        unsafe { (*self.slot).tts_tupleDescriptor }
    }

    pub fn has_dropped_columns(&self) -> bool {
        !self.dropped.is_empty()
    }

    /// Moves a record's cells to the places of the table's columns.
    pub fn spread(&self, cells: &mut Cells) {
        self.dropped.iter().for_each(|place| cells.insert_null(*place));
    }

    /// The reverse of `spread`.
    pub fn gather(&self, cells: &mut Cells) {
        self.dropped.iter().rev().for_each(|place| cells.remove(*place));
    }
}
