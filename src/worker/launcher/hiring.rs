//! Finds executors for the SQL jobs that wait.
//!
//! A few background workers serve any number of short jobs. Beyond those, the pool grows only by as many
//! as long jobs hold, and by client connections, since a server has few worker slots. A role that gets no
//! connection gets the free slots, of which the first is an express executor's.

use super::{Round, count, make_way};
use crate::hints::databases::Database;
use crate::hints::pool::{self, Demand, Leg, Pool, Seat, Source};
use crate::pg::{MILLISECOND, Time, background, check_interrupts, settings};
use crate::worker::EXECUTOR;
use std::sync::atomic::Ordering::SeqCst;

const FEWEST_WORKERS: usize = 4;
/// A job that has run for this long no longer counts as passing through.
const LONG_AFTER: i64 = 250 * MILLISECOND;
/// Nothing tells us when a job has become long.
const LOOK_EVERY: i64 = 50 * MILLISECOND;

/// What the pool has room for.
#[derive(Clone, Copy)]
struct Room {
    /// Within the executors' share of the worker slots.
    has_worker: bool,
    has_connection: bool,
    /// Long jobs hold at least as many executors as are left for the rest.
    is_held_up: bool,
    is_full: bool,
    has_express: bool,
}

impl Room {
    fn for_trip(pool: &mut Pool, now: Time) -> Self {
        Self::of(pool, now, 0)
    }

    /// A trip that is between two processes still counts as the worker that it was.
    fn for_demand(pool: &mut Pool, now: Time) -> Self {
        let owed = count(pool, |seat| {
            seat.trip.is_some() && seat.process.is_none() && seat.source != Source::Worker
        });
        Self::of(pool, now, owed)
    }

    fn of(pool: &mut Pool, now: Time, owed: usize) -> Self {
        let executors = count(pool, |seat| !seat.is_ticker());
        let is_long = |seat: &Seat| seat.job_since.is_some_and(|since| now - since > LONG_AFTER);
        let long = count(pool, is_long);
        let workers = owed + count(pool, |seat| seat.source == Source::Worker);
        let connections = count(pool, |seat| matches!(seat.source, Source::Connection(_)));
        Self {
            has_worker: workers < background::slots_beside_parallel_queries().max(FEWEST_WORKERS),
            has_connection: connections < background::max_connections() / 3,
            is_held_up: executors - long < long,
            has_express: count(pool, |seat| {
                seat.is_express && seat.source == Source::Worker && !is_long(seat)
            }) > 0,
            is_full: executors >= settings::max_executors() || count(pool, Seat::is_ticker) == 0,
        }
    }
}

fn is_obsolete(demand: Demand) -> bool {
    !Database::all().any(|database| database.oid() == demand.database && database.has_extension.load(SeqCst))
}

/// Its command is yet to run, and could keep the slot of the short jobs.
fn is_long_trip(seat: &Seat) -> bool {
    seat.trip.is_some_and(|trip| trip.leg == Leg::Away && !trip.is_short)
}

fn reuse(pool: &mut Pool, demand: Demand) -> bool {
    let is_long = pool.is_long(demand);
    let fits = |seat: &&mut Seat| {
        seat.is_idle
            && !seat.must_leave
            && !(seat.is_express && is_long)
            && seat.demand.is_some_and(|other| other.has_role_of(demand))
    };
    // A connection that gets no more jobs goes away.
    let seat = pool.seats().filter(fits).min_by_key(|seat| seat.source != Source::Worker);
    seat.map(|seat| {
        (seat.demand, seat.is_idle) = (Some(demand), false);
        seat.wake();
    })
    .is_some()
}

