//! Claims that were committed for a sleeping consumer and reached no client. The ticker gives their
//! jobs back. One that is overwritten before then waits for its lease to lapse.

use super::board;
use super::databases::Database;
use super::duties::{Duty, Mark, ONLY_LANE};
use super::offers::Claim;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{Oid, process};

const CAPACITY: usize = 1_024;

pub(super) static ORPHANS: SharedArray<Mutex<Ring>> = SharedArray::new(c"pg_scheduler orphans", 1);

pub(super) struct Ring {
    entries: [(Oid, Claim); CAPACITY],
    next: usize,
}

impl Default for Ring {
    fn default() -> Self {
        Self { entries: [Default::default(); CAPACITY], next: 0 }
    }
}

pub(super) fn add(claim: Claim) {
    ORPHANS.all()[0].with(|ring| {
        ring.entries[ring.next] = (process::database(), claim);
        ring.next = (ring.next + 1) % CAPACITY;
    });
    Database::current()
        .inspect(|database| board::post(database, Duty::Recall, ONLY_LANE, Mark::whole_lane()));
}

/// Those of this database.
pub fn list() -> Vec<Claim> {
    let here = process::database();
    ORPHANS.all()[0]
        .with(|ring| ring.entries.iter().filter(|entry| entry.0 == here).map(|entry| entry.1).collect())
}

pub fn forget(claim: Claim) {
    let orphan = (process::database(), claim);
    ORPHANS.all()[0].with(|ring| {
        ring.entries
            .iter_mut()
            .filter(|entry| **entry == orphan)
            .for_each(|entry| *entry = Default::default());
    });
}
