//! Writes of many rows, with one WAL record for each heap page instead of one for each row.

use super::indexing::Origin;
use super::version::{Change, Stored, Wait};
use super::write::Table;
use crate::pg::server::hot;
use crate::pg::server::memory::{in_scratch_memory, keep_freed_memory};
use crate::pg::server::record::{Cells, Record};
use crate::pg::server::value::Field;
use pgrx::pg_sys::{self, HeapTupleTableSlot, ItemPointerData};
use std::borrow::Borrow;

const AT_ONCE: usize = 128;
const FEWEST_TO_EMPTY_PAGES: usize = 16;

fn cells_of<'a, R: Record + 'a>(rows: impl ExactSizeIterator<Item = &'a R>) -> Vec<Cells> {
    let mut cells = vec![Cells::new(); rows.len()];
    rows.zip(&mut cells).for_each(|(row, cells)| row.write(cells));
    cells
}

impl<R: Record> Table<R> {
    pub fn insert_many(&'static self, rows: &[impl Borrow<R>]) {
        if let [row] = rows {
            self.insert_one(row.borrow());
            return;
        }
        for chunk in rows.chunks(AT_ONCE) {
            self.insert_chunk(&cells_of(chunk.iter().map(Borrow::borrow)), Origin::Insert);
        }
    }

    /// Inserts a copy of `template` for each pair of values, which go in the two named columns.
    pub fn insert_copies<A: Field, B: Field>(
        &'static self,
        template: &R,
        columns: [&str; 2],
        values: &[(A, B)],
    ) {
        let place = |column| {
            R::COLUMNS
                .iter()
                .position(|other| (other.name, other.type_oid) == column)
                .expect("a column of that type")
        };
        let (first, second) = (place((columns[0], A::TYPE)), place((columns[1], B::TYPE)));
        let mut rows = vec![Cells::of(template); values.len().min(AT_ONCE)];
        for chunk in values.chunks(AT_ONCE) {
            for (row, (first_value, second_value)) in rows.iter_mut().zip(chunk) {
                row.set(first, first_value);
                row.set(second, second_value);
            }
            self.insert_chunk(&rows[..chunk.len()], Origin::Insert);
        }
    }

    /// An `update` that is cheaper for many rows: it deletes the row, and `finish_rewrites` inserts it again.
    /// The caller must not commit, or look for the row, between the two.
    pub fn begin_rewrite(&'static self, stored: &mut Stored<R>, wait: Wait) -> Change {
        if !stored.version.is_inline {
            // An update keeps values in the TOAST table, where an insert would copy them.
            return self.update(stored, wait);
        }
        let change = self.delete(stored, wait);
        stored.version.is_deleted = change.done();
        change
    }

    pub fn finish_rewrites(&'static self, rows: &mut [Stored<R>]) {
        let mut deleted: Vec<_> = rows.iter_mut().filter(|stored| stored.version.is_deleted).collect();
        let mut places: Vec<_> = deleted.iter().map(|stored| stored.version.place).collect();
        for chunk in deleted.chunks_mut(AT_ONCE) {
            let new = self.insert_chunk(&cells_of(chunk.iter().map(|stored| &*stored.row)), Origin::Update);
            chunk.iter_mut().zip(&new).for_each(|(stored, place)| stored.version = (*place).into());
            places.extend(new);
        }
        if deleted.len() >= FEWEST_TO_EMPTY_PAGES {
            self.open_to_write().reuse_pages(&places);
        }
    }

    fn insert_chunk(&'static self, rows: &[Cells], origin: Origin) -> Vec<ItemPointerData> {
        let table = self.open_to_write();
        let mut spread = table.layout.has_dropped_columns().then(|| rows.to_vec());
        spread.iter_mut().flatten().for_each(|cells| table.layout.spread(cells));
        let rows = spread.as_deref().unwrap_or(rows);
        if let [row] = rows {
            return vec![table.insert(row, origin)];
        }
        keep_freed_memory();
        // SAFETY: the server takes only the formed tuple from each slot, and leaves the row's place in
        // it. The slots pin nothing, so freeing the scratch memory disposes of them.
        in_scratch_memory(|| unsafe {
            let tuples: Vec<_> = rows.iter().map(|cells| table.form(cells)).collect();
            let no_columns = pg_sys::CreateTemplateTupleDesc(0);
            let sample = hot::MakeSingleTupleTableSlot(no_columns, &raw const pg_sys::TTSOpsHeapTuple);
            let sample = *pg_sys::ExecStoreHeapTuple(tuples[0], sample, true).cast::<HeapTupleTableSlot>();
            let mut slots: Vec<_> =
                tuples.into_iter().map(|tuple| HeapTupleTableSlot { tuple, ..sample }).collect();
            let mut list: Vec<_> = slots.iter_mut().map(|slot| std::ptr::from_mut(slot).cast()).collect();
            let (count, command) = (list.len() as i32, hot::GetCurrentCommandId(true));
            pg_sys::heap_multi_insert(
                table.relation,
                list.as_mut_ptr(),
                count,
                command,
                0,
                std::ptr::null_mut(),
            );
            let places: Vec<_> = slots.iter().map(|slot| slot.base.tts_tid).collect();
            table.index(rows, &places, origin);
            places
        })
    }
}
