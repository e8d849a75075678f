//! Shared memory: where to start looking, and whom to wake. Losing any of it only delays a job
//! until the ticker's next sweep.

pub mod databases;
pub mod frontier;
pub mod lines;
pub mod offers;
pub mod orphans;
pub mod pending;
pub mod pool;
pub mod waiters;

use crate::pg::{shared, transaction};

pub fn init() {
    shared::init(vec![
        &databases::DATABASES,
        &lines::SETS,
        &offers::SLOTS,
        &orphans::ORPHANS,
        &pool::POOL,
        &waiters::BUCKETS,
    ]);
    transaction::on_ending(|ending| {
        offers::publish(ending);
        pending::publish(ending);
    });
}
