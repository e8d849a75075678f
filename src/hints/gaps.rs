//! Stretches of an index in which every row is dead, so that scans can leap over them.
//!
//! A gap is noted only after a scan has been costly, by a *survey*. Whoever writes a row cuts it out of its gap
//! afterwards, before committing, and a survey leaves out what was written while it ran.

use super::spans::Tag;
use super::stretch::{Point, Stretch};
use super::tree::{Id, Node, Order, Tree};
use crate::pg::shared::{Arena, SharedArray};
use crate::pg::{MILLISECOND, MINUTE, SECOND, Time};
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

const MOST_GAPS: usize = 1 << 14;
/// One more takes the place of the oldest, which then notes nothing.
const MOST_SURVEYS: usize = 16;
const MOST_NODES_TRIED: usize = 32;
/// A DBA's own writes cut no gap, so each is found anew in time. This is some 500 times the time to pass a page.
const LIFE_FOR_PAGE: i64 = 5 * MILLISECOND;
const LIFETIMES: (i64, i64) = (4 * SECOND, 10 * MINUTE);

pub(super) static ARENA: Arena<Gaps, Node<Option<Gap>>> =
    Arena::new([c"pg_scheduler gap tree", c"pg_scheduler gaps"], MOST_GAPS);
pub(super) static LATEST_END: SharedArray<AtomicI64> = SharedArray::new(c"pg_scheduler last gap", 1);

#[derive(Clone, Copy)]
pub(super) struct Gap {
    tag: Tag,
    rows: Stretch,
    /// For one that was joined from several, the earliest.
    found_at: Time,
    lifetime: i64,
    era: u64,
}

struct ByEnd;

impl Order<Option<Gap>> for ByEnd {
    const LINKS: usize = 0;
    type Key = Option<(u64, Point)>;
    fn key(gap: &Option<Gap>) -> Self::Key {
        gap.map(|gap| (gap.tag.0, gap.rows.to))
    }
}

#[derive(Clone, Copy)]
struct Watch {
    survey: u64,
    tag: Tag,
    rows: Stretch,
    written: Option<Stretch>,
}

/// The gaps of one tag do not overlap.
#[derive(Default)]
pub(super) struct Gaps {
    tree: Tree<ByEnd>,
    last_node: Id,
    watches: [Option<Watch>; MOST_SURVEYS],
    surveys: u64,
    /// Only the gaps of this one count.
    era: u64,
}

struct Chart<'a> {
    gaps: &'a mut Gaps,
    nodes: &'a mut [Node<Option<Gap>>],
    now: Time,
}

fn with<T>(work: impl FnOnce(&mut Chart) -> T) -> T {
    ARENA.with(|gaps, nodes| work(&mut Chart { gaps, nodes, now: Time::now() }))
}

impl Chart<'_> {
    fn trusted(&self, id: Id) -> Option<Gap> {
        self.nodes[usize::from(id)]
            .item
            .filter(|gap| gap.era == self.gaps.era && (0..gap.lifetime).contains(&(self.now - gap.found_at)))
    }

    fn remove(&mut self, id: Id) {
        if self.nodes[usize::from(id)].item.is_some() {
            self.gaps.tree.remove(self.nodes, id);
            self.nodes[usize::from(id)].item = None;
        }
    }

    fn first_in(&mut self, tag: Tag, rows: Stretch) -> Option<(Id, Gap)> {
        loop {
            let id = self.gaps.tree.first(self.nodes, |key| key >= Some((tag.0, rows.from)))?;
            self.nodes[usize::from(id)].item.filter(|gap| gap.tag == tag && gap.rows.from <= rows.to)?;
            match self.trusted(id) {
                Some(gap) => return Some((id, gap)),
                None => self.remove(id),
            }
        }
    }

    fn insert(&mut self, gap: Gap) {
        for _ in 0..MOST_NODES_TRIED {
            self.gaps.last_node = self.gaps.last_node % (self.nodes.len() - 1) as Id + 1;
            if self.trusted(self.gaps.last_node).is_none() {
                break;
            }
        }
        let id = self.gaps.last_node;
        self.remove(id);
        self.nodes[usize::from(id)].item = Some(gap);
        self.gaps.tree.insert(self.nodes, id);
    }

    fn add(&mut self, mut new: Gap) {
        while let Some((id, old)) = self.first_in(new.tag, new.rows) {
            self.remove(id);
            (new.rows, new.found_at, new.lifetime) =
                (new.rows.joined(old.rows), new.found_at.min(old.found_at), new.lifetime.max(old.lifetime));
        }
        self.insert(new);
    }

    fn cut(&mut self, tag: Tag, written: Stretch) {
        for watch in self.gaps.watches.iter_mut().flatten() {
            if watch.tag == tag && watch.rows.overlaps(written) {
                watch.written = Some(watch.written.map_or(written, |earlier| earlier.joined(written)));
            }
        }
        while let Some((id, gap)) = self.first_in(tag, written) {
            self.remove(id);
            for rows in gap.rows.without(written).filter(|rows| rows.is_worth_a_leap()) {
                self.insert(Gap { rows, ..gap });
            }
        }
    }

    fn begin_survey(&mut self, tag: Tag, rows: Stretch) -> Survey {
        self.gaps.surveys += 1;
        let survey = self.gaps.surveys;
        self.gaps.watches[survey as usize % MOST_SURVEYS] = Some(Watch { survey, tag, rows, written: None });
        Survey { number: survey, began_at: self.now }
    }

    fn note(&mut self, survey: &Survey, rows: Stretch, pages: i64) {
        let watch = self.gaps.watches[survey.number as usize % MOST_SURVEYS];
        let Some(Watch { tag, written, .. }) = watch.filter(|watch| watch.survey == survey.number) else {
            return;
        };
        let lifetime = (LIFE_FOR_PAGE * pages).clamp(LIFETIMES.0, LIFETIMES.1);
        let gap = Gap { tag, rows, found_at: survey.began_at, lifetime, era: self.gaps.era };
        match written {
            Some(written) => rows.without(written).for_each(|rows| self.add(Gap { rows, ..gap })),
            None => self.add(gap),
        }
    }
}

