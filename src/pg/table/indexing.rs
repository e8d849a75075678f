//! Adds row versions to every index of a table, a DBA's own included.

use super::index::IndexLayout;
use super::open::Open;
use crate::pg::server::record::Cells;
use pgrx::pg_sys::{self, ItemPointerData};

/// What a version follows, which decides the indexes that need it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Origin {
    Insert,
    /// A key that no update changes needs no second check, which would visit every old version.
    Update,
    /// A HOT update that changed a column of a summarizing index, such as BRIN.
    #[cfg(not(any(feature = "pg14", feature = "pg15")))]
    HotUpdate,
}

impl Open {
    /// Fills in the row's key, and says whether the row belongs in the index.
    fn key_of(&self, index: &IndexLayout, row: &Cells, key: &mut Cells) -> bool {
        for (place, column) in index.columns.iter().enumerate() {
            (key.values[place], key.nulls[place]) = (row.values[*column], row.nulls[*column]);
        }
        if index.predicate.is_null() && !index.columns.is_empty() {
            return true;
        }
        let (slot, executor) = (self.layout.slot, self.layout.executor);
        // SAFETY: the slot has the table's shape, which the cells were checked against. It points into
        // the cells only during this call, and the key before this one is no longer in use.
        unsafe {
            let context = (*executor).es_per_tuple_exprcontext;
            pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            let count = (*(*slot).tts_tupleDescriptor).natts as usize;
            (*slot).tts_values.copy_from_nonoverlapping(row.values.as_ptr(), row.used);
            (*slot).tts_isnull.copy_from_nonoverlapping(row.nulls.as_ptr(), count);
            (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
            (*slot).tts_nvalid = count as _;
            let belongs = index.predicate.is_null() || pg_sys::ExecQual(index.predicate, context);
            if belongs {
                let (values, nulls) = (key.values.as_mut_ptr(), key.nulls.as_mut_ptr());
                pg_sys::FormIndexDatum(index.info, slot, executor, values, nulls);
            }
            belongs
        }
    }

    /// Takes one index at a time, which keeps its pages in the processor's cache.
    pub(super) fn index(&self, rows: &[Cells], places: &[ItemPointerData], origin: Origin) {
        let mut key = Cells::new();
        for index in &self.layout.indexes {
            let (info, mut opened) = (index.info, None);
            // SAFETY: the places hold these rows, and the index is closed after its last. What it caches
            // meanwhile lives in the current context.
            unsafe {
                #[cfg(not(any(feature = "pg14", feature = "pg15")))]
                if origin == Origin::HotUpdate && !(*info).ii_Summarizing {
                    continue;
                }
                for (row, mut place) in rows.iter().zip(places.iter().copied()) {
                    let may_belong =
                        index.tests.iter().all(|test| test.holds(row)) && (*info).ii_ReadyForInserts;
                    if !may_belong || !self.key_of(index, row, &mut key) {
                        continue;
                    }
                    let relation = *opened.get_or_insert_with(|| {
                        ((*info).ii_AmCache, (*info).ii_Context) =
                            (std::ptr::null_mut(), pg_sys::CurrentMemoryContext);
                        self.open_index(index)
                    });
                    let check = match (*info).ii_Unique && !(origin == Origin::Update && index.has_fixed_key)
                    {
                        true => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_YES,
                        false => pg_sys::IndexUniqueCheck::UNIQUE_CHECK_NO,
                    };
                    let (values, nulls) = (key.values.as_mut_ptr(), key.nulls.as_mut_ptr());
                    pg_sys::index_insert(
                        relation,
                        values,
                        nulls,
                        &mut place,
                        self.relation,
                        check,
                        false,
                        info,
                    );
                }
                if let Some(relation) = opened {
                    #[cfg(any(feature = "pg17", feature = "pg18"))]
                    pg_sys::index_insert_cleanup(relation, info);
                    pg_sys::RelationClose(relation);
                }
            }
        }
    }
}
