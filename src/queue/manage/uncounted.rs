//! Brings back into a queue's ranges of ids the completed jobs that edited or deleted totals leave out.

use crate::pg::Moment;
use crate::queue::live::locking;
use crate::store::*;
use std::collections::HashSet;

/// The same that `verify` reports.
fn uncounted_jobs(queue: i64) -> IdRanges {
    let moment = Moment::now();
    let totals = TOTAL_BY_ID.eq(queue).rows_at(&moment);
    let (mut counted, mut tallies) =
        (Vec::from_iter(totals.flat_map(|total| total.completed_ids())), HashSet::new());
    for tally in TALLY_BY_QUEUE.eq(queue).rows_at(&moment) {
        counted.extend(tally.completed_ids());
        tallies.insert(tally.id);
    }
    counted.sort_unstable();
    // Ranges overlap, so each ends where the furthest so far does.
    (1..counted.len()).for_each(|place| counted[place].1 = counted[place].1.max(counted[place - 1].1));
    let is_counted = |job: &Job| {
        let begun = &counted[..counted.partition_point(|(low, _)| *low <= job.id)];
        begun.last().is_some_and(|(_, high)| job.id <= *high)
            || job.tally_id.is_some_and(|id| tallies.contains(&id))
    };
    let mut uncounted = IdRanges::default();
    for shelf in [Shelf::Kept, Shelf::PinnedKept] {
        let jobs = DONE_BY_SHELF.eq(queue).eq(shelf).eq(State::Completed).rows_at(&moment);
        let missed = jobs.filter(|job| !is_counted(job));
        uncounted.extend(missed.map(|job| (job.id, job.id)));
    }
    uncounted
}

/// It reads the whole history, so the ticker does not do it unasked.
pub fn cover(queue: &Queue) {
    let ids = uncounted_jobs(queue.id);
    if !ids.ranges().is_empty() {
        locking::keep_from_dropping(&queue.name);
        if QUEUE_BY_ID.get(queue.id).is_some() {
            Total { id: queue.id, ..Total::default() }.add_to_stored(Some(ids));
        }
    }
}
