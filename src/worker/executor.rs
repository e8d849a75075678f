//! Runs SQL jobs, connected as their role. It stays for the next job of that role, until idle.

use super::duty::rescue::timed_out;
use super::{leave_seat, may_work, take_seat};
use crate::hints::board;
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pool::{self, Demand, GRACE_AFTER_CANCEL, Seat};
use crate::pg::background;
use crate::pg::command::Command;
use crate::pg::command::session::{self, Reset};
use crate::pg::{
    Change, Json, JsonObject, MILLISECOND, SECOND, Stored, Text, Time, Wait, process, settings, transaction,
    warn,
};
use crate::queue::consume::claim::{self, Claimant};
use crate::queue::consume::ready;
use crate::queue::transition::Retry;
use crate::queue::{Batch, LiveQueue, Transition};
use crate::store::*;

/// Short, so that a job whose executor died is soon taken back. The ticker renews it.
const LEASE: i64 = 3 * SECOND;
const IDLE_FOR: i64 = 5 * SECOND;
/// How long it keeps to one queue while others wait.
const TURN: i64 = 200 * MILLISECOND;

/// A claimed job, copied out of the transaction that claimed it.
struct Task {
    claim: (i64, i64),
    command: Vec<u8>,
    payload: Json,
    deadline: Option<Time>,
}

struct Executor {
    ticket: usize,
    name: Text,
}

/// Settles the job if it is still ours, and says whether it was.
fn settle(task: &Task, mut outcome: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change) -> bool {
    let (mut batch, (id, token)) = (Batch::new(), task.claim);
    let is_settled = loop {
        let Some(job) = JOB_BY_ID.get(id).filter(|job| job.token == Some(token)) else { break false };
        let Some(queue) = batch.queue(job.queue_id) else { break false };
        if outcome(&mut batch, &queue, job).done() {
            break true;
        }
    };
    batch.close();
    is_settled
}

/// If the line has no room, the queue waits with the ticker, behind those that were refused before it.
fn ask_again(demand: Demand) {
    if !pool::with(|pool| pool.ask_again(demand)) {
        Database::current()
            .inspect(|database| board::post(database, Duty::Announce, demand.queue, Mark::whole_lane()));
    }
}

impl Executor {
    fn with_seat<T>(&self, work: impl FnOnce(&mut Seat) -> T) -> Option<T> {
        pool::with(|pool| pool.seat(self.ticket).map(work))
    }

    fn claim(&self, demand: Demand) -> Option<Task> {
        if !may_work() || demand.role.connection_obstacle().is_some() {
            self.with_seat(Seat::dismiss);
            return None;
        }
        let queue = LiveQueue::with_id(demand.queue)?;
        let mut batch = Batch::new();
        let claimant = Claimant { runner: demand.runner, worker: self.name.clone(), lease: LEASE };
        let job = claim::take(&mut batch, &queue, &claimant, 1).pop();
        batch.close();
        let job = job?;
        // This job may be long, so the next one should not have to wait for it.
        if !pool::with(|pool| pool.demands().contains(&demand))
            && ready::outlook(&queue, demand.runner, Time::now()).next_job.is_some()
        {
            ask_again(demand);
        }
        let command = job.command.as_ref().map_or(Vec::new(), |command| command.bytes().to_vec());
        Some(Task {
            claim: (job.id, job.token?),
            command,
            payload: job.payload.detached(),
            deadline: job.deadline,
        })
    }

    fn let_go(&self) {
        self.with_seat(Seat::let_go_of_job);
        session::clear_cancel();
    }

    fn run(&self, task: &Task) -> Result<(), crate::pg::Failure> {
        pool::with(|pool| {
            if let Some(seat) = pool.seat(self.ticket) {
                seat.job = Some(task.claim);
                seat.terminate_at = task.deadline.map(|deadline| deadline + GRACE_AFTER_CANCEL);
            }
            task.deadline.inspect(|_| pool.wake_launcher());
        });
        session::label(&format!("pg_scheduler job {}", task.claim.0));
        let is_late = || task.deadline.is_some_and(|deadline| Time::now() >= deadline);
        let mut is_acked = false;
        let outcome = Command { text: &task.command, deadline: task.deadline }.run(&task.payload, |tag| {
            let result = JsonObject::default().text("tag", Some(&Text::new(tag))).build();
            is_acked = !is_late()
                && settle(task, |batch, queue, mut job| {
                    job.result = Some(result.clone());
                    batch.finish(queue, job, Transition::Ack, Wait::Block)
                });
            self.let_go();
            is_acked
        });
        let has_timed_out = is_late();
        self.let_go();
        if session::reset()? == Reset::Tainted {
            self.with_seat(Seat::dismiss);
        }
        if is_acked && outcome.is_ok() {
            return Ok(());
        }
        transaction::run(|| {
            settle(task, |batch, queue, job| {
                let error = match &outcome {
                    // Not only a cancel: a program or a handler may turn that into another error.
                    Err(failure) if has_timed_out => {
                        failure.full_text().prefixed(&format!("{}: ", timed_out(&job)))
                    }
                    Err(failure) => failure.full_text(),
                    Ok(()) if has_timed_out => Text::new(&timed_out(&job)),
                    Ok(()) => Text::new("the command settled or cancelled its own job, and was rolled back"),
                };
                batch.fail(queue, job, &error, Retry::AfterBackoff, Wait::Block).0
            });
        })
    }

    /// Runs the demand's jobs until there are none, or it is someone else's turn.
    fn serve(&self, demand: Demand) -> Result<(), crate::pg::Failure> {
        let started = Time::now();
        loop {
            process::housekeeping();
            let must_leave = self.with_seat(|seat| seat.must_leave) != Some(false);
            let others_wait = || pool::with(|pool| pool.demands().iter().any(|other| *other != demand));
            if !settings::enabled() {
                return Ok(());
            }
            if must_leave || (Time::now() - started > TURN && others_wait()) {
                pool::with(|pool| pool.withdraw(demand));
                ask_again(demand);
                return Ok(());
            }
            match transaction::run(|| self.claim(demand))? {
                Some(task) => self.run(&task)?,
                None => return Ok(()),
            }
        }
    }

    /// Waits for the launcher to give it another queue.
    fn idle(&self) -> Option<Demand> {
        pool::with(|pool| {
            pool.seat(self.ticket)?.is_idle = true;
            pool.wake_launcher();
            Some(())
        })?;
        let since = Time::now();
        loop {
            let waited = Time::now() - since;
            let verdict = self.with_seat(|seat| {
                seat.must_leave |= seat.is_idle && !(0..IDLE_FOR).contains(&waited);
                (seat.demand.filter(|_| !seat.is_idle), seat.must_leave)
            });
            match verdict? {
                (Some(demand), _) => return Some(demand),
                (None, true) => return None,
                (None, false) => process::sleep(IDLE_FOR - waited),
            }
            process::housekeeping();
        }
    }
}

pub fn main(ticket: usize) {
    background::become_worker(leave_seat);
    let Some(first) = take_seat(ticket).and_then(|seat| seat.demand) else { return };
    background::connect(Some(first.database), Some(first.role));
    let executor = Executor { ticket, name: Text::new(&format!("pg_scheduler executor:{}", process::pid())) };
    let mut next = Some(first);
    while let Some(demand) = next {
        if let Err(failure) = executor.serve(demand) {
            // A fresh process is the surest way back to a clean session. The ticker takes the job back.
            return warn(&format!("a pg_scheduler executor is stopping: {}", failure.message().to_utf8()));
        }
        next = executor.idle();
    }
}
