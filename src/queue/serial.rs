//! `serial_key`: of the jobs with one key, only the first is ready or running. The rest are blocked,
//! so that claims never meet them.
//!
//! Whoever adds or removes a job does so first and looks afterwards, past its own snapshot. Of two
//! transactions that race, at least one therefore sees the other, and leaves a chore.

use super::LiveQueue;
use crate::pg::{Standing, Text, Wait};
use crate::store::*;

/// Lets the key's next job go if it may. Returns false if that depends on an open transaction.
pub fn advance(queue: &LiveQueue, key: &Text) -> bool {
    let line = SERIAL.eq(queue.id).named(key);
    let _gate = line.gate();
    // Two probes, because the dirty one may miss the active job and still find a blocked one.
    if let Some((_, standing)) = line.clone().below(State::Blocked).probe() {
        return standing == Standing::Stable;
    }
    let blocked = line.eq(State::Blocked);
    match blocked.probe() {
        None => true,
        Some((first, Standing::Stable)) if blocked.first().is_none_or(|other| other.id != first.id) => false,
        Some((first, Standing::Stable)) if first.is_awaiting_parents() => true,
        Some((mut first, Standing::Stable)) => {
            queue.update(&mut first, Wait::Skip, |job| job.state = State::Ready).done()
        }
        Some(_) => false,
    }
}
