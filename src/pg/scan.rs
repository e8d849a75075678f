//! Reads our tables through a named B-tree index, so that no plan depends on statistics.
//!
//! Scans see the newest committed state and the transaction's own writes at every isolation level.

use super::function::{Cells, Record};
use super::layout::Open;
use super::lock::{self, Gate};
use super::table::dirty_snapshot;
use super::value::{Value, aligned_copy};
use super::{Standing, Stored, Table, Text, Time};
use pgrx::pg_sys::{self, Datum, Oid, ScanDirection, ScanKeyData};
use std::ffi::CStr;
use std::hash::{DefaultHasher, Hash, Hasher};

/// A value that an index column is compared with.
pub trait Key: Value + Hash {
    /// The functions for `<`, `<=`, `=`, `>=`, `>` and three-way comparison.
    const OPERATORS: [u32; 6];
}

macro_rules! keys {
    ($($type:ty: $($operator:ident)+;)+) => {$(
        impl Key for $type {
            const OPERATORS: [u32; 6] = [$(pg_sys::$operator),+];
        }
    )+};
}

keys! {
    i16: F_INT2LT F_INT2LE F_INT2EQ F_INT2GE F_INT2GT F_BTINT2CMP;
    i32: F_INT4LT F_INT4LE F_INT4EQ F_INT4GE F_INT4GT F_BTINT4CMP;
    i64: F_INT8LT F_INT8LE F_INT8EQ F_INT8GE F_INT8GT F_BTINT8CMP;
    Text: F_TEXT_LT F_TEXT_LE F_TEXTEQ F_TEXT_GE F_TEXT_GT F_BTTEXTCMP;
    Time: F_TIMESTAMPTZ_LT F_TIMESTAMPTZ_LE F_TIMESTAMPTZ_EQ F_TIMESTAMPTZ_GE F_TIMESTAMPTZ_GT F_TIMESTAMPTZ_CMP;
    super::role::Role: F_OIDLT F_OIDLE F_OIDEQ F_OIDGE F_OIDGT F_BTOIDCMP;
}

pub struct Index<R: 'static> {
    pub(super) table: &'static Table<R>,
    pub(super) name: &'static CStr,
}

#[derive(Clone, Copy, Default)]
struct Condition {
    column: i16,
    strategy: u32,
    function: u32,
    value: usize,
}

/// Conditions on an index's leading columns, added from left to right.
#[derive(Clone)]
pub struct Query<R: 'static> {
    table: &'static Table<R>,
    index: &'static CStr,
    conditions: [Condition; 5],
    count: usize,
    next_column: i16,
    /// A lower bound on the two columns after the equal ones, taken together.
    pair: Option<[Condition; 2]>,
    /// Keeps alive the text that a condition points to.
    text: Option<Text>,
    hasher: DefaultHasher,
    direction: ScanDirection::Type,
}

/// The outcome of looking for a unique key. While the gate is held, nobody else can add the key.
pub enum Found<R> {
    Row(Stored<R>),
    Absent(Gate),
}

impl<R: Record> Index<R> {
    pub fn all(&self) -> Query<R> {
        Query {
            table: self.table,
            index: self.name,
            conditions: Default::default(),
            count: 0,
            next_column: 1,
            pair: None,
            text: None,
            hasher: DefaultHasher::new(),
            direction: ScanDirection::ForwardScanDirection,
        }
    }

    pub fn eq(&self, key: impl Key + Copy) -> Query<R> {
        self.all().eq(key)
    }

    pub fn get(&self, key: impl Key + Copy) -> Option<Stored<R>> {
        self.eq(key).first()
    }

    pub fn named(&self, text: &Text) -> Query<R> {
        self.all().named(text)
    }
}

impl<R: Record> Query<R> {
    fn with<K: Key>(mut self, strategy: u32, key: &K) -> Self {
        let function = K::OPERATORS[strategy as usize - 1];
        self.conditions[self.count] =
            Condition { column: self.next_column, strategy, function, value: key.datum().value() };
        self.count += 1;
        if strategy == pg_sys::BTEqualStrategyNumber {
            key.hash(&mut self.hasher);
            self.next_column += 1;
        }
        self
    }

    pub fn eq(self, key: impl Key + Copy) -> Self {
        self.with(pg_sys::BTEqualStrategyNumber, &key)
    }

    /// Equality on a text column. No index of ours has two.
    pub fn named(mut self, text: &Text) -> Self {
        assert!(self.text.replace(text.clone()).is_none());
        self.with(pg_sys::BTEqualStrategyNumber, text)
    }

    pub fn at_least(self, key: impl Key + Copy) -> Self {
        self.with(pg_sys::BTGreaterEqualStrategyNumber, &key)
    }

