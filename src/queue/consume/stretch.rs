//! Reading one stretch of an index of waiting jobs, and no entry past its end.

use crate::hints::stretch::Stretch;
use crate::pg::{Query, Stored};
use crate::store::Job;

/// The query's next columns are `run_at` and the id. A job that is being changed is left out: should that be
/// undone, its taker tells shared memory.
pub(super) fn waiting_in(jobs: Query<Job>, stretch: Stretch) -> impl Iterator<Item = Stored<Job>> {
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
