//! What the holder of a claim can do with it.

use super::{Batch, LiveQueue, claim, find_job, require_issued};
use crate::access::Right;
use crate::pg::{Array, Change, Interval, Json, Result, Stored, Text, Wait};
use crate::store::*;
use crate::{check, error, record, sql_functions};

fn backoff(queue: &Queue, attempt: i32) -> i64 {
    let base = queue.backoff_base.length() as f64;
    let delay = match queue.backoff {
        // The jitter keeps jobs that failed together from retrying together.
        Backoff::Exponential => base * 2_f64.powi((attempt - 1).min(64)) * (1.0 + fastrand::f64() / 4.0),
        Backoff::Linear => base * f64::from(attempt),
        Backoff::Fixed => return base as i64,
    };
    (delay as i64).min(queue.backoff_max.length().max(base as i64))
}

fn give_back(job: &mut Job) {
    job.state = State::Ready;
    (job.token, job.lease, job.lease_until, job.deadline) = (None, None, None, None);
}

pub(super) fn give_back_unspent(job: &mut Job) {
    give_back(job);
    job.attempt -= 1;
}

#[derive(Clone, Copy)]
pub enum Retry {
    AfterBackoff,
    After(i64),
    Never,
}

/// Ends an attempt in failure, and returns the job's new state as the views name it.
pub fn fail_attempt(
    batch: &mut Batch,
    queue: &LiveQueue,
    mut job: Stored<Job>,
    error: &Text,
    retry: Retry,
    wait: Wait,
) -> (Change, &'static str) {
    let (now, error) = (batch.now, check::cut(error));
    let entry = JobError {
        job_id: job.id,
        id: 0,
        queue_id: queue.id,
        failed_at: now,
        attempt: job.attempt,
        worker: job.worker.clone(),
        error,
    };
    job.last_error = Some(entry.error.clone());
    let delay = match retry {
        _ if job.attempt >= job.max_attempts.unwrap_or(queue.max_attempts) => None,
        Retry::AfterBackoff => Some(backoff(queue, job.attempt)),
        Retry::After(delay) => Some(delay),
        Retry::Never => None,
    };
    let outcome = match delay {
        None => (batch.finish(queue, job, State::Dead, wait), "dead"),
        Some(delay) => {
            let change = queue.update(&mut job, wait, |job| {
                give_back(job);
                job.run_at = now + delay;
            });
            if change.done() {
                batch.count(&job, 0, 1);
                queue.emit_about("failed", &job);
            }
            (change, if delay > 0 { "scheduled" } else { "ready" })
        }
    };
    if outcome.0.done() {
        ERRORS.insert(JobError { id: IDS.next(), ..entry });
    }
    outcome
}

/// Runs `settle` on the job if `token` holds it. Returns whether it did. `known` saves the first lookup.
fn if_held(
    batch: &mut Batch,
    (id, mut known): (i64, Option<Stored<Job>>),
    token: i64,
    mut settle: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change,
) -> Result<bool> {
    loop {
        let Some(job) = known.take().or_else(|| find_job(id)) else { return Ok(false) };
        let Some(queue) = batch.guarded_queue(&job, Right::Consume)? else { return Ok(false) };
        if job.token != Some(token) || job.runner != CONSUMERS {
            return Ok(false);
        }
        if settle(batch, &queue, job).done() {
            return Ok(true);
        }
    }
}

fn while_held(
    id: i64,
    token: i64,
    settle: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change,
) -> Result<()> {
    JOBS.expect_write();
    if Batch::run(|batch| if_held(batch, (id, None), token, settle))? {
        return Ok(());
    }
    require_issued(id)?;
    Err(error!(WrongState, "token {token} no longer holds job {id}")
        .hint("The job was settled, cancelled or taken back. Roll back, and heartbeat or use a longer lease for slow jobs."))
}

fn fail_held(id: i64, token: i64, error: &Text, retry: Retry) -> Result<Text> {
    let mut state = "";
    while_held(id, token, |batch, queue, job| {
        let change;
        (change, state) = fail_attempt(batch, queue, job, error, retry, Wait::Block);
        change
    })?;
    Ok(Text::new(state))
}