    pub fn above(self, key: impl Key + Copy) -> Self {
        self.with(pg_sys::BTGreaterStrategyNumber, &key)
    }

    pub fn at_most(self, key: impl Key + Copy) -> Self {
        self.with(pg_sys::BTLessEqualStrategyNumber, &key)
    }

    pub fn below(self, key: impl Key + Copy) -> Self {
        self.with(pg_sys::BTLessStrategyNumber, &key)
    }

    /// `(next column, the one after) >= (time, id)`. Add no condition after it.
    pub fn starting_at(mut self, time: Time, id: i64) -> Self {
        let strategy = pg_sys::BTGreaterEqualStrategyNumber;
        self.pair = Some([
            Condition {
                column: self.next_column,
                strategy,
                function: Time::OPERATORS[5],
                value: time.0 as usize,
            },
            Condition {
                column: self.next_column + 1,
                strategy,
                function: i64::OPERATORS[5],
                value: id as usize,
            },
        ]);
        self
    }

    pub fn backward(self) -> Self {
        Self { direction: ScanDirection::BackwardScanDirection, ..self }
    }

    pub fn rows(&self) -> Scan<R> {
        Scan::start(self, false)
    }

    pub fn first(&self) -> Option<Stored<R>> {
        self.rows().next()
    }

    /// Also returns what other open transactions have written. A row that is updated meanwhile can be
    /// missed or returned twice, so an empty result proves nothing without a later `rows`.
    pub fn dirty_rows(&self) -> impl Iterator<Item = (Stored<R>, Standing)> + use<R> {
        let mut scan = Scan::start(self, true);
        std::iter::from_fn(move || Some((scan.next()?, Standing::noted(&scan.pinned.dirty))))
    }

    /// The first row, committed or not.
    pub fn probe(&self) -> Option<(Stored<R>, Standing)> {
        self.dirty_rows().next().or_else(|| self.first().map(|row| (row, Standing::Gone)))
    }

    /// Shuts out, until dropped, everyone else who takes the gate of the same key.
    pub fn gate(&self) -> Gate {
        let mut hasher = self.hasher.clone();
        self.index.hash(&mut hasher);
        lock::gate(hasher.finish())
    }

    /// Waits for a transaction that is adding the key, as `INSERT ... ON CONFLICT` does.
    pub fn find_or_reserve(&self) -> Found<R> {
        loop {
            super::check_interrupts();
            if let Some(row) = self.first() {
                return Found::Row(row);
            }
            super::transaction::require_writable();
            let gate = self.gate();
            match self.probe() {
                None => return Found::Absent(gate),
                Some((_, standing)) => {
                    drop(gate);
                    lock::wait_for(standing);
                }
            }
        }
    }

    pub fn find_or_insert(&self, new: impl FnOnce() -> super::Result<R>) -> super::Result<Stored<R>> {
        match self.find_or_reserve() {
            Found::Row(row) => Ok(row),
            Found::Absent(_gate) => Ok(self.table.insert(new()?)),
        }
    }

    /// Edits every row that `edit` returns true for, waiting for rows that others hold.
    /// `edit` must return false for a row that it has already changed.
    pub fn update_all(&self, mut edit: impl FnMut(&mut R) -> super::Result<bool>) -> super::Result<usize> {
        let mut updated = 0;
        loop {
            let mut is_complete = true;
            for mut row in self.rows() {
                if edit(&mut row)? {
                    let is_done = self.table.update(&mut row, super::Wait::Block).done();
                    updated += usize::from(is_done);
                    is_complete &= is_done;
                }
            }
            if is_complete {
                return Ok(updated);
            }
        }
    }

    /// Deletes every match, waiting for rows that others hold, and says how many there were.
    pub fn delete_all(&self) -> usize {
        let mut deleted = 0;
        loop {
            let changes: Vec<_> =
                self.rows().map(|row| self.table.delete(&row, super::Wait::Block).done()).collect();
            deleted += changes.iter().filter(|done| **done).count();
            if !changes.contains(&false) {
                return deleted;
            }
        }
    }
}

/// What the server points to during a scan.
struct Pinned {
    dirty: pg_sys::SnapshotData,
    pair: [ScanKeyData; 2],
}

pub struct Scan<R> {
    table: Open,
    index: pg_sys::Relation,
    scan: pg_sys::IndexScanDesc,
    slot: *mut pg_sys::TupleTableSlot,
    registered: Option<pg_sys::Snapshot>,
    direction: ScanDirection::Type,
    /// The server starts over when asked for a row after the last.
    ended: bool,
    pinned: Box<Pinned>,
    _text: Option<Text>,
    row: std::marker::PhantomData<R>,
}

