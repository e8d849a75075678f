//! What a backend works out once about an index, a DBA's own included.

use super::btree::MOST_KEY_COLUMNS;
use super::integer_key::IntegerKey;
use super::patch;
use super::tip::Tip;
use crate::pg::server::hot;
use crate::pg::server::nodes::{cells, columns, with_row};
use crate::pg::server::record::Cells;
use crate::pg::server::transaction::era;
use pgrx::is_a;
use pgrx::pg_sys::{self, NodeTag, Oid, Relation, SysCacheIdentifier};
use std::cell::{Cell, OnceCell};
use std::ffi::CStr;

/// The lock that this transaction has on a relation, and its cache entry, so that opening it again needs no lookup.
#[derive(Default)]
pub(super) struct Held {
    /// The era and the mode.
    lock: Cell<Option<(u64, u32)>>,
    relation: Cell<Option<Relation>>,
}

impl Held {
    pub fn covers(&self, wanted: u32) -> bool {
        self.lock.get().is_some_and(|(locked_in, lock)| locked_in == era() && lock >= wanted)
    }

    pub fn note_lock(&self, lock: u32) {
        self.lock.set(Some((era(), lock)));
    }

    /// The server frees a cache entry only when it invalidates it, so that one is looked up each time.
    /// # Safety
    /// The relation is locked, and `is_invalidated` was read after that.
    pub unsafe fn open(&self, oid: Oid, is_invalidated: bool) -> Relation {
        // SAFETY: the caller's promise. These are the steps of `relation_open`.
        unsafe {
            let Some(relation) = self.relation.get().filter(|_| !is_invalidated) else {
                return self.look_up(oid);
            };
            hot::guarded(|| {
                hot::bare::RelationIncrementReferenceCount(relation);
                #[cfg(feature = "pg14")]
                hot::bare::pgstat_initstats(relation);
                #[cfg(not(feature = "pg14"))]
                hot::bare::pgstat_init_relation(relation);
            });
            relation
        }
    }

    /// # Safety
    /// The relation is locked.
    #[cold]
    #[inline(never)]
    unsafe fn look_up(&self, oid: Oid) -> Relation {
        // SAFETY: the caller's promise.
        let relation = unsafe { pg_sys::relation_open(oid, pg_sys::NoLock as _) };
        self.relation.set(Some(relation));
        relation
    }
}

/// A part of an index's predicate that is simple enough to decide without the executor.
#[derive(Clone, Copy)]
pub(super) enum Test {
    Present(u8),
    Absent(u8),
    Equal(u8, i32),
    Unequal(u8, i32),
}

impl Test {
    /// # Safety
    /// `node` is an expression over one table.
    unsafe fn recognise(node: *mut pg_sys::Node) -> Option<Self> {
        // SAFETY: each cast follows the node's tag, and the listed operators take an `integer` second.
        unsafe {
            let column = |node: *mut pg_sys::Node| {
                let variable = is_a(node, NodeTag::T_Var).then(|| &*node.cast::<pg_sys::Var>())?;
                u8::try_from(variable.varattno - 1).ok()
            };
            if is_a(node, NodeTag::T_NullTest) {
                let test = &*node.cast::<pg_sys::NullTest>();
                let is_null = test.nulltesttype == pg_sys::NullTestType::IS_NULL;
                let column = column(test.arg.cast()).filter(|_| !test.argisrow);
                return column.map(if is_null { Self::Absent } else { Self::Present });
            }
            let operation = is_a(node, NodeTag::T_OpExpr).then(|| &*node.cast::<pg_sys::OpExpr>())?;
            let [left, right] = cells(operation.args) else { return None };
            let right = right.ptr_value;
            let constant = is_a(right.cast(), NodeTag::T_Const).then(|| &*right.cast::<pg_sys::Const>())?;
            let number = (!constant.constisnull).then(|| constant.constvalue.value() as i32)?;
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

    pub fn holds(&self, row: &Cells) -> bool {
        let is_null = |column: u8| row.nulls[usize::from(column)];
        let number = |column: u8| (!is_null(column)).then(|| row.values[usize::from(column)].value() as i64);
        match *self {
            Self::Present(column) => !is_null(column),
            Self::Absent(column) => is_null(column),
            Self::Equal(column, wanted) => number(column) == Some(wanted.into()),
            Self::Unequal(column, unwanted) => {
                number(column).is_some_and(|number| number != i64::from(unwanted))
            }
        }
    }
}

/// Enough of an index's predicate to pass by most of those that do not apply to a row, in a few bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Sieve {
    /// The columns that must not be NULL, as bits.
    present: u64,
    /// The first column that must equal a number.
    equal: Option<(u8, i32)>,
}

impl Sieve {
    /// `present` has the bits of all the rows.
    pub fn may_pass(self, present: u64, rows: &[Cells]) -> bool {
        let is_in_any =
            |(column, number): (u8, i32)| rows.iter().any(|row| Test::Equal(column, number).holds(row));
        self.present & !present == 0 && self.equal.is_none_or(is_in_any)
    }
}

/// What the catalog says of an index. That is all that most sessions need of most indexes.
pub(super) struct IndexLayout {
    pub oid: Oid,
    pub name: Vec<u8>,
    pub held: Held,
    /// Every row of the index passes these.
    tests: [Option<Test>; 4],
    /// The tests are the whole predicate.
    is_decided_by_tests: bool,
    /// A primary key or the index of schedules' names, which no update of ours changes.
    pub has_fixed_key: bool,
    /// A B-tree that is completely built.
    pub is_searchable: bool,
    pub is_ready: bool,
    pub is_unique: bool,
    /// Made for the first entry, because opening an index costs a new session more than its first job.
    pub keys: OnceCell<Keys>,
}

/// How a row becomes an entry.
pub(super) struct Keys {
    /// The whole predicate, or null where the tests say it all.
    pub predicate: *mut pg_sys::ExprState,
    /// Empty if the index has an expression.
    pub columns: Vec<usize>,
    pub info: *mut pg_sys::IndexInfo,
    /// For a logged, searchable index of a few integers, to which we can add entries by ourselves.
    pub integers: Option<IntegerKey>,
    pub tip: Tip,
    /// The leaf of the last glance.
    pub last_read: Cell<Option<u32>>,
}

/// The parts of a predicate that must all hold, as they were written.
/// # Safety
/// The row is from the cache of `pg_index`.
unsafe fn predicate_parts<'a>(row: pg_sys::HeapTuple) -> &'a [pg_sys::ListCell] {
    let (cache, mut is_null) = (SysCacheIdentifier::INDEXRELID as _, false);
    // SAFETY: the caller's promise. The column is an expression in the server's own notation.
    unsafe {
        let text = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_index_indpred as _, &mut is_null);
        if is_null {
            return &[];
        }
        let predicate = pg_sys::stringToNode(pg_sys::text_to_cstring(text.cast_mut_ptr()));
        cells(pg_sys::make_ands_implicit(predicate.cast()))
    }
}

