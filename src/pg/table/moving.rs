//! Clears the end of a table, or of its TOAST table, by writing rows again wherever there is room. That is early in
//! the file, since vacuum points the free space map there.
//!
//! Nobody sees a row in between, so shared memory need not hear of it.

use super::indexing::Origin;
use super::space::{InUse, Space};
use crate::pg::server::nodes::columns;
use crate::pg::server::record::Cells;
use pgrx::pg_sys::{self, HeapTuple, ItemPointerData, Oid};
use std::collections::HashSet;

/// A larger row stays where it is.
const LARGEST_MOVED: usize = 64 << 10;
const BYTES_AT_ONCE: usize = 32 << 10;
/// By the free space map.
const PAGES_PASSED_AT_ONCE: u32 = 16_384;
const PAGES_READ_AT_ONCE: usize = 512;

/// One pass from the end of a table down.
pub struct Move {
    /// The page and the item that it has yet to look at, with all before them.
    next: (u32, u16),
    /// If it is for the TOAST table: the page that the search there has got down to, and the values that it found.
    values: Option<(u32, HashSet<Oid>)>,
}

/// A copy of a live row.
struct Row {
    place: ItemPointerData,
    tuple: HeapTuple,
    /// They point into the tuple.
    cells: Cells,
    /// With those out of line, which a move copies too.
    bytes: usize,
    values: Vec<Oid>,
}

impl Drop for Row {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the copy is ours.
            unsafe { pg_sys::heap_freetuple(self.tuple) };
        }
    }
}

impl Space {
    /// For a TOAST table: the values that have a chunk on the page, live or not.
    fn values_on(&self, page: u32) -> Vec<Oid> {
        // SAFETY: the page is locked, and a chunk starts with the id of its value.
        self.with_items(page, |content, items| unsafe {
            let stored = items.map(|item| pg_sys::PageGetItemId(content, item));
            let stored = stored.filter(|item| (**item).lp_flags() == pg_sys::LP_NORMAL);
            let headers =
                stored.map(|item| pg_sys::PageGetItem(content, item).cast::<pg_sys::HeapTupleHeaderData>());
            headers.map(|header| header.byte_add((*header).t_hoff.into()).cast::<Oid>().read()).collect()
        })
    }

    fn movable_row(&self, page: u32, item: u16) -> Option<Row> {
        let (description, mut place, mut cells) =
            (self.table.layout.description(), ItemPointerData::default(), Cells::new());
        pgrx::itemptr::item_pointer_set_all(&mut place, page, item);
        // SAFETY: `fetch` pins the page while the tuple is copied. Only the headers of the values are read, and a
        // stored one that is out of line has an unaligned pointer after two bytes.
        unsafe {
            let tuple = self.table.fetch(place, |mut tuple, _, _| pg_sys::heap_copytuple(&mut tuple))?;
            pg_sys::heap_deform_tuple(
                tuple,
                description,
                cells.values.as_mut_ptr(),
                cells.nulls.as_mut_ptr(),
            );
            cells.note_nulls();
            let (mut bytes, mut values) = ((*tuple).t_len as usize, Vec::new());
            for ((column, value), is_null) in columns(description).iter().zip(cells.values).zip(cells.nulls) {
                if column.attlen == -1 && !is_null && pgrx::varatt_is_1b_e(value.cast_mut_ptr()) {
                    let pointer = value.cast_mut_ptr::<u8>().add(2).cast::<pg_sys::varatt_external>();
                    values.push(pointer.read_unaligned().va_valueid);
                    bytes += pg_sys::toast_datum_size(value);
                }
            }
            Some(Row { place, tuple, cells, bytes, values }).filter(|row| row.bytes <= LARGEST_MOVED)
        }
    }

    /// Also makes every backend, this one too, forget the page of `file` that it last inserted into.
    fn lock_to_move(&self, file: &Self) -> Result<(), InUse> {
        self.shut_out_all()?;
        // SAFETY: the relation is open.
        unsafe {
            pg_sys::CacheInvalidateRelcache(file.heap);
            pg_sys::GetCurrentCommandId(true);
            pg_sys::CommandCounterIncrement();
        }
        Ok(())
    }

    /// The row must have been read under `lock_to_move`.
    fn write_again(&self, mut row: Row) -> usize {
        let table = &self.table;
        // SAFETY: nobody else can change the row. Its values out of line can still be read after its deletion.
        unsafe {
            pg_sys::CommandCounterIncrement();
            pg_sys::CheckCmdReplicaIdentity(table.relation, pg_sys::CmdType::CMD_DELETE);
            pg_sys::simple_heap_delete(table.relation, &mut row.place);
            let new = table.form(&row.cells);
            pg_sys::simple_heap_insert(table.relation, new);
            table.index(std::slice::from_ref(&row.cells), &[(*new).t_self], Origin::Update);
            pg_sys::heap_freetuple(new);
        }
        row.bytes
    }
}

impl Move {
    pub fn of_rows() -> Self {
        Self { next: (u32::MAX, u16::MAX), values: None }
    }

    pub fn of_values() -> Self {
        Self { values: Some((u32::MAX, HashSet::new())), ..Self::of_rows() }
    }

    /// A step towards emptying `file` from the page `goal` on. Returns whether the pass is over.
    /// `file` is `table` itself for rows, and its TOAST table for values.
    pub fn step(&mut self, table: &Space, file: &Space, goal: u32) -> Result<bool, InUse> {
        let Some((below, values)) = &mut self.values else { return self.move_some(table, file, goal) };
        let top = file.pages().min(*below);
        if top <= goal {
            return if values.is_empty() { Ok(true) } else { self.move_some(table, file, 0) };
        }
        let bottom = top.saturating_sub(PAGES_PASSED_AT_ONCE).max(goal);
        let pages = Vec::from_iter(file.used_pages(bottom..top).take(PAGES_READ_AT_ONCE));
        values.extend(pages.iter().flat_map(|page| file.values_on(*page)));
        *below = pages.get(PAGES_READ_AT_ONCE - 1).copied().unwrap_or(bottom);
        Ok(false)
    }

    fn move_some(&mut self, table: &Space, file: &Space, lowest: u32) -> Result<bool, InUse> {
        let values = self.values.as_ref().map(|(_, values)| values);
        let is_wanted =
            |row: &Row| values.is_none_or(|values| row.values.iter().any(|id| values.contains(id)));
        let top = table.pages().min(self.next.0.saturating_add(1));
        let bottom = top.saturating_sub(PAGES_PASSED_AT_ONCE).max(lowest);
        let (mut moved, mut is_locked) = (0, false);
        for (read, page) in table.used_pages(bottom..top).enumerate() {
            let mut items = table.with_items(page, |_, items| Vec::from_iter(items));
            items.retain(|item| (page, *item) <= self.next);
            let wanted = |item: &u16| table.movable_row(page, *item).filter(is_wanted);
            // Once it has the lock, a search for values leaves the other pages to the next step.
            if read == PAGES_READ_AT_ONCE || (is_locked && values.is_some()) {
                self.next = self.next.min((page, u16::MAX));
                return Ok(false);
            }
            if !is_locked && (values.is_none() || items.iter().any(|item| wanted(item).is_some())) {
                table.lock_to_move(file)?;
                is_locked = true;
            }
            for item in items.iter().rev().filter(|_| is_locked) {
                if moved >= BYTES_AT_ONCE {
                    self.next = (page, *item);
                    return Ok(false);
                }
                moved += wanted(item).map_or(0, |row| table.write_again(row));
            }
        }
        self.next = (bottom.saturating_sub(1), u16::MAX);
        Ok(bottom <= lowest)
    }
}
