//! Queues and the life of a job. Each folder imports only those before it: `live`, `limits`,
//! `transition`, and then the SQL functions in `produce`, `consume` and `manage`.

pub mod consume;
pub mod limits;
mod live;
pub mod manage;
pub mod produce;
pub mod transition;

pub use live::LiveQueue;
pub use transition::{Batch, Transition};

use crate::error;
use crate::pg::{Error, Result};
use crate::store::JOB_IDS;

fn no_such_job(id: i64) -> Error {
    error!(NotFound, "job {id} does not exist")
}

/// Tells a job that retention has removed from an id that no job ever had.
fn require_issued(id: i64) -> Result<()> {
    if (1..=JOB_IDS.last()).contains(&id) { Ok(()) } else { Err(no_such_job(id)) }
}
