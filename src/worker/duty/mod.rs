//! What the ticker does. A duty says which lanes it has, and works on one lane for one `Turn`.
//! None knows when or in which process it is called.

mod announce;
mod batches;
mod chores;
mod fire;
mod keys;
mod prune;
mod rebuild;
pub mod rescue;
mod review;
mod sequence;
pub mod shrink;
mod stats;
mod tally;
pub mod turn;

use crate::hints::duties::{Duty, ONLY_LANE};
use crate::pg::Result;
use crate::store::*;
use std::collections::HashMap;
use turn::Turn;

const MOST_OWNERS_KEPT: usize = 200_000;

/// What the duties remember between turns.
#[derive(Default)]
pub struct Memory {
    announcer: announce::Announcer,
    shrinker: shrink::Shrinker,
    owners: HashMap<i64, i64>,
}

impl Memory {
    /// The role whose turn a lane shares. One that is out of date does no harm.
    pub fn owner_of(&mut self, lane: i64) -> i64 {
        if self.owners.len() > MOST_OWNERS_KEPT {
            self.owners.clear();
        }
        *self.owners.entry(lane).or_insert_with(|| {
            let owner = QUEUE_BY_ID.get(lane).map(|queue| queue.owner);
            let owner = owner.or_else(|| TOPIC_BY_ID.get(lane).map(|topic| topic.owner));
            let owner = owner.or_else(|| BATCH_BY_ID.get(lane).map(|batch| batch.owner));
            owner.or_else(|| SCHEDULE_BY_ID.get(lane).map(|schedule| schedule.owner)).unwrap_or(lane)
        })
    }
}

/// The next lane that may have work. It costs the same however many rows, live or dead, lie between.
pub fn lane_after(duty: Duty, lane: i64) -> Option<i64> {
    let first = |lanes: &[Option<i64>]| lanes.iter().flatten().copied().min();
    match duty {
        Duty::Review | Duty::Repair | Duty::Recall | Duty::PruneLocks | Duty::PruneBatches | Duty::Shrink => {
            (lane < ONLY_LANE).then_some(ONLY_LANE)
        }
        Duty::Fire => DUE.key_after(lane),
        Duty::Rescue => RUNNING.key_after(lane),
        Duty::Expire => EXPIRING.key_after(lane),
        Duty::Batches => CHANGE_BY_BATCH.key_after(lane),
        Duty::PruneKeys => HOLD_BY_END.key_after(lane),
        Duty::Chores => CHORE_BY_LANE.key_after(lane),
        Duty::Sequence => OUTBOX_BY_TOPIC.key_after(lane),
        Duty::Announce => {
            first(&[READY.key_after(lane), READY_COMMANDS.key_after(lane), GROUPED.key_after(lane)])
        }
        Duty::Notify => {
            first(&[READY.key_after(lane), GROUPED.key_after(lane), HEAD_BY_TOPIC.key_after(lane)])
        }
        Duty::Tally => TALLY_BY_QUEUE.key_after(lane),
        Duty::Stats => stats::lane_after(lane),
        Duty::PruneKept | Duty::PruneDead | Duty::PruneHidden => DONE_BY_SHELF.key_after(lane),
        Duty::Unpin => PINNED.key_after(lane),
        Duty::PruneEvents => EVENT_BY_TOPIC.key_after(lane),
        Duty::PruneStarts => START_BY_SCOPE.key_after(lane),
        Duty::PruneWorkers => SIGHTING_BY_QUEUE.key_after(lane),
    }
}

/// For a lane that `lane_after` has found. The shelves share an index, and most of a queue's are empty.
pub fn may_have_rows(duty: Duty, lane: i64) -> bool {
    let has = |shelf| states_on(lane, shelf).next().is_some();
    match duty {
        Duty::PruneDead => has(Shelf::Dead),
        Duty::PruneHidden => has(Shelf::Hidden),
        _ => true,
    }
}

pub fn work(turn: &mut Turn, memory: &mut Memory) -> Result<()> {
    match turn.duty {
        Duty::Review => review::review(turn),
        Duty::Repair => review::repair(),
        Duty::Fire => fire::fire(turn),
        Duty::Recall => rescue::recall(turn),
        Duty::Rescue => rescue::rescue(turn),
        Duty::Expire => rescue::expire(turn),
        Duty::Batches => batches::fold(turn),
        Duty::Chores => chores::do_chores(turn),
        Duty::Sequence => sequence::sequence(turn),
        Duty::Announce => memory.announcer.announce(turn),
        Duty::Notify => announce::notify(turn),
        Duty::Tally => tally::fold(turn),
        Duty::Stats => stats::roll_up(turn),
        Duty::PruneKept => prune::jobs(turn, Shelf::Kept),
        Duty::PruneDead => prune::jobs(turn, Shelf::Dead),
        Duty::PruneHidden => prune::jobs(turn, Shelf::Hidden),
        Duty::Unpin => prune::unpin(turn),
        Duty::PruneEvents => prune::events(turn),
        Duty::PruneStarts => prune::starts(turn),
        Duty::PruneWorkers => prune::workers(turn),
        Duty::PruneLocks => prune::locks(turn),
        Duty::PruneKeys => keys::prune(turn),
        Duty::PruneBatches => batches::prune(turn),
        Duty::Shrink => memory.shrinker.shrink(turn),
    }
}