/// Those of the jobs, whose ids ascend, that one scan finds for less than a lookup of each.
fn neighbours(ids: &[i64]) -> Vec<Option<Stored<Job>>> {
    match ids {
        [lowest, .., highest] if highest.abs_diff(*lowest) < 32 * ids.len() as u64 => JOB_BY_ID.get_each(ids),
        _ => vec![None; ids.len()],
    }
}

record! {
    pub struct JobId { id: i64 }
}

sql_functions!(
    fn ack(id: i64, token: i64, result: Option<Json>) -> Result<()> {
        check::json("result", &result)?;
        while_held(id, token, |batch, queue, mut job| {
            job.result = result.clone();
            batch.finish(queue, job, State::Completed, Wait::Block)
        })
    }

    fn ack_many(ids: Array<i64>, tokens: Array<i64>) -> Result<Vec<JobId>> {
        let ids = check::elements("ids", &ids, check::MOST_IN_BATCH)?;
        let tokens = check::elements("tokens", &tokens, check::MOST_IN_BATCH)?;
        if ids.len() != tokens.len() {
            return Err(error!(
                BadArgument,
                "ids has {} elements but tokens has {}",
                ids.len(),
                tokens.len()
            ));
        }
        // Taking rows in the order of their ids keeps two batches from deadlocking.
        let mut order: Vec<_> = (0..ids.len()).collect();
        order.sort_by_key(|place| ids[*place]);
        let mut accepted = vec![false; ids.len()];
        Batch::run(|batch| {
            let complete = |batch: &mut Batch, queue: &LiveQueue, job| {
                batch.finish(queue, job, State::Completed, Wait::Block)
            };
            for places in order.chunks(1_000) {
                let sorted_ids: Vec<_> = places.iter().map(|place| ids[*place]).collect();
                for (&place, known) in places.iter().zip(neighbours(&sorted_ids)) {
                    accepted[place] = if_held(batch, (ids[place], known), tokens[place], complete)?;
                }
            }
            Ok(())
        })?;
        Ok(ids
            .into_iter()
            .zip(accepted)
            .filter(|(_, accepted)| *accepted)
            .map(|(id, _)| JobId { id })
            .collect())
    }

    fn fail(id: i64, token: i64, error: Text, retry_in: Option<Interval>) -> Result<Text> {
        fail_held(
            id,
            token,
            &error,
            check::span("retry_in", retry_in)?.map_or(Retry::AfterBackoff, Retry::After),
        )
    }

    fn dead_letter(id: i64, token: i64, error: Text) -> Result<()> {
        fail_held(id, token, &error, Retry::Never).map(drop)
    }

    fn release(id: i64, token: i64, delay: Option<Interval>) -> Result<()> {
        let delay = check::span("delay", delay)?.unwrap_or(0);
        while_held(id, token, |batch, queue, mut job| {
            queue.update(&mut job, Wait::Block, |job| {
                give_back_unspent(job);
                if delay > 0 {
                    job.run_at = batch.now + delay;
                }
            })
        })
    }

    fn heartbeat(
        id: i64,
        token: i64,
        lease: Option<Interval>,
        progress: Option<f32>,
        message: Option<Text>,
        checkpoint: Option<Json>,
    ) -> Result<bool> {
        let lease = check::duration("lease", lease)?;
        check::json("checkpoint", &checkpoint)?;
        if let Some(progress) = progress.filter(|progress| !(0.0..=1.0).contains(progress)) {
            return Err(error!(BadArgument, "progress must be between 0 and 1, not {progress}"));
        }
        let mut is_in_time = true;
        let is_held = Batch::run(|batch| {
            if_held(batch, (id, None), token, |batch, queue, mut job| {
                is_in_time = job.deadline.is_none_or(|deadline| deadline > batch.now);
                queue.update(&mut job, Wait::Block, |job| {
                    job.lease = lease.or(job.lease);
                    job.progress = progress.or(job.progress);
                    job.message = message.as_ref().map(check::cut).or(job.message.take());
                    job.checkpoint = checkpoint.clone().or(job.checkpoint.take());
                    claim::extend_lease(job, batch.now);
                })
            })
        })?;
        Ok(is_held && is_in_time)
    }
);
