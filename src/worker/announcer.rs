//! Tells listeners and executors when a queue has claimable jobs, so that producers never `NOTIFY`.

use super::ticker::{Setback, transact};
use crate::access;
use crate::hints::databases::{Database, Mark, news_slot};
use crate::hints::pool::{self, Demand};
use crate::pg::{Text, Time, Wait, process, settings, transaction};
use crate::queue::claim::{self, Claimant};
use crate::queue::settle::{Retry, fail_attempt};
use crate::queue::{Batch, LiveQueue, ready};
use crate::store::*;
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Copy)]
struct Watch {
    look_at: Time,
    /// The job at the front when we last looked. A sweep that finds it still there says nothing.
    front: Option<i64>,
}

#[derive(Default)]
pub struct Announcer {
    queues: BTreeMap<i64, Watch>,
    must_confirm: bool,
}

/// Fails the jobs of a role that cannot connect, so that the reason shows on them.
fn refuse_commands(queue: &LiveQueue, runner: i64, obstacle: &str) {
    let claimant = Claimant { runner, worker: Text::new("pg_scheduler ticker"), lease: queue.lease.length() };
    let (mut batch, error) = (Batch::new(), Text::new(&format!("the command was not run: {obstacle}")));
    for job in claim::take(&mut batch, queue, &claimant, 100) {
        let _ = fail_attempt(&mut batch, queue, job, &error, Retry::AfterBackoff, Wait::Skip);
    }
    batch.close();
}

/// Asks for an executor if the role has a job to run. Returns when to look again.
fn dispatch(queue: &LiveQueue, runner: i64, now: Time) -> Time {
    let outlook = ready::outlook(queue, runner, now);
    if outlook.next_job.is_none() {
        return outlook.changes_at;
    }
    match access::role_of(runner).map(|role| (role, role.connection_obstacle())) {
        Some((role, None)) => {
            pool::with(|pool| {
                pool.ask(Demand { database: process::database(), role, runner, queue: queue.id })
            });
            return outlook.changes_at;
        }
        Some((_, Some(obstacle))) => refuse_commands(queue, runner, &obstacle),
        None => refuse_commands(queue, runner, "its role was dropped"),
    }
    now
}

fn look(queue: &LiveQueue, before: Watch, must_confirm: bool) -> Watch {
    let now = Time::now();
    let runners = if settings::enabled() { ready::runners(queue) } else { Vec::new() };
    if must_confirm {
        runners.iter().chain([&CONSUMERS]).for_each(|runner| ready::confirm(queue, *runner, now));
    }
    let outlook = ready::outlook(queue, CONSUMERS, now);
    if outlook.next_job.is_some() && (before.look_at <= now || outlook.next_job != before.front) {
        transaction::notify(c"scheduler", &queue.name);
        if must_confirm {
            queue.ring();
        }
    }
    let look_at =
        runners.into_iter().map(|runner| dispatch(queue, runner, now)).fold(outlook.changes_at, Time::min);
    Watch { look_at, front: outlook.next_job }
}

impl Announcer {
    pub fn distrust_hints(&mut self) {
        self.must_confirm = true;
    }

    pub fn run(&mut self, database: &Database, mark: Mark) -> Result<Mark, Setback> {
        let news: HashSet<_> = database.take_news().into_iter().collect();
        let with_news =
            self.queues.iter_mut().filter(|(id, _)| !news.is_empty() && news.contains(&news_slot(**id)));
        with_news.for_each(|(_, watch)| watch.look_at = Time::MIN);
        if mark.from == i64::MIN {
            let ids: Vec<_> = transact(|| QUEUE_BY_ID.all().rows().map(|queue| queue.id).collect())?;
            let watch =
                |id| self.queues.get(&id).copied().unwrap_or(Watch { look_at: Time::MIN, front: None });
            self.queues = ids.into_iter().map(|id| (id, watch(id))).collect();
        }
        let now = Time::now();
        let looked: Vec<_> = transact(|| {
            let due = self.queues.iter().filter(|(_, watch)| self.must_confirm || watch.look_at <= now);
            let look = |(id, watch): (&i64, &Watch)| {
                let queue = LiveQueue::with_id(*id);
                (
                    *id,
                    queue.map_or(Watch { look_at: Time::MAX, front: None }, |queue| {
                        look(&queue, *watch, self.must_confirm)
                    }),
                )
            };
            due.map(look).collect()
        })?;
        self.queues.extend(looked);
        self.must_confirm = false;
        Ok(Mark {
            due: self.queues.values().map(|watch| watch.look_at).fold(Time::MAX, Time::min),
            from: i64::MAX,
        })
    }
}
