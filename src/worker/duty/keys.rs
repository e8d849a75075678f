//! Deletes the holds on unique keys that have ended.

use super::turn::{Place, Sight, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::pg::{Result, SECOND, Stored, Time, Wait};
use crate::queue::LiveQueue;
use crate::store::*;

pub fn prune(turn: &mut Turn) -> Result<()> {
    let horizon = if LiveQueue::with_id(turn.lane).is_some() { turn.horizon() } else { Time::MAX };
    let sight = |hold: &Stored<KeyHold>| match hold.until > horizon {
        // Waiting for more to end lets them be deleted together.
        true => Sight::NotUntil(Mark { due: hold.until + SECOND, from: Start::Key(hold.until.0) }),
        false => Sight::Due(Place { key: hold.until.0, tie: hold.job_id }, Subject::Job(hold.job_id)),
    };
    let holds = HOLD_BY_END.eq(turn.lane).starting_at(Time(turn.from().key), turn.from().tie).rows();
    turn.each(holds, sight, |(), hold| Ok(KEY_HOLDS.delete(&hold, Wait::Skip).into()))
}
