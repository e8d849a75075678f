//! What the holder of a claim can do with it.

use super::{claim, recent};
use crate::pg::role::Role;
use crate::pg::{Array, Change, Interval, Json, Result, Stored, Text, Time, Wait};
use crate::queue::transition::suspension::Awaited;
use crate::queue::transition::{Retry, members};
use crate::queue::{Batch, LiveQueue, Transition, require_issued};
use crate::store::*;
use crate::{check, error, sql_functions};

fn is_held_by(job: &Job, token: i64) -> bool {
    job.token == Some(token) && job.runner == CONSUMERS
}

/// Runs `settle` on the job if `token` holds it. Returns whether it did. `known` saves the first lookup.
fn if_held(
    batch: &mut Batch,
    (id, mut known): (i64, Option<Stored<Job>>),
    (token, transition): (i64, Transition),
    mut settle: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change,
) -> Result<bool> {
    loop {
        let Some(job) = known.take().or_else(|| find_job(id)) else { return Ok(false) };
        let Some(queue) = batch.permit(&job, transition)? else { return Ok(false) };
        if !is_held_by(&job, token) {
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
    transition: Transition,
    settle: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change,
) -> Result<()> {
    JOBS.expect_write();
    if Batch::run(|batch| if_held(batch, (id, recent::find(id)), (token, transition), settle))? {
        return Ok(());
    }
    require_issued(id)?;
    Err(error!(WrongState, "token {token} no longer holds job {id}")
        .hint("The job was settled, cancelled or taken back. Roll back, and heartbeat or use a longer lease for slow jobs.").named(c"claim_lost"))
}

fn fail_held(id: i64, token: i64, error: &Text, retry: Retry) -> Result<Text> {
    let mut state = "";
    while_held(id, token, Transition::Retry, |batch, queue, job| {
        let change;
        (change, state) = batch.fail(queue, job, error, retry, Wait::Block);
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

/// Takes ids that ascend, with their tokens. Says of each whether its token held it.
fn ack_each(batch: &mut Batch, claims: &[(i64, i64)]) -> Result<Vec<bool>> {
    // Followers are in neither table for a moment, so the batch must not fill up among them.
    batch.write_buffered();
    let ids: Vec<_> = claims.iter().map(|(id, _)| *id).collect();
    let mut jobs = recent::find_each(&ids).unwrap_or_else(|| neighbours(&ids));
    let mut accepted = Vec::with_capacity(claims.len());
    for (place, &(id, token)) in claims.iter().enumerate() {
        let (known, mut acked) = (jobs[place].take(), None);
        let is_deleted = known.as_ref().is_some_and(Stored::is_deleted);
        let is_held = if_held(batch, (id, known), (token, Transition::Ack), |batch, queue, job| {
            acked = Some((job.trace(), queue.id));
            batch.finish(queue, job, Transition::Ack, Wait::Block)
        })?;
        assert!(is_held || !is_deleted, "a follower is acked");
        if let Some((trace, queue)) = acked.filter(|_| is_held) {
            let followers = jobs.iter_mut().zip(claims).skip(place + 1).map_while(|(job, (_, token))| {
                job.as_mut().filter(|job| job.queue_id == queue && is_held_by(job, *token))
            });
            JOBS.delete_followers(trace, followers);
        }
        accepted.push(is_held);
    }
    Ok(accepted)
}

sql_functions!(
    fn ack(id: i64, token: i64, result: Option<Json>) -> Result<()> {
        check::json("result", &result)?;
        while_held(id, token, Transition::Ack, |batch, queue, mut job| {
            job.result = result.clone();
            batch.finish(queue, job, Transition::Ack, Wait::Block)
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
            for places in order.chunks(Batch::MOST_BUFFERED) {
                let claims: Vec<_> = places.iter().map(|place| (ids[*place], tokens[*place])).collect();
                places
                    .iter()
                    .zip(ack_each(batch, &claims)?)
                    .for_each(|(place, is_held)| accepted[*place] = is_held);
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
        while_held(id, token, Transition::Release, |batch, queue, job| {
            batch.release(queue, job, delay, Wait::Block)
        })
    }

    fn suspend(
        id: i64,
        token: i64,
        signal: Option<Text>,
        batch: Option<i64>,
        timeout: Option<Interval>,
        checkpoint: Option<Json>,
    ) -> Result<()> {
        check::optional_name("signal", &signal)?;
        check::json("checkpoint", &checkpoint)?;
        let until =
            check::span("timeout", timeout)?.and(timeout).map(|timeout| Time::now().plus_interval(timeout));
        if signal.is_none() && batch.is_none() && until.is_none() {
            return Err(error!(BadArgument, "suspend needs a signal, a batch or a timeout to wait for"));
        }
        if let Some(batch) = batch {
            members::require_part(Role::current(), &members::find(batch)?.row)?;
            if JOB_BY_ID.get(id).is_some_and(|job| job.batch_id == Some(batch)) {
                return Err(error!(
                    BadArgument,
                    "job {id} cannot wait for batch {batch}, which waits for it"
                ));
            }
        }
        let awaited = Awaited { signal, batch, until, checkpoint };
        while_held(id, token, Transition::Suspend, |batch, queue, job| batch.suspend(queue, job, &awaited))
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
            if_held(batch, (id, None), (token, Transition::Renew), |batch, queue, mut job| {
                is_in_time = job.deadline.is_none_or(|deadline| deadline > batch.now);
                queue.update(&mut job, Transition::Renew, Wait::Block, |job| {
                    job.progress = progress.or(job.progress);
                    job.message = message.as_ref().map(check::cut).or(job.message.take());
                    job.checkpoint = checkpoint.clone().or(job.checkpoint.take());
                    claim::extend_lease(job, lease, batch.now);
                })
            })
        })?;
        Ok(is_held && is_in_time)
    }
);
