//! Runs SQL jobs, connected as their role. It stays for the next job of that role, until idle.

mod express;
mod settle;
mod trip;

use super::{leave_seat, may_work, take_seat};
use crate::access;
use crate::hints::board;
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark};
use crate::hints::pool::{self, Demand, GRACE_AFTER_CANCEL, Leg, Seat, Source};
use crate::pg::background;
use crate::pg::command::Command;
use crate::pg::command::session::{self, Reset};
use crate::pg::role::Role;
use crate::pg::{Failure, Json, MILLISECOND, SECOND, Text, Time, process, settings, transaction, warn};
use crate::queue::consume::claim::{self, Claimant};
use crate::queue::consume::{current, ready};
use crate::queue::{Batch, LiveQueue};
use crate::worker::history;
use settle::Settlement;

/// Short, so that a job whose executor died is soon taken back. The ticker renews it.
const LEASE: i64 = 3 * SECOND;
const IDLE_FOR: i64 = 5 * SECOND;
/// A smart shutdown waits for every client's backend, so one takes no more jobs after this.
const CONNECTED_FOR: i64 = 10 * SECOND;
/// How long it keeps to one queue while others wait.
const TURN: i64 = 200 * MILLISECOND;

/// A claimed job, copied out of the transaction that claimed it.
struct Task {
    claim: (i64, i64),
    command: Vec<u8>,
    payload: Json,
    deadline: Option<Time>,
    /// Set if the command is for another database.
    database: Option<Text>,
    has_history: bool,
    is_scheduled: bool,
    is_short_trip: bool,
    role: Role,
}

struct Executor {
    ticket: usize,
    name: Text,
    retires_at: Time,
    is_express: bool,
    /// It is connected as a superuser, for a role that may not connect here.
    is_courier: bool,
}

/// If the line has no room, the queue waits with the ticker, behind those that were refused before it.
fn ask_again(demand: Demand) {
    if !pool::with(|pool| pool.ask_again(demand)) {
        Database::current()
            .inspect(|database| board::post(database, Duty::Announce, demand.queue, Mark::whole_lane()));
    }
}

fn is_past(deadline: Option<Time>) -> bool {
    deadline.is_some_and(|deadline| Time::now() >= deadline)
}

fn label((id, _): (i64, i64)) {
    session::label(&format!("pg_scheduler job {id}"));
}

impl Executor {
    fn with_seat<T>(&self, work: impl FnOnce(&mut Seat) -> T) -> Option<T> {
        pool::with(|pool| pool.seat(self.ticket).map(work))
    }

    fn claim(&self, demand: Demand) -> Option<Task> {
        let role = may_work().then(|| access::role_of(demand.runner)).flatten();
        let fits = |role: &Role| role.connection_obstacle().is_none().then_some(*role) == demand.login();
        let Some(role) = role.filter(fits) else {
            self.with_seat(Seat::dismiss);
            return None;
        };
        let queue = LiveQueue::with_id(demand.queue)?;
        let mut batch = Batch::new();
        let claimant = Claimant { runner: demand.runner, worker: self.name.clone(), lease: LEASE };
        let job = match self.is_express {
            true => {
                // Set before looking, so that a job that arrives meanwhile clears it.
                pool::with(|pool| pool.set_long(demand, true));
                let job = claim::take_if(&mut batch, &queue, &claimant, 1, express::is_short).pop();
                job.inspect(|_| pool::with(|pool| pool.set_long(demand, false)))
            }
            false => claim::take(&mut batch, &queue, &claimant, 1).pop(),
        };
        batch.close();
        // This job may be long, so the next one should not have to wait for it.
        if (job.is_some() || self.is_express)
            && !pool::with(|pool| pool.demands().contains(&demand))
            && ready::outlook(&queue, demand.runner, Time::now()).next_job.is_some()
        {
            ask_again(demand);
        }
        let job = job?;
        let command = job.command.as_ref().map_or(Vec::new(), |command| command.bytes().to_vec());
        let is_elsewhere = |name: &&Text| process::database_named(name) != Some(demand.database);
        Some(Task {
            claim: (job.id, job.token?),
            command,
            payload: job.whole_payload().detached(),
            deadline: job.deadline,
            database: job.database.as_ref().filter(is_elsewhere).map(Text::detached),
            has_history: history::is_kept(&job),
            is_scheduled: job.schedule_id.is_some(),
            is_short_trip: job.database.is_some()
                && (self.is_express || express::verdict(&job) == Some(true)),
            role,
        })
    }

    fn let_go(&self) {
        self.with_seat(Seat::let_go_of_job);
        session::clear_cancel();
    }

