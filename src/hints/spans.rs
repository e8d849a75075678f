//! Where, in an index, the live rows of a much-used key can be. An old snapshot keeps every row that the
//! key ever had, and a search for the live ones would pass them all.
//!
//! A key has an entry only once a search has been costly. A *survey* then finds its live rows. Whoever writes
//! a row covers it afterwards, before committing, and a survey adds what was covered while it ran.
//!
//! The rows that a transaction has deleted are still live to others. So the one that made the last survey
//! also has spans of its own, without them.

use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::transaction::{self, Stint};
use crate::pg::{SECOND, Time};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

const SET_COUNT: usize = 256;
const MOST_SPANS: usize = 8;

pub(super) static SETS: SharedArray<Mutex<[Option<Entry>; 4]>> =
    SharedArray::new(c"pg_scheduler spans", SET_COUNT);
pub(super) static ENTRY_COUNT: SharedArray<AtomicUsize> = SharedArray::new(c"pg_scheduler span count", 1);

/// Closed ranges that ascend. With too many, the two nearest become one.
#[derive(Clone, Copy, Default)]
pub struct Spans {
    ranges: [(i64, i64); MOST_SPANS + 1],
    count: usize,
}

impl Spans {
    pub fn ranges(&self) -> &[(i64, i64)] {
        &self.ranges[..self.count]
    }

    /// Then some may have been joined over many dead rows.
    pub fn is_full(&self) -> bool {
        self.count == MOST_SPANS
    }

    fn join_with_next(&mut self, place: usize) {
        self.ranges[place].1 = self.ranges[place].1.max(self.ranges[place + 1].1);
        self.ranges.copy_within(place + 2..self.count, place + 1);
        self.count -= 1;
    }

    pub fn cover(&mut self, range: (i64, i64)) {
        let place = self.ranges().partition_point(|other| *other < range);
        self.ranges.copy_within(place..self.count, place + 1);
        (self.ranges[place], self.count) = (range, self.count + 1);
        let gap =
            |spans: &Self, place: usize| spans.ranges[place + 1].0.saturating_sub(spans.ranges[place].1);
        while let Some(nearest) = (0..self.count - 1).min_by_key(|place| gap(self, *place))
            && (gap(self, nearest) <= 1 || self.count > MOST_SPANS)
        {
            self.join_with_next(nearest);
        }
    }
}

/// Whom a survey is for.
#[derive(Clone, Copy)]
pub enum Audience {
    Everyone,
    ThisTransaction,
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    tag: Tag,
    /// `None` until the first survey has ended.
    spans: Option<Spans>,
    private: Option<(Stint, Spans)>,
    /// Counts the rows that were covered in a new place, which a search in progress may have missed.
    moves: u64,
    /// When the survey in progress began, and what has been covered since.
    survey: Option<(Time, Spans)>,
    gaps: Option<u64>,
    /// A DBA's own writes cover nothing, so an entry is kept only for a while.
    trusted: (Time, Time),
}

impl Entry {
    fn own_spans(&self) -> Option<Spans> {
        self.private.filter(|(stint, _)| transaction::stint() == Some(*stint)).map(|(_, spans)| spans)
    }
}

#[derive(Clone, Copy)]
pub struct Known {
    pub spans: Spans,
    /// Changes when a row moves.
    pub moves: u64,
    /// The number under which the spans have gaps, if they do.
    pub gaps: Option<u64>,
}

/// A hash of a database, an index and a key.
#[derive(Clone, Copy, PartialEq)]
pub struct Tag(pub u64);

/// While this is false, a writer need not work out its tags.
pub fn is_any_kept() -> bool {
    ENTRY_COUNT.all()[0].load(SeqCst) > 0
}

impl Tag {
    fn with_set<T>(self, work: impl FnOnce(&mut [Option<Entry>; 4]) -> T) -> T {
        SETS.all()[self.0 as usize % SET_COUNT].with(work)
    }

    fn with<T>(self, work: impl FnOnce(&mut Entry) -> Option<T>) -> Option<T> {
        self.with_set(|set| set.iter_mut().flatten().find(|entry| entry.tag == self).and_then(work))
    }

