//! Claiming a new job for a sleeping consumer, in the commit that adds it. One WAL flush then covers both.

use super::claim::{self, Claimant};
use crate::hints::offers::{self, Claim, Offer};
use crate::hints::pending::{self, Arrival};
use crate::pg::{Stored, Time, Wait, transaction};
use crate::queue::{Batch, LiveQueue};
use crate::store::*;

pub fn init() {
    transaction::before_commit(hand_over);
}

/// Limits would make the commit wait at their gate, and an event cannot be taken back with the claim.
pub(super) fn is_allowed_in(queue: &LiveQueue) -> bool {
    let limit = queue.concurrency.or(queue.rate_limit).or(queue.group_concurrency).or(queue.group_rate_limit);
    !queue.paused && limit.is_none() && queue.events_topic_id.is_none()
}

fn claim_for(offer: &Offer, arrival: Arrival) -> Option<Claim> {
    let queue = LiveQueue::with_id(arrival.line.queue).filter(|queue| is_allowed_in(queue))?;
    let lease = offer.lease.unwrap_or(queue.lease.length());
    claim::take_if_first(
        &queue,
        &Claimant { runner: CONSUMERS, worker: offer.worker.clone(), lease },
        arrival.jobs.from.1,
    )
}

fn hand_over() {
    let Some(arrival) = pending::only_arrival() else { return };
    if !arrival.bell.has_listeners()
        || !transaction::takes_extra_writes()
        || arrival.jobs.from.0 > Time::now()
    {
        return;
    }
    let Some(offer) = offers::take(arrival.line, arrival.bell) else { return };
    // Whatever goes wrong here, the commit goes on and the consumer claims for itself.
    let outcome = transaction::attempt(|| Ok(transaction::with_snapshot(|| claim_for(&offer, arrival))));
    let claim = outcome.ok().and_then(Result::ok).flatten();
    if claim.is_some() {
        pending::forget_arrival();
    }
    offer.answer(claim);
}

pub(super) fn held_job((id, token): Claim) -> Option<Stored<Job>> {
    JOB_BY_ID.get(id).filter(|job| job.token == Some(token))
}

/// Undoes a claim that reached no client. Returns false if there is nothing left to undo.
pub fn take_back(claim: Claim, wait: Wait) -> bool {
    let Some(job) = held_job(claim) else { return false };
    let Some(queue) = LiveQueue::with_id(job.queue_id) else { return false };
    let mut batch = Batch::new();
    let _ = batch.release(&queue, job, 0, wait);
    batch.close();
    true
}
