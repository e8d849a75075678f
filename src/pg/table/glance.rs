//! Reads entries of a B-tree from the leaf that this backend last read, without the server's scan.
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
const FIRST_ENTRIES: usize = 12;
/// For a reader that wants more than those.
const FURTHER_ENTRIES: usize = 128;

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
    /// More may follow on another leaf, from this bound on.
    Bound(IndexTuple),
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
                Some(true) => Next::Bound(item),
                None => Next::Unknown,
            }
        }
    }

    /// The places of about `most` entries up to `to`, and where the rest begin. The start's pair is `from`.
    fn places(mut self, (from, to): (Point, Point), most: usize) -> (Vec<ItemPointerData>, Option<Point>) {
        let (mut places, mut last, mut before_last) = (Vec::with_capacity(most + 1), from, 0);
        while places.len() <= most {
            let (item, is_bound) = match self.next() {
                Next::Item(item) => (item, false),
                Next::Bound(item) => (item, true),
                Next::End => return (places, None),
                Next::Unknown => break,
            };
            // SAFETY: it is an item of the key's index, without NULLs.
            let point = unsafe { self.key.last_pair(item) };
            if point > to {
                return (places, None);
            }
            if point > last {
                (last, before_last) = (point, places.len());
            }
            if is_bound {
                break;
            }
            // SAFETY: as above.
            places.extend_from_slice(unsafe { btree::places_of(item) });
        }
        // The last key may have more entries.
        places.truncate(before_last);
        (places, Some(last))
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
                    let next = key.item_after(start, &leaf, false, None).ok()?;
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
    /// The last row's page, which is pinned.
    page: Option<(u32, Buffer)>,
    /// Of the latest entries, how many more had a row than had none.
    surplus: isize,
    /// Where a scan must go on, unless these are all.
    pub rest: Option<Point>,
    /// Whether it stopped early, at the end of its leaf or at a key with many entries.
    pub is_short: bool,
    row: PhantomData<R>,
}

impl<R> Glance<R> {
    /// The request's pair is the first of `ends`.
    pub(super) fn start(request: &Request, ends: (Point, Point)) -> Option<Self> {
        // The snapshot comes first, so it sees no row that has taken the place of one that was vacuumed since.
        let (table, moment) = (Open::new(request.table), Moment::now());
        let (places, page, surplus, rest, is_short, row) = Default::default();
        let mut glance = Self { table, moment, places, page, surplus, rest, is_short, row };
        glance.take(request, ends, FIRST_ENTRIES).then_some(glance)
    }

    /// As `start`, from `rest`. Dead rows are left to a scan, which marks them and can leap.
    pub(super) fn go_on(&mut self, request: &Request, ends: (Point, Point)) -> bool {
        std::mem::take(&mut self.surplus) > 0 && self.take(request, ends, FURTHER_ENTRIES)
    }

    fn take(&mut self, request: &Request, ends: (Point, Point), most: usize) -> bool {
        let Some((places, rest)) = self.table.glance(request, |items| items.places(ends, most)) else {
            return false;
        };
        (self.is_short, self.places, self.rest) = (places.len() + 2 < most, places.into_iter(), rest);
        true
    }

    fn release_page(&mut self) {
        // SAFETY: `fetch` has pinned it.
        self.page.take().inspect(|(_, buffer)| unsafe { hot::ReleaseBuffer(*buffer) });
    }
}

impl<R: Record> Glance<R> {
    fn fetch(&mut self, mut place: ItemPointerData) -> Option<Stored<R>> {
        check_interrupts();
        let (relation, snapshot, mut tuple) = (self.table.relation, self.moment.0, HeapTupleData::default());
        let page = item_pointer_get_both(place).0;
        let is_new_page = self.page.is_none_or(|(last, _)| last != page);
        if is_new_page {
            self.release_page();
        }
        // SAFETY: these are the steps of the heap's own fetch for an index. The table's lock keeps the page, which is
        // pinned until the row has been copied. The table was checked against `R` when it was opened.
        unsafe {
            let (_, buffer) = *self.page.get_or_insert_with(|| (page, hot::ReadBuffer(relation, page)));
            let is_wanted = hot::guarded(|| {
                if is_new_page {
                    hot::bare::heap_page_prune_opt(relation, buffer);
                }
                hot::bare::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as _);
                let is_all_dead = std::ptr::null_mut();
                let is_wanted = hot::bare::heap_hot_search_buffer(
                    &mut place,
                    relation,
                    buffer,
                    snapshot,
                    &mut tuple,
                    is_all_dead,
                    true,
                ) && is_stable(&mut tuple, buffer);
                hot::bare::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as _);
                is_wanted
            });
            is_wanted.then(|| self.table.read(tuple, Some((*snapshot).curcid)))
        }
    }
}

impl<R: Record> Iterator for Glance<R> {
    type Item = Stored<R>;

    fn next(&mut self) -> Option<Stored<R>> {
        while let Some(place) = self.places.next() {
            let row = self.fetch(place);
            self.surplus += if row.is_some() { 1 } else { -1 };
            if row.is_some() {
                return row;
            }
        }
        None
    }
}

impl<R> Drop for Glance<R> {
    fn drop(&mut self) {
        // After an error, the rollback releases it.
        if !std::thread::panicking() {
            self.release_page();
        }
    }
}
