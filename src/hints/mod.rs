//! Shared memory: where to start looking, and whom to wake. Losing any of it only delays a job
//! until the ticker's next sweep.

pub mod audience;
pub mod board;
pub mod databases;
pub mod duties;
pub mod errands;
pub mod excerpt;
pub mod frontier;
pub mod gaps;
pub mod lines;
pub mod offers;
pub mod orphans;
pub mod pending;
pub mod pool;
pub mod room;
pub mod rota;
pub mod sleepers;
pub mod spans;
pub mod stats;
pub mod stretch;
mod tree;
pub mod troubles;
pub mod waiters;

use crate::pg::{shared, transaction};

pub fn init() {
    shared::init(vec![
        &audience::WORDS,
        &board::STRIPES,
        &databases::DATABASES,
        &errands::DESKS,
        &gaps::ARENA,
        &gaps::LATEST_END,
        &lines::SETS,
        &offers::SLOTS,
        &orphans::ORPHANS,
        &pool::POOL,
        &rota::ARENA,
        &sleepers::SLOTS,
        &spans::ENTRY_COUNT,
        &spans::SETS,
        &stats::SETS,
        &stats::FILE,
        &troubles::LIST,
        &waiters::BUCKETS,
    ]);
    stats::init();
    transaction::on_ending(|ending| {
        offers::publish(ending);
        pending::publish(ending);
        sleepers::publish(ending);
    });
}
