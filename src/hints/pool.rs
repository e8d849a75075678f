//! The seats of tickers and executors, and the lines of SQL jobs that wait for one.

mod seat;

pub use seat::{Leg, Process, Seat, Source, Trip};

use crate::pg::role::Role;
use crate::pg::settings::MOST_OF_A_KIND;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{Oid, SECOND, Time, process};

const SEAT_COUNT: usize = 2 * MOST_OF_A_KIND;
const MOST_DEMANDS: usize = 1024;
const MOST_DEMANDS_OF_A_ROLE: usize = 32;
const MOST_EVICTIONS: usize = 64;
/// How long a job that catches its cancel may go on before its executor is ended.
pub const GRACE_AFTER_CANCEL: i64 = 2 * SECOND;
/// A role that has waited this long gets its turn, however many executors it has.
const LONGEST_PASSED_OVER: i64 = SECOND;
/// A waiting job may come to count as short, so an express executor looks again after this.
const LONG_LINE_FOR: i64 = 2 * SECOND;

pub(super) static POOL: SharedArray<Mutex<Pool>> = SharedArray::new(c"pg_scheduler pool", 1);

pub fn with<T>(work: impl FnOnce(&mut Pool) -> T) -> T {
    POOL.all()[0].with(work)
}

/// One role's SQL jobs in one queue.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Demand {
    pub database: Oid,
    /// The default if the role may not connect here. Its executors then run no command, and only send those for
    /// other databases on their way.
    pub role: Role,
    pub runner: i64,
    pub queue: i64,
}

impl Demand {
    /// Whom its executors connect as here.
    pub fn login(self) -> Option<Role> {
        Some(self.role).filter(|role| *role != Role::default())
    }

    /// Whether one executor can serve both.
    pub fn has_role_of(self, other: Self) -> bool {
        other == Self { queue: other.queue, ..self }
    }
}

/// A statement that waits for a database to be empty.
#[derive(Clone, Copy)]
pub struct Eviction {
    pub database: Oid,
    pub pid: i32,
    pub since: Time,
}

pub struct Pool {
    pub launcher: Option<Process>,
    /// When the server last had no worker slot for us.
    pub short_of_slots_at: Option<Time>,
    /// When a worker last completed a short run of a schedule.
    pub short_run_at: Option<Time>,
    seats: [Option<Seat>; SEAT_COUNT],
    tickets: usize,
    demands: [Demand; MOST_DEMANDS],
    /// For each demand: since when its role has waited for a turn.
    waiting_since: [Time; MOST_DEMANDS],
    demand_count: usize,
    evictions: [Option<Eviction>; MOST_EVICTIONS],
    /// The latest demands in which an express executor found nothing for it, until they are asked anew.
    long_lines: [Option<(Demand, Time)>; MOST_OF_A_KIND],
}