/// Call before a survey up to that time, if writers go by `may_reach`.
pub fn reach(time: Time) {
    LATEST_END.all()[0].fetch_max(time.0, SeqCst);
}

/// While this is false, a row of that time is in no gap. It is false for nearly every new job.
#[inline]
pub fn may_reach(time: Time) -> bool {
    time.0 <= LATEST_END.all()[0].load(SeqCst)
}

/// The first gap that has some of the rows.
pub fn first_in(tag: Tag, rows: Stretch) -> Option<Stretch> {
    with(|chart| chart.first_in(tag, rows).map(|(_, gap)| gap.rows))
}

/// Call after writing the rows.
pub fn cut(tag: Tag, written: Stretch) {
    with(|chart| chart.cut(tag, written));
}

/// For when rows may have been written that cut no gap.
pub fn forget_all() {
    with(|chart| (chart.gaps.era, chart.gaps.watches) = (chart.gaps.era + 1, Default::default()));
}

pub struct Survey {
    number: u64,
    began_at: Time,
}

impl Survey {
    /// Call before reading the rows.
    pub fn begin(tag: Tag, rows: Stretch) -> Self {
        with(|chart| chart.begin_survey(tag, rows))
    }

    /// No transaction can see any of these rows again, and it took that many pages to find out.
    pub fn note(&self, rows: Stretch, pages: i64) {
        with(|chart| chart.note(self, rows, pages));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    const TAGS: [Tag; 2] = [Tag(1), Tag(2)];

    fn point(place: i64) -> Point {
        (Time(place * MINUTE), place)
    }

    fn stretch(from: i64, to: i64) -> Stretch {
        Stretch { from: point(from), to: point(to) }
    }

    fn with_chart(work: impl FnOnce(&mut Chart)) {
        let mut nodes = Vec::from_iter((0..12).map(|_| Node::default()));
        work(&mut Chart { gaps: &mut Gaps::default(), nodes: &mut nodes, now: Time(SECOND) });
    }

    #[test]
    fn no_gap_has_a_live_row_whatever_is_written_during_its_survey() {
        let (mut random, mut leaps) = (fastrand::Rng::with_seed(1), 0);
        let (mut live, mut surveys) = (BTreeSet::new(), Vec::new());
        with_chart(|chart| {
            for _ in 0..50_000 {
                let (tag, from) = (TAGS[random.usize(..2)], random.i64(0..200));
                let to = from + random.i64(0..40);
                chart.now = chart.now + random.i64(0..10 * MILLISECOND);
                match random.u8(..8) {
                    0 => {
                        live.insert((tag.0, from));
                        chart.cut(tag, Stretch::only(point(from)));
                    }
                    1 | 2 => live.retain(|row| !((tag.0, from)..=(tag.0, to)).contains(row)),
                    3..=5 if live.range((tag.0, from)..=(tag.0, to)).next().is_none() => {
                        surveys.push((chart.begin_survey(tag, stretch(from, to)), stretch(from, to)));
                    }
                    _ if !surveys.is_empty() => {
                        let (survey, rows) = surveys.swap_remove(random.usize(..surveys.len()));
                        chart.note(&survey, rows, 1);
                    }
                    _ => {}
                }
                leaps += usize::from(chart.first_in(tag, stretch(from, from)).is_some());
                assert!(live.iter().all(|&(tag, row)| chart.first_in(Tag(tag), stretch(row, row)).is_none()));
            }
        });
        assert!(leaps > 10_000);
    }

    #[test]
    fn a_gap_that_grows_is_still_found_anew() {
        with_chart(|chart| {
            for second in 0..LIFETIMES.0 / SECOND {
                let survey = chart.begin_survey(TAGS[0], stretch(second, second + 1));
                chart.note(&survey, stretch(second, second + 1), 1);
                let gap = chart.first_in(TAGS[0], stretch(0, 0));
                assert_eq!(gap.map(|(_, gap)| gap.rows), Some(stretch(0, second + 1)));
                chart.now = chart.now + SECOND;
            }
            assert!(chart.first_in(TAGS[0], stretch(0, 99)).is_none());
        });
    }
}
