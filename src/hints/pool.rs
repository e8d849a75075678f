//! The seats of tickers and executors, and the lines of SQL jobs that wait for one.

use crate::pg::role::Role;
use crate::pg::settings::MOST_OF_A_KIND;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{Oid, SECOND, Time, process};

const SEAT_COUNT: usize = 2 * MOST_OF_A_KIND;
const MOST_DEMANDS: usize = 256;
/// How long a job that catches its cancel may go on before its executor is ended.
pub const PATIENCE: i64 = 2 * SECOND;

pub(super) static POOL: SharedArray<Mutex<Pool>> = SharedArray::new(c"pg_scheduler pool", 1);

pub fn with<T>(work: impl FnOnce(&mut Pool) -> T) -> T {
    POOL.all()[0].with(work)
}

/// One role's SQL jobs in one queue.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Demand {
    pub database: Oid,
    pub role: Role,
    pub runner: i64,
    pub queue: i64,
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
    pub since: Time,
    pub must_leave: bool,
    pub is_idle: bool,
    /// The id and token of the job that it is running.
    pub job: Option<(i64, i64)>,
    pub terminate_at: Option<Time>,
}

impl Seat {
    pub fn wake(&self) {
        self.process.map(|process| process::wake(process.number));
    }

    pub fn dismiss(&mut self) {
        self.must_leave = true;
        self.wake();
    }

    pub fn terminate(&mut self) {
        self.must_leave = true;
        self.process.inspect(|process| process::terminate(process.pid));
    }

    pub fn is_ticker(&self) -> bool {
        self.demand.is_none()
    }
}

pub struct Pool {
    pub launcher: Option<Process>,
    /// When the server last had no worker slot for us.
    pub short_of_slots_at: Option<Time>,
    seats: [Option<Seat>; SEAT_COUNT],
    tickets: usize,
    demands: [Demand; MOST_DEMANDS],
    demand_count: usize,
}

impl Default for Pool {
    fn default() -> Self {
        let demands = [Demand::default(); MOST_DEMANDS];
        Self {
            launcher: None,
            short_of_slots_at: None,
            seats: [None; SEAT_COUNT],
            tickets: 0,
            demands,
            demand_count: 0,
        }
    }
}

impl Pool {
    pub fn seats(&mut self) -> impl Iterator<Item = &mut Seat> {
        self.seats.iter_mut().flatten()
    }

    pub fn seat(&mut self, ticket: usize) -> Option<&mut Seat> {
        self.seats().find(|seat| seat.ticket == ticket)
    }

    pub fn reserve(&mut self, database: Oid, demand: Option<Demand>, since: Time) -> Option<usize> {
        self.tickets += 1;
        let free = self.seats.iter_mut().find(|seat| seat.is_none())?;
        Some(free.insert(Seat { ticket: self.tickets, database, demand, since, ..Seat::default() }).ticket)
    }

    pub fn vacate(&mut self, is_over: impl Fn(&Seat) -> bool) {
        for seat in &mut self.seats {
            seat.take_if(|seat| is_over(seat));
        }
    }

    pub fn wake_launcher(&self) {
        self.launcher.map(|launcher| process::wake(launcher.number));
    }

    /// Oldest first.
    pub fn demands(&self) -> &[Demand] {
        &self.demands[..self.demand_count]
    }

    /// Joins the back of the line. If that is full, the ticker's next sweep asks again.
    pub fn ask(&mut self, demand: Demand) {
        if self.demand_count < MOST_DEMANDS && !self.demands().contains(&demand) {
            self.demands[self.demand_count] = demand;
            self.demand_count += 1;
            self.wake_launcher();
        }
    }

    pub fn withdraw(&mut self, demand: Demand) {
        if let Some(place) = self.demands().iter().position(|other| *other == demand) {
            self.demands.copy_within(place + 1..self.demand_count, place);
            self.demand_count -= 1;
        }
    }

    pub fn running(&mut self, job: (i64, i64)) -> Option<&mut Seat> {
        self.seats().find(|seat| seat.database == process::database() && seat.job == Some(job))
    }

    pub fn stop(&mut self, job: (i64, i64)) {
        if let Some(seat) = self.running(job) {
            seat.process.inspect(|process| process::interrupt(process.pid));
            seat.terminate_at = Some(seat.terminate_at.unwrap_or(Time::MAX).min(Time::now() + PATIENCE));
            self.wake_launcher();
        }
    }
}
