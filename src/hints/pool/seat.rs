//! One ticker's or executor's place in the pool.

use super::Demand;
use crate::hints::excerpt::Excerpt;
use crate::pg::background::parcel::Parcel;
use crate::pg::role::Role;
use crate::pg::{Oid, Time, process};

/// How a seat gets its process.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Source {
    /// The launcher has yet to ask for one.
    #[default]
    Undecided,
    Worker,
    /// A connection of the launcher's, with its backend's process id once it has logged in.
    Connection(Option<i32>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Leg {
    /// The process that claimed the job is exiting.
    Leaving,
    Away,
    Back,
}

/// A job's way to another database and back. Each leg has a process of its own, in the same seat.
#[derive(Clone, Copy)]
pub struct Trip {
    pub leg: Leg,
    pub database: Oid,
    pub role: Role,
    pub deadline: Option<Time>,
    pub command: Option<Parcel>,
    pub outcome: Option<Parcel>,
    /// The process that runs the command.
    pub pid: Option<i32>,
    /// The job has been cancelled, or taken back.
    pub is_stopped: bool,
    /// Why the process ended, if it left no outcome.
    pub last_words: Excerpt,
    pub has_timed_out: bool,
    /// It may have the worker slot that is kept for short jobs.
    pub is_short: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Process {
    pub pid: i32,
    pub number: usize,
}

impl Process {
    pub fn current() -> Self {
        Self { pid: process::pid(), number: process::number() }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Seat {
    /// Tells this occupant from earlier ones. It is the worker's argument.
    pub ticket: usize,
    pub database: Oid,
    /// Set for an executor: whom it is connected as, and the queue it was last given.
    pub demand: Option<Demand>,
    /// `None` until the worker has started. It gives up the seat before it exits.
    pub process: Option<Process>,
    pub source: Source,
    pub since: Time,
    pub must_leave: bool,
    pub is_idle: bool,
    /// It has the last worker slot that may be had, and takes only short jobs.
    pub is_express: bool,
    /// The id and token of the job that it is running.
    pub job: Option<(i64, i64)>,
    pub job_since: Option<Time>,
    pub trip: Option<Trip>,
    pub terminate_at: Option<Time>,
    /// While it commits it is sent no signal, which would end its wait for a synchronous standby.
    pub committing_since: Option<Time>,
    pub(super) owes_cancel: bool,
    pub(super) owes_termination: bool,
}

impl Seat {
    pub fn wake(&self) {
        self.process.map(|process| process::wake(process.number));
    }

    pub fn dismiss(&mut self) {
        self.must_leave = true;
        self.wake();
    }

    /// Sends what is due, or leaves it for the end of the commit.
    pub fn signal(&mut self, now: Time) {
        let Some(process) = self.process.filter(|_| self.committing_since.is_none()) else { return };
        if std::mem::take(&mut self.owes_termination) || self.terminate_at.take_if(|at| *at <= now).is_some()
        {
            self.must_leave = true;
            process::terminate(process.pid);
        } else if std::mem::take(&mut self.owes_cancel) {
            process::interrupt(process.pid);
        }
    }

    pub fn terminate(&mut self) {
        (self.must_leave, self.owes_termination) = (true, true);
        self.signal(Time::now());
    }

    /// After this, no cancel of the job is sent. On a trip it keeps the claim, which is settled at home.
    pub fn let_go_of_job(&mut self) {
        (self.terminate_at, self.owes_cancel) = (None, false);
        match &mut self.trip {
            Some(trip) => trip.leg = Leg::Back,
            None => (self.job, self.job_since) = (None, None),
        }
    }

    /// For when its process exits. Returns false unless the seat goes on with another.
    pub fn begin_next_leg(&mut self) -> bool {
        let Some(trip) = &mut self.trip else { return false };
        match trip.leg {
            Leg::Leaving => trip.leg = Leg::Away,
            Leg::Away | Leg::Back => self.let_go_of_job(),
        }
        (self.process, self.source, self.committing_since) = (None, Source::Undecided, None);
        self.owes_termination = false;
        true
    }

    fn visit(&self) -> Option<Trip> {
        self.trip.filter(|trip| match self.process {
            Some(process) => trip.pid == Some(process.pid),
            None => trip.leg == Leg::Away,
        })
    }

    /// Where its process is connected, or its next one will be.
    pub fn location(&self) -> Oid {
        self.visit().map_or(self.database, |trip| trip.database)
    }

    /// And as whom, unless as a superuser.
    pub fn login(&self) -> Option<Role> {
        self.visit().map(|trip| trip.role).or_else(|| self.demand?.login())
    }

    pub fn is_ticker(&self) -> bool {
        self.demand.is_none()
    }
}
