//! `unique_for`: a key that stays taken after its job has started, finished or been pruned.

use super::unique::Placement;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{Result, Standing, Text, Time};
use crate::store::*;

/// Runs `place`, and refuses it a new job while the key is held.
pub fn unless_held(
    queue: i64,
    key: &Text,
    mut place: impl FnMut() -> Result<Placement>,
) -> Result<Placement> {
    loop {
        let placement = place()?;
        if matches!(placement, Placement::Existing(_)) {
            return Ok(placement);
        }
        let hold = HOLD_BY_KEY.eq(queue).named(key).above(Time::now()).probe();
        match hold {
            None => return Ok(placement),
            Some((_, standing @ Standing::Arriving(_))) => {
                drop(placement);
                standing.wait_for_writer();
            }
            Some((hold, _)) => return Ok(Placement::Existing(hold.job_id)),
        }
    }
}

/// The caller holds the key's gate.
pub fn add(hold: KeyHold) {
    pending::mark(Duty::PruneKeys, hold.queue_id, Mark::at(hold.until));
    KEY_HOLDS.insert(hold);
}
