//! Does what other transactions left because they would have had to wait.

use super::BATCH;
use crate::hints::databases::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{MILLISECOND, Wait};
use crate::queue::{Batch, depend, manage, serial};
use crate::schedule::runs;
use crate::store::*;
use std::collections::HashSet;

const RETRY_AFTER: i64 = 25 * MILLISECOND;

fn forget_queue(id: i64) -> bool {
    DONE_BY_SHELF.eq(id).rows().take(10 * BATCH).for_each(|job| _ = manage::erase(&job, Wait::Skip));
    SIGHTING_BY_QUEUE.eq(id).delete_all();
    TOTAL_BY_ID.eq(id).delete_all();
    DONE_BY_SHELF.get(id).is_none()
}

fn forget_schedule(batch: &mut Batch, id: i64) -> bool {
    let mut is_done = true;
    for mut job in DONE_BY_RUN.eq(id).rows() {
        job.shelf = match job.shelf {
            Some(Shelf::PinnedKept) => Some(Shelf::Kept),
            Some(Shelf::PinnedDead) => Some(Shelf::Dead),
            _ => continue,
        };
        is_done &= DONE.update(&mut job, Wait::Skip).done();
        pending::mark(Duty::Prune, Mark::EVERYTHING);
    }
    RUN_BY_SCHEDULE.eq(id).rows().filter(|run| run.held).for_each(|mut run| runs::release(batch, &mut run));
    RUN_BY_SCHEDULE.eq(id).delete_all();
    TOTAL_BY_ID.eq(id).delete_all();
    is_done
}

fn attempt(batch: &mut Batch, chore: &Chore) -> bool {
    match (chore.kind, &chore.key) {
        (ChoreKind::CheckParents, _) => depend::check_parents(batch, chore.subject),
        (ChoreKind::AdvanceKey, Some(key)) => {
            batch.queue(chore.subject).is_none_or(|queue| serial::advance(&queue, key))
        }
        (ChoreKind::AdvanceKey, None) => true,
        (ChoreKind::ForgetQueue, _) => forget_queue(chore.subject),
        (ChoreKind::ForgetSchedule, _) => forget_schedule(batch, chore.subject),
    }
}

pub fn run(mark: Mark) -> Mark {
    let (mut batch, mut next, mut deleted) = (Batch::new(), Mark::NONE, 0);
    let mut tried = HashSet::new();
    for chore in CHORE_BY_ID.all().at_least(mark.from).rows() {
        if deleted == BATCH {
            next = next.and(Mark::now_from(chore.id));
            break;
        }
        // All that this scan sees had committed before it began, so one attempt serves every duplicate.
        let is_duplicate = !tried.insert((chore.kind, chore.subject, chore.key.clone()));
        if (is_duplicate || attempt(&mut batch, &chore)) && CHORES.delete(&chore, Wait::Skip).done() {
            deleted += 1;
        } else {
            next = next.and(Mark { due: batch.now + RETRY_AFTER, from: chore.id });
        }
    }
    batch.close();
    next
}
