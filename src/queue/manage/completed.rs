//! Finds a queue's newest completed jobs by the ranges of ids that its totals and tallies have.

use super::page::{Page, Way, in_order, later};
use crate::pg::Time;
use crate::queue::transition::open_tally;
use crate::store::*;
use std::cell::RefCell;
use std::iter;
use std::rc::Rc;

#[derive(Default)]
pub(super) struct Completed {
    ids: IdRanges,
    /// The first and the last time of an open tally.
    open: Option<(Time, Time)>,
}

impl Completed {
    fn add(&mut self, tally: &Tally) {
        self.ids.extend(tally.completed_ids());
        if tally.is_open.is_some() {
            let (first, last) = self.open.unwrap_or((tally.at, tally.at));
            self.open = Some((first.min(tally.at), last.max(tally.at)));
        }
    }

    fn read<'a>(mut self, page: &'a Page, queue: i64) -> Way<'a> {
        let total = TOTAL_BY_ID.eq(queue).backward().rows_at(&page.moment).next();
        self.ids.extend(total.iter().flat_map(|total| total.completed_ids()));
        let between = |&(low, high): &(i64, i64)| page.by_id(DONE_BY_ID.all().at_least(low).at_most(high), 0);
        let members = self.open.map(|times| open_tally::possible_members(queue, Shelf::Kept, times));
        let ranges = self.ids.ranges().iter().rev().map(between);
        in_order(Vec::from_iter(ranges.chain(members.map(|jobs| page.unordered(jobs)))))
    }

    pub fn find<'a>(page: &'a Page, queue: i64) -> Way<'a> {
        let (found, mut tallies) =
            (Rc::<RefCell<Self>>::default(), TALLY_BY_QUEUE.eq(queue).entries_at(&page.moment));
        let gathered = found.clone();
        let gather = iter::from_fn(move || {
            tallies.next_entry()?.row().inspect(|tally| gathered.borrow_mut().add(tally));
            Some(())
        });
        Box::new(gather.chain(later(move || found.take().read(page, queue))))
    }
}
