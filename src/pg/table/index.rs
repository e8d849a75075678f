//! What a backend works out once about an index, a DBA's own included.

use super::btree::MOST_KEY_COLUMNS;
use super::tip::Tip;
use crate::pg::server::hot;
use crate::pg::server::nodes::{cells, columns};
use crate::pg::server::record::Cells;
use crate::pg::server::transaction::era;
use pgrx::is_a;
use pgrx::pg_sys::{self, NodeTag, Oid, Relation};
use std::cell::Cell;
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
            hot::RelationIncrementReferenceCount(relation);
            #[cfg(feature = "pg14")]
            hot::pgstat_initstats(relation);
            #[cfg(not(feature = "pg14"))]
            hot::pgstat_init_relation(relation);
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

pub(super) struct IndexLayout {
    pub oid: Oid,
    pub name: Vec<u8>,
    pub held: Held,
    /// Every row of the index passes these.
    tests: [Option<Test>; 4],
    /// The whole predicate, or null where the tests say it all.
    pub predicate: *mut pg_sys::ExprState,
    /// Empty if the index has an expression.
    pub columns: Vec<usize>,
    pub info: *mut pg_sys::IndexInfo,
    /// A primary key or the index of schedules' names, which no update of ours changes.
    pub has_fixed_key: bool,
    /// A B-tree that is completely built.
    pub is_searchable: bool,
    /// A searchable one whose columns are few, all in its key, and passed by value.
    pub takes_runs: bool,
    /// For one of those whose columns are integers, and whose tests say all of its predicate.
    pub tip: Option<Tip>,
    /// Copied from `info`, which most writes then need not touch.
    pub is_ready: bool,
    pub is_unique: bool,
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
    /// The index's table is open. The executor state and the current context outlive the result.
    pub unsafe fn describe(oid: Oid, executor: *mut pg_sys::EState) -> Self {
        // SAFETY: the caller's promise. The index is read only while it is open.
        unsafe {
            let index = pg_sys::index_open(oid, pg_sys::AccessShareLock as _);
            let info = pg_sys::BuildIndexInfo(index);
            let name = CStr::from_ptr((*(*index).rd_rel).relname.data.as_ptr()).to_bytes().to_vec();
            let has_fixed_key = (*(*index).rd_index).indisprimary || name == b"_schedule_name_key";
            let is_searchable =
                (*(*index).rd_index).indisvalid && (*(*index).rd_rel).relam == pg_sys::BTREE_AM_OID;
            let keys = columns((*index).rd_att);
            let takes_runs = is_searchable
                && keys.len() == (*info).ii_NumIndexKeyAttrs as usize
                && keys.len() <= MOST_KEY_COLUMNS
                && keys.iter().all(|key| key.attbyval);
            let parts = cells((*info).ii_Predicate);
            let mut simple = parts.iter().filter_map(|part| Test::recognise(part.ptr_value.cast()));
            let tests = std::array::from_fn(|_| simple.next());
            let predicate = match tests.iter().flatten().count() == parts.len() {
                true => std::ptr::null_mut(),
                false => pg_sys::ExecPrepareQual((*info).ii_Predicate, executor),
            };
            let numbers = (*info).ii_IndexAttrNumbers.into_iter().take((*info).ii_NumIndexAttrs as usize);
            let columns: Option<Vec<_>> = numbers.map(|number| usize::try_from(number - 1).ok()).collect();
            let columns = columns.unwrap_or_default();
            let takes_runs = takes_runs && !columns.is_empty();
            let tip = (takes_runs && predicate.is_null()).then(|| Tip::of(index, &columns)).flatten();
            pg_sys::index_close(index, pg_sys::AccessShareLock as _);
            Self {
                oid,
                name,
                held: Held::default(),
                tests,
                predicate,
                info,
                has_fixed_key,
                is_searchable,
                takes_runs,
                tip,
                is_ready: (*info).ii_ReadyForInserts,
                is_unique: (*info).ii_Unique,
                columns,
            }
        }
    }
}
