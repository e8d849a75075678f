//! `serial_key`: of the jobs with one key, only the first is ready or running. The rest are blocked,
//! so that claims never meet them.

use super::rules::Transition;
use crate::pg::{Standing, Text, Time, Wait};
use crate::queue::LiveQueue;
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
            let take_key = |job: &mut Job| (job.state, job.ready_at) = (State::Ready, Some(Time::now()));
            queue.update(&mut first, Transition::TakeKey, Wait::Skip, take_key).done()
        }
        Some(_) => false,
    }
}
