//! Collects the newest jobs that match, from scans that advance one index entry at a time.
//!
//! No index holds all of a queue's jobs in the order of their ids, because every job would pay for it. So the
//! ways to find them take turns, and the first to finish is enough.

use crate::pg::{Entry, Moment, Query};
use crate::store::*;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::iter;

/// A way to find some of the page's jobs. Each item is a turn, and the end means that it has found them all.
pub(super) type Way<'a> = Box<dyn Iterator<Item = ()> + 'a>;

/// Ends when any of them does.
pub(super) fn race<'a>(mut ways: Vec<Way<'a>>) -> Way<'a> {
    Box::new(iter::from_fn(move || ways.iter_mut().try_for_each(Iterator::next)).fuse())
}

/// Ends when all of them have. What one finds can shorten the others.
pub(super) fn together<'a>(mut ways: Vec<Way<'a>>) -> Way<'a> {
    Box::new(iter::from_fn(move || {
        ways.retain_mut(|way| way.next().is_some());
        (!ways.is_empty()).then_some(())
    }))
}

/// One after another. One that is empty costs a turn too.
pub(super) fn in_order<'a>(ways: impl IntoIterator<Item = Way<'a>> + 'a) -> Way<'a> {
    Box::new(ways.into_iter().flat_map(|way| iter::once(()).chain(way)))
}

/// Puts the way together at its first turn.
pub(super) fn later<'a>(make: impl FnOnce() -> Way<'a> + 'a) -> Way<'a> {
    Box::new(iter::once_with(make).flatten())
}

pub(super) struct Page<'f> {
    pub moment: Moment,
    pub before: i64,
    most: usize,
    matches: &'f dyn Fn(&Job) -> bool,
    ids: RefCell<BTreeSet<i64>>,
}

impl<'f> Page<'f> {
    pub fn new(before: i64, most: usize, matches: &'f dyn Fn(&Job) -> bool) -> Self {
        Self { moment: Moment::now(), before, most, matches, ids: RefCell::default() }
    }

    pub fn newest_first(&self) -> Vec<i64> {
        self.ids.borrow().iter().rev().copied().collect()
    }

    /// No id up to this can still join the page.
    pub fn floor(&self) -> i64 {
        let ids = self.ids.borrow();
        ids.first().filter(|_| ids.len() == self.most).map_or(i64::MIN, |lowest| *lowest)
    }

    pub fn offer(&self, entry: Entry<Job>) {
        if let Some(job) = entry.row().filter(|job| job.id < self.before && (self.matches)(job)) {
            let mut ids = self.ids.borrow_mut();
            if ids.insert(job.id) && ids.len() > self.most {
                ids.pop_first();
            }
        }
    }

    /// Goes backward, for as long as `is_wanted` holds.
    fn while_wanted<'a>(
        &'a self,
        jobs: Query<Job>,
        mut is_wanted: impl FnMut(&Entry<Job>) -> bool + 'a,
    ) -> Way<'a> {
        later(move || {
            let mut entries = jobs.backward().entries_at(&self.moment);
            Box::new(iter::from_fn(move || {
                entries.next_entry().filter(&mut is_wanted).map(|entry| self.offer(entry))
            }))
        })
    }

    pub fn unordered(&self, jobs: Query<Job>) -> Way<'_> {
        self.while_wanted(jobs, |_| true)
    }

    /// The query's next column, which is at `place` in its index, is the id.
    pub fn by_id(&self, jobs: Query<Job>, place: usize) -> Way<'_> {
        self.while_wanted(jobs.below(self.before), move |entry| entry.column::<i64>(place) > self.floor())
    }
}
