//! Takes back jobs whose lease has lapsed, keeps running SQL jobs leased, and expires unstarted ones.

use super::BATCH;
use crate::hints::databases::Mark;
use crate::hints::{orphans, pool};
use crate::pg::{Change, MILLISECOND, Stored, Text, Time, Wait, process};
use crate::queue::settle::{Retry, fail_attempt};
use crate::queue::{Batch, LiveQueue, RENEWAL_LEAD, claim, handover};
use crate::store::*;

const RETRY_AFTER: i64 = 200 * MILLISECOND;

pub(super) fn timed_out(job: &Job) -> String {
    let limit = job.deadline.zip(job.started_at).map_or(0, |(deadline, start)| deadline - start);
    format!("timeout: the attempt ran for longer than {} s", limit as f64 / 1e6)
}

fn cause(job: &Job, now: Time) -> String {
    match job.deadline.is_some_and(|deadline| deadline <= job.lease_until.unwrap_or(now).min(now)) {
        true => timed_out(job),
        false if job.runner == CONSUMERS => "the lease lapsed without an ack or a heartbeat".into(),
        false => "the executor ended while it was running the job".into(),
    }
}

/// When to come back to a row at `time` in the index, after trying to change it.
fn follow_up(change: Change, time: Time, now: Time) -> Mark {
    if change.done() { Mark::NONE } else { Mark { due: now + RETRY_AFTER, from: time.0 } }
}

fn tend(batch: &mut Batch, queue: &LiveQueue, mut job: Stored<Job>, until: Time) -> Mark {
    let now = batch.now;
    let claim = (job.id, job.token.unwrap_or(0));
    let change = if job.runner != CONSUMERS && pool::with(|pool| pool.running(claim).is_some()) {
        queue.update(&mut job, Wait::Skip, |job| claim::extend_lease(job, now))
    } else if until > now {
        return Mark::at(until);
    } else {
        let cause = Text::new(&cause(&job, now));
        fail_attempt(batch, queue, job, &cause, Retry::AfterBackoff, Wait::Skip).0
    };
    follow_up(change, until, now)
}

fn stop_cancelled_commands() {
    let here = process::database();
    let running: Vec<_> = pool::with(|pool| {
        pool.seats().filter(|seat| seat.database == here).filter_map(|seat| seat.job).collect()
    });
    for (id, token) in running {
        if JOB_BY_ID.get(id).is_none_or(|job| job.token != Some(token)) {
            pool::with(|pool| pool.stop((id, token)));
        }
    }
}

pub fn rescue(mark: Mark) -> Mark {
    stop_cancelled_commands();
    let (mut batch, mut next, mut tended) = (Batch::new(), Mark::NONE, 0);
    for claim in orphans::list() {
        // It is forgotten by the next pass, in case this one does not commit.
        match handover::take_back(claim, Wait::Skip) {
            true => next = Mark { due: batch.now + RETRY_AFTER, from: i64::MAX },
            false => orphans::forget(claim),
        }
    }
    for queue in QUEUE_BY_ID.all().rows().map(LiveQueue::from) {
        for job in RUNNING.eq(queue.id).at_least(Time(mark.from)).rows() {
            let until = job.lease_until.unwrap_or(batch.now);
            let is_far = until - RENEWAL_LEAD > batch.now;
            if is_far || tended == BATCH {
                next = next
                    .and(Mark { due: if is_far { until - RENEWAL_LEAD } else { Time::MIN }, from: until.0 });
                break;
            }
            let again = tend(&mut batch, &queue, job, until);
            tended += usize::from(again == Mark::NONE);
            next = next.and(again);
        }
    }
    batch.close();
    next
}

pub fn expire(mark: Mark) -> Mark {
    let (mut batch, mut next, mut expired) = (Batch::new(), Mark::NONE, 0);
    for job in EXPIRING.all().at_least(Time(mark.from)).rows() {
        let expiry = job.expires_at.unwrap_or(batch.now);
        if expiry > batch.now || expired == BATCH {
            next = next.and(if expired == BATCH { Mark::now_from(expiry.0) } else { Mark::at(expiry) });
            break;
        }
        let Some(queue) = batch.queue(job.queue_id) else { continue };
        let change = batch.finish(&queue, job, State::Expired, Wait::Skip);
        expired += usize::from(change.done());
        next = next.and(follow_up(change, expiry, batch.now));
    }
    batch.close();
    next
}