impl IndexLayout {
    pub fn may_have(&self, row: &Cells) -> bool {
        self.tests.iter().flatten().all(|test| test.holds(row))
    }

    pub fn sieve(&self) -> Sieve {
        self.tests.iter().flatten().fold(Sieve::default(), |sieve, test| match *test {
            Test::Present(column) => Sieve { present: sieve.present | 1 << column, ..sieve },
            Test::Equal(column, number) => Sieve { equal: sieve.equal.or(Some((column, number))), ..sieve },
            _ => sieve,
        })
    }

    /// # Safety
    /// The index's table is locked. The current memory context is short-lived.
    pub unsafe fn describe(oid: Oid) -> Self {
        // SAFETY: the caller's promise, and each cache has rows of that type.
        unsafe {
            let class = with_row(SysCacheIdentifier::RELOID, oid, |class: &pg_sys::FormData_pg_class, _| {
                (
                    CStr::from_ptr(class.relname.data.as_ptr()).to_bytes().to_vec(),
                    class.relam == pg_sys::BTREE_AM_OID,
                )
            });
            let describe = |(name, is_btree): (Vec<u8>, bool)| {
                with_row(SysCacheIdentifier::INDEXRELID, oid, |index: &pg_sys::FormData_pg_index, row| {
                    let parts = predicate_parts(row);
                    let mut simple = parts.iter().filter_map(|part| Test::recognise(part.ptr_value.cast()));
                    let tests: [_; 4] = std::array::from_fn(|_| simple.next());
                    Self {
                        oid,
                        held: Held::default(),
                        is_decided_by_tests: tests.iter().flatten().count() == parts.len(),
                        tests,
                        has_fixed_key: index.indisprimary || name == b"_schedule_name_key",
                        name,
                        is_searchable: index.indisvalid && is_btree,
                        is_ready: index.indisready,
                        is_unique: index.indisunique,
                        keys: OnceCell::new(),
                    }
                })
            };
            class.and_then(describe).expect("an index of a locked table is in the catalog")
        }
    }

    /// # Safety
    /// `index` is this one, open. The executor state and the current context outlive the result.
    pub unsafe fn describe_keys(&self, index: Relation, executor: *mut pg_sys::EState) -> Keys {
        // SAFETY: the caller's promise.
        unsafe {
            let info = pg_sys::BuildIndexInfo(index);
            let numbers = (*info).ii_IndexAttrNumbers.into_iter().take((*info).ii_NumIndexAttrs as usize);
            let sources: Option<Vec<_>> = numbers.map(|number| usize::try_from(number - 1).ok()).collect();
            let (sources, keys) = (sources.unwrap_or_default(), columns((*index).rd_att));
            let is_simple = self.is_searchable
                && !sources.is_empty()
                && keys.len() == (*info).ii_NumIndexKeyAttrs as usize
                && keys.len() <= MOST_KEY_COLUMNS
                && patch::is_logged(index);
            let predicate = match self.is_decided_by_tests {
                true => std::ptr::null_mut(),
                false => pg_sys::ExecPrepareQual((*info).ii_Predicate, executor),
            };
            let integers = is_simple.then(|| IntegerKey::of(index, &sources)).flatten();
            Keys {
                predicate,
                columns: sources,
                info,
                integers,
                tip: Tip::of(index),
                last_read: Cell::new(None),
            }
        }
    }
}
