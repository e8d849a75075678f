//! Dropping a queue.

use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{Result, Text, Time, Wait};
use crate::queue::limits::capacity::unfinished;
use crate::queue::live::locking;
use crate::queue::produce::enqueue::Request;
use crate::queue::produce::flow::Flow;
use crate::queue::transition::Eraser;
use crate::queue::{Batch, LiveQueue};
use crate::store::*;
use crate::{access, error, sql_functions};

fn enqueues_to(schedule: &Schedule, queue: &Text) -> bool {
    let is_named = schedule.queue.as_ref() == Some(queue);
    let Some(owner) = access::role_of(schedule.owner).filter(|_| !is_named) else { return is_named };
    let request =
        Request { queue: schedule.queue.clone(), command: schedule.command.clone(), ..Request::default() };
    match &schedule.flow {
        None => request.check(owner, Time::now()).is_ok_and(|draft| draft.queue == *queue),
        Some(flow) => Flow::check(flow, &request, owner, Time::now())
            .is_ok_and(|flow| flow.drafts().any(|draft| draft.queue == *queue)),
    }
}

fn require_unused(queue: &LiveQueue) -> Result<()> {
    let obstacle = if unfinished(queue.id).iter().any(|jobs| jobs.first().is_some()) {
        "it has unfinished jobs"
    } else if [Shelf::Dead, Shelf::PinnedDead]
        .iter()
        .any(|shelf| DONE_BY_SHELF.eq(queue.id).eq(*shelf).first().is_some())
    {
        "it has dead letters"
    } else if SCHEDULE_BY_ID
        .all()
        .rows()
        .any(|schedule| !schedule.finished && enqueues_to(&schedule, &queue.name))
    {
        "a schedule enqueues to it"
    } else {
        return Ok(());
    };
    Err(error!(WrongState, "queue {} cannot be dropped without force: {obstacle}", queue.name)
        .hint("Pass force => true to drop it with its jobs."))
}

/// The `ForgetQueue` chore. Returns false if it must be repeated.
pub fn forget(batch: &Batch, id: i64) -> bool {
    let mut is_done = true;
    for shelf in [Shelf::Kept, Shelf::Dead, Shelf::PinnedKept, Shelf::PinnedDead] {
        let (jobs, mut eraser) = (DONE_BY_SHELF.eq(id).eq(shelf).rows(), Eraser::new(Wait::Skip));
        for job in jobs {
            is_done &= eraser.erase(job).done();
            if batch.is_out_of_time() {
                eraser.close();
                return false;
            }
        }
        eraser.close();
    }
    SIGHTING_BY_QUEUE.eq(id).delete_all();
    TOTAL_BY_ID.eq(id).delete_all();
    STAT_BY_QUEUE.eq(id).delete_all();
    is_done
}

sql_functions!(
    fn drop_queue(queue: Text, force: Option<bool>) -> Result<bool> {
        let find = || {
            let found = LiveQueue::find(&queue)?;
            found.map(|found| access::require_owner("queue", &queue, found.owner).map(|()| found)).transpose()
        };
        // Checked before the lock, so that a stranger cannot hold it, and after, when nothing can change.
        if find()?.is_none() {
            return Ok(false);
        }
        locking::keep_from_use(&queue);
        let Some(queue) = find()? else { return Ok(false) };
        if force != Some(true) {
            require_unused(&queue)?;
        }
        // A job can change state between the scans.
        while let Some(jobs) = unfinished(queue.id).iter().find(|jobs| jobs.first().is_some()) {
            let mut batch = Batch::new();
            batch.cancel_all(jobs.rows().map(|job| job.id).collect());
            batch.close();
        }
        QUEUE_BY_ID.eq(queue.id).delete_all();
        QUEUES.announce_change();
        GRANT_BY_OBJECT.eq(queue.id).delete_all();
        GROUP_BY_QUEUE.eq(queue.id).delete_all();
        pending::mark(Duty::PruneKeys, queue.id, Mark::whole_lane());
        Chore::new(ChoreKind::ForgetQueue, queue.id, queue.id).leave();
        Ok(true)
    }
);
