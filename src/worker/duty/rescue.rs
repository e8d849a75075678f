//! Takes back jobs whose lease has lapsed, keeps running SQL jobs leased, expires unstarted ones, and ends waits that time out.

use super::turn::{Place, Sight, Step, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::hints::{orphans, pool};
use crate::pg::{MILLISECOND, Result, Stored, Text, Time, Wait, process};
use crate::queue::consume::{claim, handover};
use crate::queue::transition::suspension::{self, Waking};
use crate::queue::transition::{RENEWAL_LEAD, Retry};
use crate::queue::{Batch, LiveQueue, Transition};
use crate::store::*;
use crate::worker::history;

const RETRY_AFTER: i64 = 200 * MILLISECOND;

pub fn timed_out(job: &Job) -> String {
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

fn tend(batch: &mut Batch, queue: &LiveQueue, mut job: Stored<Job>) -> Step {
    let (now, claim) = (batch.now, (job.id, job.token.unwrap_or(0)));
    if job.runner != CONSUMERS && pool::with(|pool| pool.running(claim).is_some()) {
        history::note_visitor(&job);
        return queue
            .update(&mut job, Transition::Renew, Wait::Skip, |job| claim::extend_lease(job, None, now))
            .into();
    }
    if let Some(until) = job.lease_until.filter(|until| *until > now) {
        return Step::Later(Mark::at(until));
    }
    let cause = Text::new(&cause(&job, now));
    history::note_failure(&job, &cause);
    batch.fail(queue, job, &cause, Retry::AfterBackoff, Wait::Skip).0.into()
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

/// Stops the commands of cancelled jobs, and gives back the claims that reached no client.
pub fn recall(turn: &mut Turn) -> Result<()> {
    stop_cancelled_commands();
    for claim in orphans::list() {
        // It is forgotten by the next turn, in case this one does not commit.
        match handover::take_back(claim, Wait::Skip) {
            true => turn.come_back(Mark { due: Time::now() + RETRY_AFTER, from: Start::Beginning }),
            false => orphans::forget(claim),
        }
    }
    Ok(())
}

pub fn rescue(turn: &mut Turn) -> Result<()> {
    let (Some(queue), horizon) = (LiveQueue::with_id(turn.lane), turn.horizon()) else { return Ok(()) };
    let sight = |job: &Stored<Job>| Sight::due(job.lease_until.unwrap_or(horizon).0, Subject::Job(job.id));
    let jobs = turn.due_rows(RUNNING.eq(queue.id), horizon + RENEWAL_LEAD, -RENEWAL_LEAD);
    let jobs = jobs.at_least(Time(turn.from().key)).rows();
    turn.each(jobs, sight, |batch, job| Ok(tend(batch, &queue, job)))
}

pub fn expire(turn: &mut Turn) -> Result<()> {
    let (Some(queue), horizon) = (LiveQueue::with_id(turn.lane), turn.horizon()) else { return Ok(()) };
    let sight = |job: &Stored<Job>| {
        Sight::Due(Place { key: job.expires_at.unwrap_or(horizon).0, tie: job.id }, Subject::Job(job.id))
    };
    let jobs = turn.due_rows(EXPIRING.eq(queue.id), horizon, 0);
    let jobs = jobs.starting_at(Time(turn.from().key), turn.from().tie).rows();
    turn.each(jobs, sight, |batch: &mut Batch, job| {
        Ok(match job.state {
            State::Suspended if suspension::wake_if_due(&queue, job.clone()) == Waking::Woken => Step::Done,
            State::Suspended => Step::Locked,
            _ => batch.finish(&queue, job, Transition::Expire, Wait::Skip).into(),
        })
    })
}
