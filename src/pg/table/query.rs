//! Says what to read from a named B-tree index, so that no plan depends on statistics.

use super::glance::{self, Glance};
use super::scan::{Condition, Moment, Reading, Request, Scan};
use super::version::{Standing, Stored, Wait};
use super::write::Table;
use crate::pg::server::error::Result;
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::lock::{self, Gate, Mode};
use crate::pg::server::record::Record;
use crate::pg::server::role::Role;
use crate::pg::server::text::Text;
use crate::pg::server::time::Time;
use crate::pg::server::transaction;
use crate::pg::server::value::Value;
use pgrx::pg_sys::{self, ScanDirection};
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
    Role: F_OIDLT F_OIDLE F_OIDEQ F_OIDGE F_OIDGT F_BTOIDCMP;
}

pub struct Index<R: 'static> {
    table: &'static Table<R>,
    name: &'static CStr,
}

/// Conditions on an index's leading columns, added from left to right.
#[derive(Clone)]
pub struct Query<R: 'static> {
    table: &'static Table<R>,
    request: Request,
    next_column: i16,
    hasher: DefaultHasher,
}

/// The outcome of looking for a unique key. While the gate is held, nobody else can add the key.
pub enum Found<R> {
    Row(Stored<R>),
    Absent(Gate),
}

pub struct Entries<R>(Scan<R>);

impl<R: Record> Entries<R> {
    /// Also those that are marked as dead.
    pub fn with_marked(mut self) -> Self {
        self.0.show_dead_entries();
        self
    }

    /// Its row may be dead.
    pub fn next_entry(&mut self) -> Option<Entry<'_, R>> {
        self.0.next_entry().then_some(Entry(&mut self.0))
    }
}

pub struct Entry<'a, R>(&'a mut Scan<R>);

impl<R: Record> Entry<'_, R> {
    pub fn first_columns<K: Record + Copy>(&self) -> K {
        self.0.key_columns()
    }

    /// It must never be NULL.
    pub fn column<K: Key + Copy>(&self, place: usize) -> K {
        self.0.key_column(place)
    }

    /// As `column`, for that one and the next two.
    pub fn three_columns<A: Key + Copy, B: Key + Copy, C: Key + Copy>(&self, place: usize) -> (A, B, C) {
        let values = &self.0.key_cells().values[place..];
        // SAFETY: a key that can be copied points to nothing.
        unsafe {
            (
                A::from_datum(values[0], &None),
                B::from_datum(values[1], &None),
                C::from_datum(values[2], &None),
            )
        }
    }

    /// `None` if the scan does not see it.
    pub fn row(self) -> Option<Stored<R>> {
        self.0.fetch()
    }
}

impl<R: Record> Table<R> {
    pub const fn index(&'static self, name: &'static CStr) -> Index<R> {
        Index { table: self, name }
    }
}

impl<R: Record> Index<R> {
    pub fn all(&self) -> Query<R> {
        Query {
            table: self.table,
            request: Request::new(&self.table.shape, self.name),
            next_column: 1,
            hasher: DefaultHasher::new(),
        }
    }

    pub fn eq(&self, key: impl Key + Copy) -> Query<R> {
        self.all().eq(key)
    }

    pub fn get(&self, key: impl Key + Copy) -> Option<Stored<R>> {
        self.eq(key).only()
    }

    pub fn named(&self, text: &Text) -> Query<R> {
        self.all().named(text)
    }

    /// The next value of a leading `bigint` column. Only the index is read, so its rows may all be dead.
    pub fn key_after(&self, key: i64) -> Option<i64> {
        Scan::<R>::start(&self.all().above(key).request, Reading::Keys).next_key()
    }

    /// Looks up ascending values of a unique `bigint` key, in one pass over the range that they span.
    pub fn get_each(&self, keys: &[i64]) -> Vec<Option<Stored<R>>> {
        let (Some(lowest), Some(highest)) = (keys.first(), keys.last()) else { return Vec::new() };
        let mut rows: Vec<_> = keys.iter().map(|_| None).collect();
        // Backward, a row's newest version tends to come first, and the dead ones need no visit.
        let mut scan =
            Scan::start(&self.all().at_least(*lowest).at_most(*highest).backward().request, Reading::Keys);
        while let Some(key) = scan.next_key() {
            if let Ok(place) = keys.binary_search(&key)
                && rows[place].is_none()
            {
                rows[place] = scan.fetch();
            }
        }
        rows
    }
}

