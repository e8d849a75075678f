//! Sleeping until a queue has a job, or a job has finished.

use super::claim::{Claimed, Terms};
use super::{LiveQueue, find_job, no_such_job, ready};
use crate::access::Right;
use crate::hints::waiters::Bell;
use crate::pg::function::{MayCommit, OneRow};
use crate::pg::role::Role;
use crate::pg::transaction::{self, Procedure};
use crate::pg::{Array, Interval, Json, MILLISECOND, Result, SECOND, Text, Time, process};
use crate::store::*;
use crate::{check, error, record, sql_functions};
use std::rc::Rc;

const MOST_QUEUES: usize = 1_000;
/// Looks this often in case a hint was lost and no ticker is there to notice.
const LONGEST_SLEEP: i64 = 4 * SECOND;

enum Look<T> {
    Found(T),
    AgainAt(Time),
}

fn sleep_until<T>(
    may_commit: MayCommit,
    timeout: Option<Interval>,
    bells: &[Bell],
    look: impl Fn(Time) -> Result<Look<T>>,
) -> Result<Option<T>> {
    let deadline = Time::now() + check::span("timeout", timeout)?.unwrap_or(30 * SECOND);
    if transaction::is_standby() {
        return Err(error!(WrongState, "cannot wait for jobs on a standby").hint("Connect to the primary."));
    }
    let procedure = Procedure::enter(may_commit).ok_or_else(|| {
        error!(WrongState, "cannot wait inside a transaction block or a function")
            .hint("CALL it with autocommit on.")
    })?;
    loop {
        bells.iter().for_each(|bell| bell.listen());
        let now = Time::now();
        match procedure.look(|| look(now))? {
            Look::Found(found) => return Ok(Some(found)),
            Look::AgainAt(_) if now >= deadline => return Ok(None),
            Look::AgainAt(time) => {
                procedure.commit();
                process::sleep((time.min(deadline) - Time::now()).min(LONGEST_SLEEP));
                // A job claimed for a consumer that has gone would be stuck until its lease lapses.
                if process::has_client_left() {
                    return Ok(None);
                }
            }
        }
    }
}

fn names_and_bells(queues: &Array<Text>) -> Result<(Vec<Text>, Vec<Bell>)> {
    let names = check::names("queues", queues, MOST_QUEUES)?;
    if names.is_empty() {
        return Err(error!(BadArgument, "queues must not be empty"));
    }
    Ok(names.iter().map(|name| (name.detached(), Bell::queue(name))).unzip())
}

/// Those of the queues that exist. It is an error if the caller may not consume one.
fn consumable(names: &[Text]) -> Result<Vec<Rc<LiveQueue>>> {
    let queues = names.iter().filter_map(|name| LiveQueue::find(name).transpose());
    queues
        .map(|queue| queue.and_then(|queue| queue.require(Role::current(), Right::Consume).map(|()| queue)))
        .collect()
}

fn first_claim(names: &[Text], terms: &Terms, now: Time) -> Result<Look<Claimed>> {
    for queue in consumable(names)? {
        if let Some(job) = terms.claim(&queue, 1)?.pop() {
            return Ok(Look::Found(job.detached()));
        }
    }
    Ok(match first_ready(names, now)? {
        // A job that has just arrived rings its bell. One that is merely locked must not make us spin.
        Look::Found(_) => Look::AgainAt(now + 20 * MILLISECOND),
        Look::AgainAt(time) => Look::AgainAt(time),
    })
}

fn first_ready(names: &[Text], now: Time) -> Result<Look<Text>> {
    let mut again_at = Time::MAX;
    for queue in consumable(names)? {
        let outlook = ready::outlook(&queue, CONSUMERS, now);
        if outlook.next_job.is_some() {
            return Ok(Look::Found(queue.name.clone()));
        }
        again_at = again_at.min(outlook.changes_at);
    }
    Ok(Look::AgainAt(again_at))
}

fn outcome(id: i64) -> Result<Look<Outcome>> {
    let job = find_job(id).ok_or_else(|| no_such_job(id))?;
    let queue = LiveQueue::with_id(job.queue_id).ok_or_else(|| no_such_job(id))?;
    queue.require(Role::current(), Right::Read)?;
    Ok(match job.is_finished() {
        true => Look::Found(Outcome {
            state: Some(Text::new(job.state.word())),
            result: job.result.as_ref().map(Json::detached),
        }),
        false => Look::AgainAt(Time::MAX),
    })
}

record! {
    struct Woken { ready: Option<Text> }
}

record! {
    #[derive(Default)]
    struct Outcome { state: Option<Text>, result: Option<Json> }
}

sql_functions! {
    fn wait(may_commit: MayCommit, queues: Array<Text>, timeout: Option<Interval>) -> Result<OneRow<Woken>> {
        let (names, bells) = names_and_bells(&queues)?;
        Ok(OneRow(Woken { ready: sleep_until(may_commit, timeout, &bells, |now| first_ready(&names, now))? }))
    }

    fn wait_claim(may_commit: MayCommit, queues: Array<Text>, timeout: Option<Interval>, terms: Terms) -> Result<OneRow<Claimed>> {
        let ((names, bells), terms) = (names_and_bells(&queues)?, terms.check()?);
        let terms = Terms { worker: terms.worker.as_ref().map(Text::detached), ..terms };
        Ok(OneRow(sleep_until(may_commit, timeout, &bells, |now| first_claim(&names, &terms, now))?.unwrap_or_default()))
    }

    fn wait_job(may_commit: MayCommit, id: i64, timeout: Option<Interval>) -> Result<OneRow<Outcome>> {
        Ok(OneRow(sleep_until(may_commit, timeout, &[Bell::job(id)], |_| outcome(id))?.unwrap_or_default()))
    }
}
