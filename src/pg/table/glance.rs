//! Reads a few entries of a B-tree from the leaf that this backend last read, without the server's scan.
//!
//! That scan descends, and then compares every entry up to the end of its leaf. As in `tip`, a leaf that is remembered
//! is trusted only for what it holds now: an item before the start shows that no wanted entry is further left.

use super::btree::{self, Probe};
use super::integer_key::{Entry, IntegerKey};
use super::leaf::Leaf;
use super::open::Open;
use super::scan::{Moment, Request};
use super::version::{Stored, is_stable};
use crate::pg::server::interrupts::check_interrupts;
use crate::pg::server::memory::in_scratch_memory;
use crate::pg::server::record::Record;
use crate::pg::server::time::Time;
use crate::pg::server::{hot, transaction};
use pgrx::itemptr::item_pointer_get_both;
use pgrx::pg_sys::{self, Buffer, HeapTupleData, IndexTuple, ItemPointerData};
use std::marker::PhantomData;

/// Enough to get past the jobs that other consumers are taking.
const MOST_ENTRIES: usize = 12;

type Point = (Time, i64);

/// A leaf's items from a request's start on, for as long as they pass its equalities.
struct Items<'a> {
    key: &'a IntegerKey,
    start: &'a Entry,
    equal: usize,
    /// `None` in an index without pages.
    leaf: Option<&'a Leaf>,
    next: u16,
}

enum Next {
    Item(IndexTuple),
    End,
    /// More may follow on another leaf.
    Unknown,
}

impl Items<'_> {
    fn next(&mut self) -> Next {
        let Some(leaf) = self.leaf else { return Next::End };
        let is_entry = leaf.entries().contains(&self.next);
        if !is_entry && leaf.right_neighbour().is_none() {
            return Next::End;
        }
        // SAFETY: the leaf is of the key's index, and has that entry, or else a bound.
        unsafe {
            let item = leaf.item(if is_entry { self.next } else { Leaf::BOUND });
            self.next += 1;
            match self.key.starts_alike(self.start, item, self.equal) {
                Some(false) => Next::End,
                Some(true) if is_entry => Next::Item(item),
                _ => Next::Unknown,
            }
        }
    }
}

impl Open {
    /// `None` leaves it to the server. The request's conditions are equalities, and with its pair they fill the key.
    fn glance<T>(&self, request: &Request, read: impl Fn(Items) -> T) -> Option<T> {
        let (index, equal) = (self.layout.index(request.index), request.count);
        self.lock_index(index);
        let keys = self.keys(index);
        // A serializable read of a row would take a predicate lock.
        let key = keys
            .integers
            .as_ref()
            .filter(|_| !self.layout.is_stale.get() && !transaction::is_serializable())?;
        let conditions = request.conditions[..equal].iter().chain(request.pair.iter().flatten());
        let start =
            &key.lowest_entry(conditions.map(|condition| (condition.type_oid, condition.value)), equal)?;
        // SAFETY: the index is open until the end, and a B-tree's file never loses a page. Each buffer has a page of
        // it, and is locked until it is released here.
        unsafe {
            let read_in = |buffer: Buffer, is_leftmost: bool| {
                keys.last_read.set(Some(hot::BufferGetBlockNumber(buffer)));
                let seen = Leaf::in_buffer(buffer).and_then(|leaf| {
                    let next = key.item_after(start, &leaf, false).ok()?;
                    (is_leftmost || next > leaf.entries().start)
                        .then(|| read(Items { key, start, equal, leaf: Some(&leaf), next }))
                });
                hot::UnlockReleaseBuffer(buffer);
                seen
            };
            let relation = self.open_index(index);
            let in_last = |page| {
                let buffer = hot::ReadBuffer(relation, page);
                hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                read_in(buffer, false)
            };
            let descend =
                || match Probe::new(relation, start.as_tuple(), true)?.lock_leaf_to_read(self.relation) {
                    Some(buffer) => read_in(buffer, true),
                    None => Some(read(Items { key, start, equal, leaf: None, next: 0 })),
                };
            let seen = keys.last_read.get().and_then(in_last).or_else(|| in_scratch_memory(descend));
            hot::RelationClose(relation);
            seen
        }
    }
}

/// Whether an index is known to have no entry, dead or alive, with the whole key that the request gives.
pub(super) fn finds_nothing(request: &Request) -> bool {
    Open::new(request.table).glance(request, |mut items| matches!(items.next(), Next::End)) == Some(true)
}

/// The first rows of a stretch, as `Query::stable_rows` has them.
pub struct Glance<R> {
    table: Open,
    moment: Moment,
    places: std::vec::IntoIter<ItemPointerData>,
    /// Where a scan must go on, unless these are all.
    pub rest: Option<Point>,
    row: PhantomData<R>,
}

impl<R> Glance<R> {
    /// Before the first row is read: whether it stopped early, at the end of its leaf or at a key with many entries.
    pub fn is_short(&self) -> bool {
        self.places.len() + 2 < MOST_ENTRIES
    }

    /// The request's pair is `from`.
    pub(super) fn start(request: &Request, (from, to): (Point, Point)) -> Option<Self> {
        // The snapshot comes first, so it sees no row that has taken the place of one that was vacuumed since.
        let (table, moment) = (Open::new(request.table), Moment::now());
        let (places, rest) = table.glance(request, |mut items| {
            let (mut places, mut last, mut before_last) = (Vec::with_capacity(MOST_ENTRIES + 1), from, 0);
            while places.len() <= MOST_ENTRIES {
                let item = match items.next() {
                    Next::Item(item) => item,
                    Next::End => return (places, None),
                    Next::Unknown => break,
                };
                // SAFETY: it is an entry of the key's index, without NULLs.
                let (point, rows) = unsafe { (items.key.last_pair(item), btree::places_of(item)) };
                if point > to {
                    return (places, None);
                }
                if point > last {
                    (last, before_last) = (point, places.len());
                }
                places.extend_from_slice(rows);
            }
            // The last key may have more entries.
            places.truncate(before_last);
            (places, Some(last))
        })?;
        Some(Self { table, moment, places: places.into_iter(), rest, row: PhantomData })
    }
}

impl<R: Record> Glance<R> {
    fn fetch(&self, mut place: ItemPointerData) -> Option<Stored<R>> {
        check_interrupts();
        let (relation, snapshot, mut tuple) = (self.table.relation, self.moment.0, HeapTupleData::default());
        // SAFETY: these are the steps of the heap's own fetch for an index. The table's lock keeps the page, which is
        // pinned until the row has been copied. The table was checked against `R` when it was opened.
        unsafe {
            let buffer = hot::ReadBuffer(relation, item_pointer_get_both(place).0);
            let is_visible = hot::guarded(|| {
                hot::bare::heap_page_prune_opt(relation, buffer);
                hot::bare::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                let is_all_dead = std::ptr::null_mut();
                hot::bare::heap_hot_search_buffer(
                    &mut place,
                    relation,
                    buffer,
                    snapshot,
                    &mut tuple,
                    is_all_dead,
                    true,
                )
            });
            let is_wanted = is_visible && is_stable(&mut tuple, buffer);
            hot::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
            let row = is_wanted.then(|| self.table.read(tuple, Some((*snapshot).curcid)));
            hot::ReleaseBuffer(buffer);
            row
        }
    }
}

impl<R: Record> Iterator for Glance<R> {
    type Item = Stored<R>;

    fn next(&mut self) -> Option<Stored<R>> {
        loop {
            let place = self.places.next()?;
            if let Some(row) = self.fetch(place) {
                return Some(row);
            }
        }
    }
}