    /// Lets the ticker renew the claim and stop the job, and the launcher enforce its deadline.
    fn hold(&self, task: &Task) {
        pool::with(|pool| {
            if let Some(seat) = pool.seat(self.ticket) {
                (seat.job, seat.job_since) = (Some(task.claim), Some(Time::now()));
                seat.terminate_at = task.deadline.map(|deadline| deadline + GRACE_AFTER_CANCEL);
            }
            task.deadline.inspect(|_| pool.wake_launcher());
        });
        label(task.claim);
    }

    fn run(&self, task: &Task) -> Result<(), Failure> {
        self.hold(task);
        let mut settlement = Settlement::new(task.claim, task.has_history, process::pid());
        let began = match task.has_history {
            true => {
                transaction::run(|| history::begin(task.claim, task.database.is_none().then(process::pid)))
            }
            false => Ok(()),
        };
        let (started, mut is_acked) = (Time::now(), false);
        current::begin(task.claim.0);
        let outcome = began.and_then(|()| match &task.database {
            Some(database) => transaction::run(|| trip::set_out(self, task, database))?,
            None if self.is_courier => transaction::run(|| {
                Err(trip::refusal("42501", &task.role.connection_obstacle().unwrap_or_default()))
            })?,
            None => {
                Command { text: &task.command, deadline: task.deadline }.run(&task.payload, |completion| {
                    is_acked = !is_past(task.deadline) && settlement.ack(completion);
                    self.let_go();
                    is_acked
                })
            }
        });
        if task.database.is_some() && self.with_seat(|seat| seat.trip.is_some()) == Some(true) {
            return Ok(());
        }
        let has_timed_out = is_past(task.deadline);
        self.let_go();
        if is_acked && task.is_scheduled {
            express::note_success(started);
        }
        if session::reset()? == Reset::Tainted {
            self.with_seat(Seat::dismiss);
        }
        match outcome {
            Ok(()) if is_acked => settlement.close(),
            outcome => settlement.fail(outcome.err(), has_timed_out),
        }
    }

    /// Runs the demand's jobs until there are none, or it is someone else's turn.
    fn serve(&self, demand: Demand) -> Result<(), Failure> {
        let started = Time::now();
        loop {
            process::housekeeping();
            let must_leave = self.with_seat(|seat| {
                seat.must_leave |= Time::now() > self.retires_at;
                seat.must_leave
            }) != Some(false);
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
            if self.with_seat(|seat| seat.trip.is_some()) == Some(true) {
                return Ok(());
            }
        }
    }

    /// Waits for the launcher to give it another queue.
    fn idle(&self) -> Option<Demand> {
        pool::with(|pool| {
            pool.seat(self.ticket).filter(|seat| seat.trip.is_none())?.is_idle = true;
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

fn work(ticket: usize, is_worker: bool) {
    let Some(seat @ Seat { demand: Some(first), .. }) = take_seat(ticket) else { return };
    let executor = Executor {
        ticket,
        name: Text::new(&format!("pg_scheduler executor:{}", process::pid())),
        is_express: seat.is_express,
        is_courier: first.login().is_none(),
        retires_at: if is_worker { Time::MAX } else { Time::now() + CONNECTED_FOR },
    };
    let connect = || {
        if is_worker {
            background::connect(Some(seat.location()), seat.login());
        }
    };
    let serve = || {
        match seat.job.zip(seat.trip) {
            Some((claim, trip)) if trip.leg == Leg::Away => {
                return trip::visit(&executor, claim, connect);
            }
            Some((claim, _)) => trip::come_back(&executor, claim, connect)?,
            None => connect(),
        }
        let mut next = Some(first);
        while let Some(demand) = next {
            executor.serve(demand)?;
            next = executor.idle();
        }
        Ok(())
    };
    if let Err(failure) = serve() {
        // A fresh process is the surest way back to a clean session. The ticker takes the job back.
        warn(&format!("a pg_scheduler executor is stopping: {}", failure.message().to_utf8()));
    }
}

pub fn main(ticket: usize) {
    background::become_worker(leave_seat);
    work(ticket, true);
}

/// The seat that the launcher has opened this client's backend for.
pub fn ticket_of_connection() -> Option<usize> {
    let (source, here, role) =
        (Source::Connection(Some(process::pid())), process::database(), Role::current());
    let is_ours = |seat: &&mut Seat| {
        (seat.source, seat.process, seat.location()) == (source, None, here) && seat.login() == Some(role)
    };
    pool::with(|pool| pool.seats().find(is_ours).map(|seat| seat.ticket))
}

pub fn main_in_connection() {
    if let Some(ticket) = ticket_of_connection() {
        work(ticket, false);
    }
}