impl Round<'_> {
    /// Asks for the seat's process. `may_exceed` lets it go beyond the executors' share of the worker slots.
    fn staff(&mut self, seat: &Seat, room: Room, may_exceed: bool) -> bool {
        let set_source = |source| {
            pool::with(|pool| {
                pool.seat(seat.ticket).map(|seat| (seat.source, seat.since) = (source, self.now))
            })
        };
        set_source(Source::Worker);
        if room.has_worker && EXECUTOR.start(seat.ticket) {
            return true;
        }
        set_source(Source::Connection(None));
        if may_exceed && room.has_connection && self.dialer.dial(seat, self.now) {
            return true;
        }
        let is_express = !room.has_express;
        if is_express && is_long_trip(seat) {
            set_source(Source::Undecided);
            self.is_short_of_slots |= room.has_worker;
            self.wake_at = self.wake_at.min(self.now + LOOK_EVERY);
            return false;
        }
        set_source(Source::Worker);
        let is_wanted = pool::with(|pool| {
            pool.seat(seat.ticket).into_iter().for_each(|seat| seat.is_express |= is_express);
            seat.trip.is_some() || !(is_express && seat.demand.is_some_and(|demand| pool.is_long(demand)))
        });
        if may_exceed && is_wanted && EXECUTOR.start(seat.ticket) {
            return true;
        }
        set_source(Source::Undecided);
        self.is_short_of_slots |= room.has_worker || may_exceed;
        false
    }

    /// Their jobs are claimed already, so they come before any demand.
    pub(super) fn continue_trips(&mut self) {
        let waiting: Vec<_> = pool::with(|pool| {
            let evicted: Vec<_> = pool.evictions().map(|eviction| eviction.database).collect();
            let waits = |seat: &Seat| {
                seat.trip.is_some() && seat.source == Source::Undecided && !evicted.contains(&seat.location())
            };
            pool.seats().map(|seat| *seat).filter(waits).collect()
        });
        for seat in waiting {
            if !self.staff(&seat, pool::with(|pool| Room::for_trip(pool, self.now)), true) {
                pool::with(|pool| make_way(pool, 1, |seat| seat.is_idle));
            }
        }
    }

    fn hire(&mut self, demand: Demand, room: Room) -> bool {
        if room.is_full || !(room.has_worker || room.is_held_up) {
            return false;
        }
        let reserve = |pool: &mut Pool| {
            // A trip that is between two processes needs the slot that it has just given up.
            let is_owed = count(pool, |seat| seat.trip.is_some() && seat.source == Source::Undecided) > 0;
            let ticket = (!is_owed || !self.is_short_of_slots)
                .then_some(())
                .and_then(|()| pool.reserve(demand.database, Some(demand), self.now))?;
            pool.seat(ticket).copied()
        };
        let Some(seat) = pool::with(reserve) else { return false };
        let is_hired = self.staff(&seat, room, room.is_held_up);
        if !is_hired {
            pool::with(|pool| pool.vacate(|other| other.ticket == seat.ticket));
        }
        is_hired
    }

    /// Serves demands by turn: one that needs a new executor is not overtaken meanwhile, unless long jobs
    /// hold the workers and it got no connection.
    pub(super) fn serve_demands(&mut self) {
        let mut passed = Vec::new();
        while let Some(demand) = pool::with(|pool| pool.next_demand(self.now, &passed)) {
            check_interrupts();
            let (is_reused, room) =
                pool::with(|pool| (reuse(pool, demand), Room::for_demand(pool, self.now)));
            if is_reused || is_obsolete(demand) || self.hire(demand, room) {
                pool::with(|pool| pool.served(demand, self.now));
                continue;
            }
            let is_refused = !room.is_full && room.is_held_up;
            pool::with(|pool| {
                let is_long = pool.is_long(demand);
                let frees_slot = |seat: &Seat| match seat.source {
                    Source::Worker => !(seat.is_express && is_long),
                    _ => !room.has_connection,
                };
                make_way(pool, 1, |seat| seat.is_idle && (!is_refused || frees_slot(seat)));
                if !room.is_full && room.has_worker && count(pool, Seat::is_ticker) > 1 {
                    make_way(pool, 1, Seat::is_ticker);
                }
            });
            if !room.is_full && pool::with(|pool| count(pool, |seat| !seat.is_ticker())) > 0 {
                self.wake_at = self.wake_at.min(self.now + LOOK_EVERY);
            }
            if !is_refused {
                return;
            }
            passed.push(demand);
        }
    }
}