impl<R: Record> Scan<R> {
    fn start(query: &Query<R>, dirty: bool) -> Self {
        let table = query.table.open_to_read();
        let mut pinned = Box::new(Pinned { dirty: dirty_snapshot(), pair: Default::default() });
        let (mut keys, mut count) = ([ScanKeyData::default(); 6], query.count);
        // SAFETY: conditions name the index's own columns, with functions of their types. All that the
        // scan points to is boxed or reference-counted, and kept in `Self` until the scan has ended.
        unsafe {
            let index = table.layout.open_index(table.layout.index(query.index), pg_sys::AccessShareLock);
            let fill = |key: &mut ScanKeyData, condition: &Condition, flags: u32| {
                let collation = *(*index).rd_indcollation.add(condition.column as usize - 1);
                let (strategy, function) = (condition.strategy as u16, condition.function.into());
                pg_sys::ScanKeyEntryInitialize(
                    key,
                    flags as i32,
                    condition.column,
                    strategy,
                    Oid::INVALID,
                    collation,
                    function,
                    condition.value.into(),
                );
            };
            for (key, condition) in keys.iter_mut().zip(&query.conditions[..count]) {
                fill(key, condition, 0);
            }
            if let Some([first, second]) = &query.pair {
                fill(&mut pinned.pair[0], first, pg_sys::SK_ROW_MEMBER);
                fill(&mut pinned.pair[1], second, pg_sys::SK_ROW_MEMBER | pg_sys::SK_ROW_END);
                keys[count] = ScanKeyData {
                    sk_flags: pg_sys::SK_ROW_HEADER as i32,
                    sk_attno: first.column,
                    sk_strategy: first.strategy as u16,
                    sk_argument: Datum::from(pinned.pair.as_mut_ptr()),
                    ..Default::default()
                };
                count += 1;
            }
            pg_sys::CommandCounterIncrement();
            let registered = (!dirty).then(|| pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()));
            let scan = pg_sys::index_beginscan(
                table.relation,
                index,
                registered.unwrap_or(&raw mut pinned.dirty),
                #[cfg(feature = "pg18")]
                std::ptr::null_mut(),
                count as i32,
                0,
            );
            pg_sys::index_rescan(scan, keys.as_mut_ptr(), count as i32, std::ptr::null_mut(), 0);
            let description = (*table.layout.slot).tts_tupleDescriptor;
            let slot =
                pg_sys::MakeSingleTupleTableSlot(description, &raw const pg_sys::TTSOpsBufferHeapTuple);
            let (direction, _text) = (query.direction, query.text.clone());
            Self {
                table,
                index,
                scan,
                slot,
                registered,
                direction,
                ended: false,
                pinned,
                _text,
                row: std::marker::PhantomData,
            }
        }
    }
}

impl<R: Record> Iterator for Scan<R> {
    type Item = Stored<R>;

    fn next(&mut self) -> Option<Stored<R>> {
        super::check_interrupts();
        // SAFETY: the scan is live. The tuple is copied while its page is pinned, and the row's values
        // keep the copy alive. The table's columns were checked against `R`.
        unsafe {
            self.ended = self.ended || !pg_sys::index_getnext_slot(self.scan, self.direction, self.slot);
            if self.ended {
                return None;
            }
            let mut tuple = *(*self.slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple;
            let copy = aligned_copy(&[std::slice::from_raw_parts(tuple.t_data.cast(), tuple.t_len as usize)]);
            tuple.t_data = copy.as_ptr().cast_mut().cast();
            let mut cells = Cells::new();
            pg_sys::heap_deform_tuple(
                &mut tuple,
                self.table.layout.first_columns(
                    (u32::from((*tuple.t_data).t_infomask2) & pg_sys::HEAP_NATTS_MASK) as usize,
                ),
                cells.values.as_mut_ptr(),
                cells.nulls.as_mut_ptr(),
            );
            Some(Stored { place: tuple.t_self, row: R::read(&mut cells, &Some(copy)) })
        }
    }
}

impl<R> Drop for Scan<R> {
    fn drop(&mut self) {
        // After an error, the rollback releases all of this.
        if std::thread::panicking() {
            return;
        }
        // SAFETY: each was acquired in `start` and is released once.
        unsafe {
            pg_sys::ExecDropSingleTupleTableSlot(self.slot);
            pg_sys::index_endscan(self.scan);
            pg_sys::RelationClose(self.index);
            if let Some(snapshot) = self.registered {
                pg_sys::UnregisterSnapshot(snapshot);
            }
        }
    }
}
