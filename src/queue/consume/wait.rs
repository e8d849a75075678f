//! Sleeping until a queue has a job, or a job has finished.

use super::claim::{Claimed, Terms};
use super::{handover, ready};
use crate::access::Right;
use crate::hints::offers::{self, Answer};
use crate::hints::sleepers;
use crate::hints::waiters::Bell;
use crate::pg::function::{MayCommit, OneRow};
use crate::pg::role::Role;
use crate::pg::{
    Array, Interval, Json, MILLISECOND, Result, Text, Time, Wait, process, settings, transaction,
};
use crate::queue::{LiveQueue, no_such_job};
use crate::sleep::{Look, sleep_until};
use crate::store::*;
use crate::{check, error, record, sql_functions};
use std::rc::Rc;

const MOST_QUEUES: usize = 1_000;
/// How long a consumer waits for the commit that claims a job for it.
const WAIT_FOR_COMMIT: i64 = 250 * MILLISECOND;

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

fn first_ready(queues: &[Rc<LiveQueue>], now: Time) -> Look<Text> {
    let mut again_at = Time::MAX;
    for queue in queues {
        let outlook = ready::outlook(queue, CONSUMERS, now);
        if outlook.next_job.is_some() {
            return Look::Found(queue.name.clone());
        }
        again_at = again_at.min(outlook.changes_at);
    }
    Look::AgainAt(again_at)
}

/// One call of `wait_claim`. While it sleeps, a producer may claim a job for it.
struct Consumer {
    names: Vec<Text>,
    terms: Terms,
    /// When to stop waiting for the producer that has taken its offer.
    waits_until: Option<Time>,
}

impl Consumer {
    fn answer(&mut self, now: Time) -> Answer {
        let answer = offers::collect();
        if !matches!(answer, Answer::Committing(_)) {
            self.waits_until = None;
        } else if now >= *self.waits_until.get_or_insert(now + WAIT_FOR_COMMIT) {
            offers::withdraw();
            return self.answer(now);
        }
        answer
    }

    fn look(&mut self, now: Time) -> Result<Look<Claimed>> {
        JOBS.expect_write();
        let queues = consumable(&self.names)?;
        match self.answer(now) {
            Answer::None => {}
            Answer::Committing(claim) => {
                // This finds nothing yet. It loads the caches for the look after the commit.
                handover::held_job(claim);
                return Ok(Look::AgainAt(self.waits_until.unwrap_or(now)));
            }
            Answer::Delivered(claim) => {
                if let Some(job) = handover::held_job(claim)
                    && let Some(queue) = queues.iter().find(|queue| queue.id == job.queue_id)
                {
                    return Ok(Look::Found(Claimed::new(queue, job).detached()));
                }
            }
        }
        for queue in &queues {
            if let Some(job) = self.terms.claim(queue, 1)?.pop() {
                return Ok(Look::Found(job.detached()));
            }
        }
        Ok(Look::AgainAt(match first_ready(&queues, now) {
            // A job that has just arrived rings its bell. One that is merely locked must not make us spin.
            Look::Found(_) => now + 20 * MILLISECOND,
            Look::AgainAt(time) => {
                let lines =
                    queues.iter().filter(|queue| handover::is_allowed_in(queue)).map(|queue| queue.consumers);
                let worker = self.terms.worker();
                offers::post(lines, self.terms.lease.map(Interval::length), &worker);
                sleepers::enter(queues.iter().map(|queue| queue.id), &worker);
                time
            }
        }))
    }

    /// Gives back a job that came too late for the client.
    fn leave(&mut self) {
        loop {
            match self.answer(Time::now()) {
                Answer::None => return,
                Answer::Committing(_) => process::sleep(WAIT_FOR_COMMIT),
                Answer::Delivered(claim) => {
                    _ = transaction::with_snapshot(|| handover::take_back(claim, Wait::Block))
                }
            }
        }
    }
}

impl Drop for Consumer {
    fn drop(&mut self) {
        offers::withdraw();
    }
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

record! {
    struct Sleeper { queue_id: i64, worker: Text }
}

sql_functions!(
    /// For the view `workers`.
    fn sleepers() -> Result<Vec<Sleeper>> {
        let is_readable = |id| {
            LiveQueue::with_id(id).is_some_and(|queue| queue.require(Role::current(), Right::Read).is_ok())
        };
        Ok(sleepers::list()
            .filter(|(id, _)| is_readable(*id))
            .map(|(queue_id, worker)| Sleeper { queue_id, worker })
            .collect())
    }

    fn wait(may_commit: MayCommit, queues: Array<Text>, timeout: Option<Interval>) -> Result<OneRow<Woken>> {
        let (names, bells) = names_and_bells(&queues)?;
        Ok(OneRow(Woken {
            ready: sleep_until(may_commit, timeout, &bells, |now| {
                let queues = consumable(&names)?;
                sleepers::enter(queues.iter().map(|queue| queue.id), &settings::session_label());
                Ok(first_ready(&queues, now))
            })?,
        }))
    }

    fn wait_claim(
        may_commit: MayCommit,
        queues: Array<Text>,
        timeout: Option<Interval>,
        terms: Terms,
    ) -> Result<OneRow<Claimed>> {
        let ((names, bells), terms) = (names_and_bells(&queues)?, terms.check()?);
        let terms = Terms { worker: terms.worker.as_ref().map(Text::detached), ..terms };
        let mut consumer = Consumer { names, terms, waits_until: None };
        let claimed = sleep_until(may_commit, timeout, &bells, |now| consumer.look(now))?;
        consumer.leave();
        Ok(OneRow(claimed.unwrap_or_default()))
    }

    fn wait_job(may_commit: MayCommit, id: i64, timeout: Option<Interval>) -> Result<OneRow<Outcome>> {
        Ok(OneRow(sleep_until(may_commit, timeout, &[Bell::job(id)], |_| outcome(id))?.unwrap_or_default()))
    }
);
