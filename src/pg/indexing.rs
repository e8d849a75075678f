//! Adds row versions to every index of a table, a DBA's own included.

use super::function::Cells;
use super::layout::{Held, Open, cells};
use pgrx::is_a;
use pgrx::pg_sys::{self, ItemPointerData, NodeTag, Oid};
use std::ffi::CStr;

/// A part of an index's predicate that is simple enough to decide without the executor.
enum Test {
    Present(usize),
    Equal(usize, i64),
    Unequal(usize, i64),
}

impl Test {
    /// # Safety
    /// `node` is an expression over one table.
    unsafe fn recognise(node: *mut pg_sys::Node) -> Option<Self> {
        // SAFETY: each cast follows the node's tag, and the listed operators take an `integer` second.
        unsafe {
            let column = |node: *mut pg_sys::Node| {
                let variable = is_a(node, NodeTag::T_Var).then(|| &*node.cast::<pg_sys::Var>())?;
                usize::try_from(variable.varattno - 1).ok()
            };
            if is_a(node, NodeTag::T_NullTest) {
                let test = &*node.cast::<pg_sys::NullTest>();
                let is_plain = test.nulltesttype == pg_sys::NullTestType::IS_NOT_NULL && !test.argisrow;
                return column(test.arg.cast()).filter(|_| is_plain).map(Self::Present);
            }
            let operation = is_a(node, NodeTag::T_OpExpr).then(|| &*node.cast::<pg_sys::OpExpr>())?;
            let [left, right] = cells(operation.args) else { return None };
            let right = right.ptr_value;
            let constant = is_a(right.cast(), NodeTag::T_Const).then(|| &*right.cast::<pg_sys::Const>())?;
            let number = (!constant.constisnull).then(|| i64::from(constant.constvalue.value() as i32))?;
            match operation.opfuncid.to_u32() {
                pg_sys::F_INT24EQ | pg_sys::F_INT84EQ => {
                    Some(Self::Equal(column(left.ptr_value.cast())?, number))
                }
                pg_sys::F_INT24NE | pg_sys::F_INT84NE => {
                    Some(Self::Unequal(column(left.ptr_value.cast())?, number))
                }
                _ => None,
            }
        }
    }

    fn holds(&self, row: &Cells) -> bool {
        let number = |column: usize| (!row.nulls[column]).then(|| row.values[column].value() as i64);
        match *self {
            Self::Present(column) => !row.nulls[column],
            Self::Equal(column, wanted) => number(column) == Some(wanted),
            Self::Unequal(column, unwanted) => number(column).is_some_and(|number| number != unwanted),
        }
    }
}

pub(super) struct IndexLayout {
    pub oid: Oid,
    pub name: Vec<u8>,
    pub held: Held,
    /// Every row of the index passes these.
    tests: Vec<Test>,
    /// The whole predicate, or null where the tests say it all.
    predicate: *mut pg_sys::ExprState,
    /// Empty if the index has an expression.
    columns: Vec<usize>,
    info: *mut pg_sys::IndexInfo,
    is_primary: bool,
}

impl IndexLayout {
    /// # Safety
    /// The index's table is open. The executor state and the current context outlive the result.
    pub unsafe fn describe(oid: Oid, executor: *mut pg_sys::EState) -> Self {
        // SAFETY: the caller's promise. The index is read only while it is open.
        unsafe {
            let index = pg_sys::index_open(oid, pg_sys::AccessShareLock as _);
            let info = pg_sys::BuildIndexInfo(index);
            let name = CStr::from_ptr((*(*index).rd_rel).relname.data.as_ptr()).to_bytes().to_vec();
            let is_primary = (*(*index).rd_index).indisprimary;
            pg_sys::index_close(index, pg_sys::AccessShareLock as _);
            let parts = cells((*info).ii_Predicate);
            let tests: Vec<_> =
                parts.iter().filter_map(|part| Test::recognise(part.ptr_value.cast())).collect();
            let predicate = match tests.len() == parts.len() {
                true => std::ptr::null_mut(),
                false => pg_sys::ExecPrepareQual((*info).ii_Predicate, executor),
            };
            let numbers = (*info).ii_IndexAttrNumbers.into_iter().take((*info).ii_NumIndexAttrs as usize);
            let columns: Option<_> = numbers.map(|number| usize::try_from(number - 1).ok()).collect();
            let columns = columns.unwrap_or_default();
            Self { oid, name, held: Held::default(), tests, predicate, columns, info, is_primary }
        }
    }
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

    /// Takes one index at a time, which keeps its pages in the processor's cache. No update changes a
    /// primary key, so that needs no second check.
    pub(super) fn index(&self, rows: &[Cells], places: &[ItemPointerData], is_update: bool) {
        let mut key = Cells::new();
        for index in &self.layout.indexes {
            let (info, mut opened) = (index.info, None);
            // SAFETY: the places hold these rows, and the index is closed after its last. What it caches
            // meanwhile lives in the current context.
            unsafe {
                for (row, mut place) in rows.iter().zip(places.iter().copied()) {
                    let may_belong =
                        index.tests.iter().all(|test| test.holds(row)) && (*info).ii_ReadyForInserts;
                    if !may_belong || !self.key_of(index, row, &mut key) {
                        continue;
                    }
                    let relation = *opened.get_or_insert_with(|| {
                        ((*info).ii_AmCache, (*info).ii_Context) =
                            (std::ptr::null_mut(), pg_sys::CurrentMemoryContext);
                        self.layout.open_index(index, pg_sys::RowExclusiveLock)
                    });
                    let check = match (*info).ii_Unique && !(is_update && index.is_primary) {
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
