//! Where this backend's last claim left its rows. It usually settles them too, and then needs no index.

use crate::pg::{Stored, Trace};
use crate::store::{JOBS, Job};
use std::cell::RefCell;

const MOST_KEPT: usize = 32;

thread_local!(static CLAIMED: RefCell<Vec<(i64, Trace)>> = const { RefCell::new(Vec::new()) });

pub(super) fn remember(jobs: &[Stored<Job>]) {
    CLAIMED.with_borrow_mut(|claimed| {
        claimed.clear();
        claimed.extend(jobs.iter().take(MOST_KEPT).map(|job| (job.id, job.trace())));
    });
}

pub(super) fn find(id: i64) -> Option<Stored<Job>> {
    let (_, trace) =
        CLAIMED.with_borrow(|claimed| claimed.iter().copied().find(|(other, _)| *other == id))?;
    JOBS.follow(trace).filter(|job| job.id == id)
}
