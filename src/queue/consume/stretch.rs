//! Reading one stretch of an index of waiting jobs, and no entry past its end.

use crate::hints::stretch::{BEGINNING, NOWHERE, Point, Stretch};
use crate::pg::{Query, Stored};
use crate::store::Job;

/// How many more jobs to cover one by one, of those that shared memory lacks. Opening the line at such a job is
/// quicker, but has the next claim pass all that has been claimed since.
pub(super) struct Alone(usize);

impl Alone {
    pub const IN_CLAIM: Self = Self(0);
    pub const IN_SWEEP: Self = Self(1_000);

    /// Where the stretch that begins with the job is to end.
    pub fn end(&mut self, job: Point) -> Point {
        let Some(left) = self.0.checked_sub(1) else { return NOWHERE };
        self.0 = left;
        job
    }
}

/// The query's next columns are `run_at` and the id. A job that is being changed is left out: should that be
/// undone, its taker tells shared memory.
pub(super) fn waiting_in(jobs: Query<Job>, stretch: Stretch) -> impl Iterator<Item = Stored<Job>> {
    // Only a scan marks the dead entries that it passes, and the start of a line has many.
    let first = (stretch.from != BEGINNING).then(|| jobs.glance(stretch.from, stretch.to)).flatten();
    let rest = first.as_ref().map_or(Some(stretch.from), |first| first.rest);
    let rest = rest.into_iter().flat_map(move |from| scans(jobs.clone(), Stretch { from, ..stretch }));
    // A scan is large to move, and most claims need none.
    first.into_iter().flatten().chain(rest.flat_map(|jobs| Box::new(jobs.stable_rows())))
}

/// A B-tree cannot end a scan at a pair of values, so the last instant has a scan of its own.
fn scans(jobs: Query<Job>, stretch: Stretch) -> Vec<Query<Job>> {
    let Stretch { from, to } = stretch;
    if stretch.is_open() {
        return vec![jobs.starting_at(from.0, from.1)];
    }
    let earlier = (from.0 < to.0).then(|| jobs.clone().below(to.0).starting_at(from.0, from.1));
    let last = jobs.eq(to.0).at_least(if from.0 == to.0 { from.1 } else { 0 }).at_most(to.1);
    earlier.into_iter().chain([last]).collect()
}