fn condition<K: Key>(column: i16, strategy: u32, operator: usize, key: &K) -> Condition {
    let type_oid = if K::TYPE == pg_sys::REGROLEOID { pg_sys::OIDOID } else { K::TYPE };
    Condition { column, type_oid, strategy, function: K::OPERATORS[operator], value: key.datum().value() }
}

impl<R: Record> Query<R> {
    fn with<K: Key>(mut self, strategy: u32, key: &K) -> Self {
        self.request.conditions[self.request.count] =
            condition(self.next_column, strategy, strategy as usize - 1, key);
        self.request.count += 1;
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
        assert!(self.request.text.replace(text.clone()).is_none());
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
        let (column, strategy, three_way) = (self.next_column, pg_sys::BTGreaterEqualStrategyNumber, 5);
        self.request.pair = Some([
            condition(column, strategy, three_way, &time),
            condition(column + 1, strategy, three_way, &id),
        ]);
        self
    }

    pub fn equal_columns(&self) -> usize {
        self.next_column as usize - 1
    }

    pub fn backward(mut self) -> Self {
        self.request.direction = ScanDirection::BackwardScanDirection;
        self
    }

    pub fn rows(&self) -> Scan<R> {
        Scan::start(&self.request, Reading::Committed)
    }

    pub fn rows_at(&self, moment: &Moment) -> Scan<R> {
        Scan::start_at(&self.request, Reading::Committed, Some(moment))
    }

    /// Leaves out, unread, the rows that a transaction has changed or is changing since the scan began.
    pub fn stable_rows(&self) -> impl Iterator<Item = Stored<R>> + use<R> {
        self.rows().only(Scan::is_stable)
    }

    /// The first few of `stable_rows` between two values of the last two columns, if those can be had cheaply. The
    /// query has equality on all others.
    pub fn glance(self, from: (Time, i64), to: (Time, i64)) -> Option<Glance<R>> {
        Glance::start(&self.starting_at(from.0, from.1).request, (from, to))
    }

    /// Gives a glance of this query more rows once it has none left, if that is still cheap.
    pub fn glance_further(self, glance: &mut Glance<R>, to: (Time, i64)) -> bool {
        glance.rest.is_some_and(|from| glance.go_on(&self.starting_at(from.0, from.1).request, (from, to)))
    }

    /// For equality on the whole key. It is cheaper than a scan, and false if in doubt.
    pub fn is_surely_empty(&self) -> bool {
        glance::finds_nothing(&self.request)
    }

    pub fn first(&self) -> Option<Stored<R>> {
        self.rows().next()
    }

    /// The row of a unique key. A row's newest version tends to be its last in the index, so this passes
    /// few of the dead ones that an old snapshot keeps.
    pub fn only(&self) -> Option<Stored<R>> {
        let request = Request { direction: ScanDirection::BackwardScanDirection, ..self.request.clone() };
        Scan::start(&request, Reading::Committed).next()
    }

    /// The value of the next column in the first entry, whose row may be dead. The query must have a
    /// bound on that column.
    pub fn first_key<K: Key + Copy>(&self) -> Option<K> {
        let mut scan = Scan::<R>::start(&self.request, Reading::Keys);
        scan.next_key().map(|_| scan.key_column(self.equal_columns()))
    }

    /// The values of the next column from `lowest` up, for one search each. Their rows may all be dead.
    pub fn values_from<K: Key + Copy>(self, lowest: K) -> impl Iterator<Item = K> {
        self.clone().at_least(lowest).values(move |value| self.clone().above(value))
    }

    /// As `values_from`, for a column that descends.
    pub fn values_down_from<K: Key + Copy>(self, highest: K) -> impl Iterator<Item = K> {
        self.clone().at_most(highest).values(move |value| self.clone().below(value))
    }

    fn values<K: Key + Copy>(self, after: impl Fn(K) -> Self) -> impl Iterator<Item = K> {
        let mut rest = Some(self);
        std::iter::from_fn(move || rest.take()?.first_key().inspect(|value| rest = Some(after(*value))))
    }

    /// The index's entries, without a visit to their rows.
    pub fn entries(&self) -> Entries<R> {
        Entries(Scan::start(&self.request, Reading::Keys))
    }

