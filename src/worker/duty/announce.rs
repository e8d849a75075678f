//! Tells listeners and executors when a queue has claimable jobs, so that producers never `NOTIFY`.

use super::turn::Turn;
use crate::access;
use crate::hints::duties::{Duty, Mark, ONLY_LANE, Start};
use crate::hints::pool::{self, Demand};
use crate::hints::{audience, pending};
use crate::pg::{MILLISECOND, Result, Text, Time, Wait, process, settings, transaction};
use crate::queue::consume::claim::{self, Claimant};
use crate::queue::consume::ready;
use crate::queue::transition::Retry;
use crate::queue::{Batch, LiveQueue};
use crate::store::*;
use crate::worker::history;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

const ASK_AGAIN_AFTER: i64 = 50 * MILLISECOND;

#[derive(Default)]
pub struct Announcer {
    /// The job at the front of each queue when we last looked. A sweep that finds it still there says nothing.
    fronts: HashMap<i64, i64>,
    /// For each runner, the demands that the pool had no room for, oldest first.
    refused: BTreeMap<i64, VecDeque<Demand>>,
    refused_lines: HashSet<(i64, i64)>,
}

/// Fails the jobs of a role that cannot connect, so that the reason shows on them.
fn refuse_commands(queue: &LiveQueue, runner: i64, obstacle: &str) {
    let claimant = Claimant { runner, worker: Text::new("pg_scheduler ticker"), lease: queue.lease.length() };
    let (mut batch, error) = (Batch::new(), Text::new(&format!("the command was not run: {obstacle}")));
    for job in claim::take(&mut batch, queue, &claimant, 100) {
        history::note_failure(&job, &error);
        let _ = batch.fail(queue, job, &error, Retry::AfterBackoff, Wait::Skip);
    }
    batch.close();
}

impl Announcer {
    fn ask(&mut self, demand: Demand) {
        let is_first = !self.refused.contains_key(&demand.runner);
        if !(is_first && pool::with(|pool| pool.ask(demand)))
            && self.refused_lines.insert((demand.runner, demand.queue))
        {
            self.refused.entry(demand.runner).or_default().push_back(demand);
        }
        if !self.refused.is_empty() {
            pending::mark(
                Duty::Announce,
                ONLY_LANE,
                Mark { due: Time::now() + ASK_AGAIN_AFTER, from: Start::Beginning },
            );
        }
    }

    /// Returns when to do so again.
    fn ask_again(&mut self) -> Time {
        self.refused.retain(|_, demands| {
            while let Some(demand) = demands.pop_front_if(|demand| pool::with(|pool| pool.ask(*demand))) {
                self.refused_lines.remove(&(demand.runner, demand.queue));
            }
            !demands.is_empty()
        });
        if self.refused.is_empty() { Time::MAX } else { Time::now() + ASK_AGAIN_AFTER }
    }

    /// Asks for an executor if the role has a job to run. Returns when to look again.
    fn dispatch(&mut self, queue: &LiveQueue, runner: i64, now: Time) -> Time {
        let outlook = ready::outlook(queue, runner, now);
        if outlook.next_job.is_none() {
            return outlook.changes_at;
        }
        match access::role_of(runner).map(|role| (role, role.connection_obstacle())) {
            // Without CONNECT here, it may still have commands for other databases.
            Some((role, obstacle)) if role.may_log_in() => {
                let role = if obstacle.is_none() { role } else { Default::default() };
                self.ask(Demand { database: process::database(), role, runner, queue: queue.id });
                return outlook.changes_at;
            }
            Some((_, Some(obstacle))) => refuse_commands(queue, runner, &obstacle),
            _ => refuse_commands(queue, runner, "its role was dropped"),
        }
        now
    }

    /// Returns when to look again.
    fn look(&mut self, queue: &LiveQueue, turn: &Turn) -> Time {
        let now = Time::now();
        let runners = if settings::enabled() { ready::runners(queue) } else { Default::default() };
        if let Some(next_sweep) = turn.round.next_sweep {
            runners
                .iter()
                .chain([&CONSUMERS])
                .for_each(|runner| ready::confirm(queue, *runner, now, next_sweep));
        }
        let outlook = ready::outlook(queue, CONSUMERS, now);
        let before = self.fronts.remove(&queue.id);
        self.fronts.extend(outlook.next_job.map(|front| (queue.id, front)));
        if outlook.next_job.is_some() && (turn.round.has_news || outlook.next_job != before) {
            pending::mark(Duty::Notify, queue.id, Mark::whole_lane());
            turn.round.next_sweep.inspect(|_| queue.ring());
        }
        runners
            .into_iter()
            .map(|runner| self.dispatch(queue, runner, now))
            .fold(outlook.changes_at, Time::min)
    }

    pub fn announce(&mut self, turn: &mut Turn) -> Result<()> {
        let due = match LiveQueue::with_id(turn.lane) {
            Some(queue) => self.look(&queue, turn),
            None => self.ask_again(),
        };
        if due < Time::MAX {
            turn.come_back(Mark { due, from: Start::Beginning });
        }
        Ok(())
    }
}

/// A duty of its own, because its commit waits in line with every `NOTIFY` on the server.
pub fn notify(turn: &Turn) -> Result<()> {
    if let Some(queue) = LiveQueue::with_id(turn.lane) {
        transaction::notify(audience::CHANNEL, &queue.name);
    } else if let Some(topic) = TOPIC_BY_ID.get(turn.lane) {
        transaction::notify(c"scheduler_stream", &topic.name);
    }
    Ok(())
}