    pub fn known(self) -> Option<Known> {
        let now = Time::now();
        self.with_set(|set| {
            let is_old = |entry: &mut Entry| !(entry.trusted.0..entry.trusted.1).contains(&now);
            let dropped = set.iter_mut().filter_map(|entry| entry.take_if(is_old)).count();
            if dropped > 0 {
                ENTRY_COUNT.all()[0].fetch_sub(dropped, SeqCst);
            }
            let entry = set.iter().flatten().find(|entry| entry.tag == self)?;
            Some(Known { spans: entry.own_spans().or(entry.spans)?, moves: entry.moves, gaps: entry.gaps })
        })
    }

    /// Call before a survey for gaps. No two entries have the same number, so none inherits gaps that were not cut.
    pub fn allow_gaps(self) -> Option<u64> {
        self.with(|entry| Some(*entry.gaps.get_or_insert_with(|| fastrand::u64(..))))
    }

    /// Returns the number of the gaps that the caller must cut.
    pub fn cover(self, key: i64, has_moved: bool) -> Option<u64> {
        self.with(|entry| {
            let covered = entry.survey.as_mut().map(|(_, covered)| covered);
            let private = entry.private.as_mut().map(|(_, spans)| spans);
            entry.spans.iter_mut().chain(private).chain(covered).for_each(|spans| spans.cover((key, key)));
            entry.moves += u64::from(has_moved);
            entry.gaps
        })
    }

    /// Has `find` look for the live rows, within the spans and gaps that are known. Does nothing if another process is at it.
    pub fn survey(self, find: impl Fn(Option<Spans>, Option<u64>, Audience) -> Spans) {
        let began = Time::now();
        let known = self.with_set(|set| {
            let rank = |entry: &&mut Option<Entry>| {
                entry.map_or((true, Time::MIN), |entry| (entry.tag != self, entry.trusted.1))
            };
            let place = set.iter_mut().min_by_key(rank)?;
            ENTRY_COUNT.all()[0].fetch_add(usize::from(place.is_none()), SeqCst);
            place.take_if(|entry| entry.tag != self);
            let trusted = (began - SECOND, began + 60 * SECOND);
            let entry = place.get_or_insert(Entry {
                tag: self,
                spans: None,
                private: None,
                moves: fastrand::u64(..1 << 62),
                survey: None,
                gaps: None,
                trusted,
            });
            let is_free = entry.survey.is_none_or(|(since, _)| began - since > 10 * SECOND);
            is_free.then(|| entry.survey = Some((began, Spans::default())))?;
            Some((entry.spans, entry.own_spans(), entry.gaps))
        });
        let Some((known, own, gaps)) = known else { return };
        let mut found =
            known.filter(|_| own.is_some()).unwrap_or_else(|| find(known, gaps, Audience::Everyone));
        let mut private = transaction::stint()
            .map(|stint| (stint, find(own.or(Some(found)), gaps, Audience::ThisTransaction)));
        let now = Time::now();
        self.with(|entry| {
            let (_, covered) = entry.survey.take_if(|(since, _)| *since == began)?;
            for spans in private.as_mut().map(|(_, spans)| spans).into_iter().chain([&mut found]) {
                covered.ranges().iter().for_each(|range| spans.cover(*range));
            }
            entry.private = private.or(entry.private);
            if entry.spans.replace(found).is_none() {
                entry.trusted.1 = now + (500 * (now - began)).max(4 * SECOND);
            }
            Some(())
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_ascend_and_keep_every_key_covered() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in (1..40).cycle().take(400) {
            let mut spans = Spans::default();
            let ranges: Vec<_> =
                (0..count).map(|_| random.i64(0..999)).map(|low| (low, low + low % 7 * (low % 5))).collect();
            ranges.iter().for_each(|range| spans.cover(*range));
            assert!(
                ranges
                    .iter()
                    .all(|(low, high)| spans.ranges().iter().any(|span| span.0 <= *low && *high <= span.1))
            );
            assert!(
                spans.count <= MOST_SPANS && spans.ranges().is_sorted_by(|first, second| first.1 < second.0)
            );
        }
    }
}