    /// Reads the first entry that has a row, or else the one after `most_passed` that have none.
    pub fn nearest<T>(&self, most_passed: usize, read: impl Fn(&Entry<R>) -> T) -> Option<T> {
        let (mut entries, mut passed) = (self.entries().with_marked(), 0);
        loop {
            let entry = entries.next_entry()?;
            let key = read(&entry);
            passed += 1;
            if passed > most_passed || entry.row().is_some() {
                return Some(key);
            }
        }
    }

    pub fn entries_at(&self, moment: &Moment) -> Entries<R> {
        Entries(Scan::start_at(&self.request, Reading::Keys, Some(moment)))
    }

    /// Every version that any later transaction may see.
    pub fn possible_rows(&self) -> Scan<R> {
        Scan::start(&self.request, Reading::NotGone)
    }

    /// Also returns what other open transactions have written. A row that is updated meanwhile can be
    /// missed or returned twice, so an empty result proves nothing without a later `rows`.
    pub fn dirty_rows(&self) -> impl Iterator<Item = (Stored<R>, Standing)> + use<R> {
        let mut scan = Scan::start(&self.request, Reading::Dirty);
        std::iter::from_fn(move || Some((scan.next()?, scan.noted_standing())))
    }

    /// Those of `dirty_rows` that another open transaction has written or is changing.
    pub fn changing_rows(&self) -> impl Iterator<Item = Stored<R>> + use<R> {
        Scan::start(&self.request, Reading::Dirty).only(|scan| scan.noted_standing() != Standing::Stable)
    }

    /// The first row, committed or not.
    pub fn probe(&self) -> Option<(Stored<R>, Standing)> {
        self.dirty_rows().next().or_else(|| self.first().map(|row| (row, Standing::Gone)))
    }

    /// Shuts out, until dropped, everyone else who takes the gate of the same key.
    pub fn gate(&self) -> Gate {
        self.gate_in(Mode::Exclusive)
    }

    pub fn gate_in(&self, mode: Mode) -> Gate {
        let mut hasher = self.hasher.clone();
        self.request.index.hash(&mut hasher);
        lock::gate(hasher.finish(), mode)
    }

    /// Waits for a transaction that is adding the key, as `INSERT ... ON CONFLICT` does.
    pub fn find_or_reserve(&self) -> Found<R> {
        loop {
            check_interrupts();
            if let Some(row) = self.only() {
                return Found::Row(row);
            }
            transaction::require_writable();
            let gate = self.gate();
            match self.probe() {
                None => return Found::Absent(gate),
                Some((_, standing)) => {
                    drop(gate);
                    standing.wait_for_writer();
                }
            }
        }
    }

    pub fn find_or_insert(&self, new: impl FnOnce() -> Result<R>) -> Result<Stored<R>> {
        match self.find_or_reserve() {
            Found::Row(row) => Ok(row),
            Found::Absent(_gate) => Ok(self.table.insert(new()?)),
        }
    }

    /// Edits the row of a unique key, or else a blank one, and returns whether it was new. If somebody else saves
    /// the row first, `edit` gets their version.
    pub fn upsert(&self, blank: impl FnOnce() -> R, mut edit: impl FnMut(&mut R)) -> bool {
        loop {
            match self.find_or_reserve() {
                Found::Row(mut row) => {
                    edit(&mut row);
                    if self.table.update(&mut row, Wait::Block).done() {
                        return false;
                    }
                }
                Found::Absent(_gate) => {
                    let mut row = blank();
                    edit(&mut row);
                    self.table.insert_one(&row);
                    return true;
                }
            }
        }
    }

    /// Edits the row of a unique key, waiting for it if need be. Returns whether `edit` asked for that.
    pub fn update_only(&self, mut edit: impl FnMut(&mut R) -> Result<bool>) -> Result<bool> {
        while let Some(mut row) = self.only() {
            if !edit(&mut row)? {
                break;
            }
            if self.table.update(&mut row, Wait::Block).done() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Edits every row that `edit` returns true for, waiting for rows that others hold.
    /// `edit` must return false for a row that it has already changed.
    pub fn update_all(&self, mut edit: impl FnMut(&mut R) -> Result<bool>) -> Result<usize> {
        let mut updated = 0;
        loop {
            let mut is_complete = true;
            for mut row in self.rows() {
                if edit(&mut row)? {
                    let is_done = self.table.update(&mut row, Wait::Block).done();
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
                self.rows().map(|row| self.table.delete(&row, Wait::Block).done()).collect();
            deleted += changes.iter().filter(|done| **done).count();
            if !changes.contains(&false) {
                return deleted;
            }
        }
    }
}