impl Default for Pool {
    fn default() -> Self {
        let demands = [Demand::default(); MOST_DEMANDS];
        Self {
            launcher: None,
            short_of_slots_at: None,
            short_run_at: None,
            seats: [None; SEAT_COUNT],
            tickets: 0,
            demands,
            waiting_since: [Time::MIN; MOST_DEMANDS],
            demand_count: 0,
            evictions: [None; MOST_EVICTIONS],
            long_lines: [None; MOST_OF_A_KIND],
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

    /// Tells the others that the calling worker starts or ends a commit.
    pub fn set_committing(&mut self, is_committing: bool) {
        let now = Time::now();
        let Some(seat) = self.own_seat() else { return };
        let began = std::mem::replace(&mut seat.committing_since, is_committing.then_some(now));
        let Some(began) = began else { return };
        // A cancel that fell due during the commit arrives only now, so its grace starts now.
        let was_put_off =
            seat.terminate_at.is_some_and(|at| (began..now).contains(&(at - GRACE_AFTER_CANCEL)));
        if was_put_off {
            seat.terminate_at = Some(now + GRACE_AFTER_CANCEL);
        }
        seat.signal(now);
        if was_put_off {
            self.wake_launcher();
        }
    }

    /// The longest waiting first.
    pub fn demands(&self) -> &[Demand] {
        &self.demands[..self.demand_count]
    }

    fn join(&mut self, demand: Demand, most_of_role: usize) -> bool {
        if self.demands().contains(&demand) {
            return true;
        }
        // The second half of the table is kept for roles that have no place in it.
        let most_of_role = if self.demand_count < MOST_DEMANDS / 2 { most_of_role } else { 1 };
        let of_role = self.demands().iter().filter(|other| other.has_role_of(demand)).count();
        let has_room = of_role < most_of_role && self.demand_count < MOST_DEMANDS;
        if has_room {
            (self.demands[self.demand_count], self.waiting_since[self.demand_count]) = (demand, Time::now());
            self.demand_count += 1;
            self.wake_launcher();
        }
        has_room
    }

    /// Joins the back of the line. Returns false if the role has its share of that, and must ask later.
    pub fn ask(&mut self, demand: Demand) -> bool {
        self.set_long(demand, false);
        self.join(demand, MOST_DEMANDS_OF_A_ROLE)
    }

    pub fn is_long(&self, demand: Demand) -> bool {
        let now = Time::now();
        self.long_lines
            .iter()
            .flatten()
            .any(|(line, at)| *line == demand && (now - *at).abs() < LONG_LINE_FOR)
    }

    pub fn set_long(&mut self, demand: Demand, is_long: bool) {
        match self.long_lines.iter().position(|line| line.is_some_and(|(line, _)| line == demand)) {
            Some(place) if !is_long => {
                self.long_lines[place] = None;
                self.wake_launcher();
            }
            Some(place) => self.long_lines[place] = Some((demand, Time::now())),
            None if is_long => {
                self.long_lines.rotate_right(1);
                self.long_lines[0] = Some((demand, Time::now()));
            }
            _ => {}
        }
    }

    /// For a queue that has just had a turn. It leaves room for the role's queues that were refused.
    pub fn ask_again(&mut self, demand: Demand) -> bool {
        self.join(demand, MOST_DEMANDS_OF_A_ROLE / 2)
    }

    pub fn withdraw(&mut self, demand: Demand) {
        if let Some(place) = self.demands().iter().position(|other| *other == demand) {
            self.demands.copy_within(place + 1..self.demand_count, place);
            self.waiting_since.copy_within(place + 1..self.demand_count, place);
            self.demand_count -= 1;
        }
    }

    /// Whose turn it is: of the roles with the fewest busy executors, the one that has waited longest.
    pub fn next_demand(&self, now: Time, passed: &[Demand]) -> Option<Demand> {
        let busy: Vec<_> =
            self.seats.iter().flatten().filter(|seat| !seat.is_idle).filter_map(|seat| seat.demand).collect();
        let evicted: Vec<_> = self.evictions().map(|eviction| eviction.database).collect();
        let line = self.demands().iter().copied().zip(self.waiting_since);
        line.filter(|(demand, _)| !evicted.contains(&demand.database))
            .filter(|(demand, _)| !passed.iter().any(|other| other.has_role_of(*demand)))
            .min_by_key(|(demand, since)| match now - *since > LONGEST_PASSED_OVER {
                true => 0,
                false => busy.iter().filter(|other| other.has_role_of(*demand)).count(),
            })
            .map(|(demand, _)| demand)
    }

    /// Withdraws a demand that got an executor, and sends its role's others to the back in their order.
    pub fn served(&mut self, demand: Demand, now: Time) {
        self.withdraw(demand);
        let mut line: Vec<_> = self.demands().iter().copied().zip(self.waiting_since).collect();
        line.sort_by_key(|(other, _)| other.has_role_of(demand));
        for (place, (other, since)) in line.into_iter().enumerate() {
            self.demands[place] = other;
            self.waiting_since[place] = if other.has_role_of(demand) { now } else { since };
        }
    }

    pub fn evictions(&self) -> impl Iterator<Item = Eviction> {
        self.evictions.iter().flatten().copied()
    }

    /// If the table is full, our workers stay, and the statement fails as it would for any other session.
    pub fn begin_eviction(&mut self, database: Oid) {
        if let Some(free) = self.evictions.iter_mut().find(|eviction| eviction.is_none()) {
            *free = Some(Eviction { database, pid: process::pid(), since: Time::now() });
            self.wake_launcher();
        }
    }

    pub fn end_eviction(&mut self) {
        for eviction in &mut self.evictions {
            eviction.take_if(|eviction| eviction.pid == process::pid());
        }
        self.wake_launcher();
    }

    /// The calling worker's seat.
    pub fn own_seat(&mut self) -> Option<&mut Seat> {
        self.seats().find(|seat| seat.process == Some(Process::current()))
    }

    pub fn running(&mut self, job: (i64, i64)) -> Option<&mut Seat> {
        self.seats().find(|seat| seat.database == process::database() && seat.job == Some(job))
    }

    pub fn stop(&mut self, job: (i64, i64)) {
        if let Some(seat) = self.running(job) {
            if let Some(trip) = &mut seat.trip {
                trip.is_stopped = true;
                if trip.leg != Leg::Away || seat.process.is_none() {
                    return;
                }
            }
            let now = Time::now();
            seat.terminate_at = Some(seat.terminate_at.unwrap_or(Time::MAX).min(now + GRACE_AFTER_CANCEL));
            seat.owes_cancel = true;
            seat.signal(now);
            self.wake_launcher();
        }
    }
}
