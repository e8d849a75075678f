//! Where this backend's last claim left its rows. It usually settles them too, and then needs no index.

use crate::pg::{Stored, Trace};
use crate::store::{JOBS, Job};
use std::cell::RefCell;

const MOST_KEPT: usize = 1_000;

// By id.
thread_local!(static CLAIMED: RefCell<Vec<(i64, Trace)>> = const { RefCell::new(Vec::new()) });

pub(super) fn remember(jobs: &[Stored<Job>]) {
    CLAIMED.with_borrow_mut(|claimed| {
        claimed.clear();
        claimed.extend(jobs.iter().take(MOST_KEPT).map(|job| (job.id, job.trace())));
        claimed.sort_unstable_by_key(|(id, _)| *id);
    });
}

fn trace_of(id: i64) -> Option<Trace> {
    CLAIMED.with_borrow(|claimed| Some(claimed[claimed.binary_search_by_key(&id, |(id, _)| *id).ok()?].1))
}

pub(super) fn find(id: i64) -> Option<Stored<Job>> {
    JOBS.follow(trace_of(id)?).filter(|job| job.id == id)
}

/// `None` unless that claim had them all.
pub(super) fn find_each(ids: &[i64]) -> Option<Vec<Option<Stored<Job>>>> {
    let traces: Vec<_> = ids.iter().map(|id| trace_of(*id)).collect::<Option<_>>()?;
    let jobs = JOBS.follow_each(&traces).into_iter().zip(ids);
    Some(jobs.map(|(job, id)| job.filter(|job| job.id == *id)).collect())
}
