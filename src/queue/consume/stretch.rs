//! Reading one stretch of an index of waiting jobs, and no entry past its end.

use crate::hints::stretch::Stretch;
use crate::pg::{Query, Stored, Time};
use crate::store::Job;
use std::cell::Cell;

const IDS_IN_FIRST_SCAN: i64 = 12;

thread_local!(static LAST_START: Cell<Time> = const { Cell::new(Time::MAX) });

/// The query's next columns are `run_at` and the id. A job that is being changed is left out: should that be
/// undone, its taker tells shared memory.
pub(super) fn waiting_in(jobs: Query<Job>, stretch: Stretch) -> impl Iterator<Item = Stored<Job>> {
    // A scan compares every entry up to the end of its leaf, which is a fifth of a single claim and ack. Among jobs
    // that were added together, the next is known to be near.
    let (run_at, id) = stretch.from;
    let end = (run_at, id.saturating_add(IDS_IN_FIRST_SCAN));
    let rest = stretch.after(end).filter(|_| LAST_START.replace(run_at) == run_at);
    let mut rest = rest.map(|rest| Box::new((jobs.clone(), rest)));
    let mut rows = scan(jobs, if rest.is_some() { Stretch { to: end, ..stretch } } else { stretch });
    std::iter::from_fn(move || {
        rows.next().or_else(|| {
            let (jobs, rest) = *rest.take()?;
            rows = scan(jobs, rest);
            rows.next()
        })
    })
}

fn scan(jobs: Query<Job>, stretch: Stretch) -> impl Iterator<Item = Stored<Job>> {
    let Stretch { from, to } = stretch;
    // A B-tree cannot end a scan at a pair of values, so the last instant has a scan of its own.
    let mut last = (!stretch.is_open()).then(|| {
        Box::new(jobs.clone().eq(to.0).at_least(if from.0 == to.0 { from.1 } else { 0 }).at_most(to.1))
    });
    let earlier = if stretch.is_open() { jobs } else { jobs.below(to.0) };
    let mut scan = (from.0 < to.0).then(|| earlier.starting_at(from.0, from.1).stable_rows());
    std::iter::from_fn(move || {
        scan.as_mut().and_then(Iterator::next).or_else(|| scan.insert(last.take()?.stable_rows()).next())
    })
}
