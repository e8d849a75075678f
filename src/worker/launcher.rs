//! Shares the server's worker slots between tickers and executors.
//!
//! All that it knows is in shared memory, so it can be ended and restarted while the others run on.

mod dialer;
mod hiring;

use super::{SWEEP_EVERY, TICKER, eviction};
use crate::hints::databases::Database;
use crate::hints::pool::{self, Leg, Pool, Process, Seat, Source};
use crate::hints::{board, errands, stats, troubles};
use crate::pg::background;
use crate::pg::{MILLISECOND, MINUTE, Oid, SECOND, Time, catalog, process, settings, transaction};
use dialer::Dialer;
use std::collections::HashSet;
use std::sync::atomic::Ordering::SeqCst;

/// A worker that has not taken its seat by then failed to start.
const START_WITHIN: i64 = 10 * SECOND;
/// Nothing tells us when someone else's worker frees a slot.
const RETRY_SLOTS: i64 = 200 * MILLISECOND;

/// Gives every database an entry, and takes it from those that are gone.
fn list_databases() -> HashSet<Oid> {
    let Ok(listed) = transaction::run(catalog::databases) else {
        return Database::all().map(Database::oid).collect();
    };
    let (listed, known): (HashSet<_>, HashSet<_>) =
        (listed.into_iter().collect(), Database::all().map(Database::oid).collect());
    for database in Database::all().filter(|database| !listed.contains(&database.oid())) {
        // Its marks and figures would keep the room from other databases.
        board::collect(database);
        database.remove();
    }
    stats::abandon(|oid| !listed.contains(&oid));
    troubles::forget(|oid| !listed.contains(&oid));
    errands::end_deputies(|oid| !listed.contains(&oid));
    // It may have become a template.
    pool::with(|pool| {
        for seat in pool.seats().filter(|seat| !listed.contains(&seat.database)) {
            // A job that is away has no database to come back to.
            if seat.trip.is_some_and(|trip| trip.leg == Leg::Away) {
                seat.terminate()
            } else {
                seat.dismiss()
            }
        }
    });
    listed.difference(&known).for_each(|oid| _ = Database::find_or_add(*oid));
    listed
}

/// When a database without a ticker next needs one.
fn needs_ticker_at(database: &Database, now: Time) -> Time {
    database.watch(Time::MAX);
    let mut due = database.due();
    if database.has_extension.load(SeqCst) {
        // Commits tell us of all work, so this is only a safeguard.
        let last_pass = Time(database.last_pass.load(SeqCst));
        due = due.min(if last_pass > now + SECOND { now } else { last_pass + MINUTE });
    }
    let rests_until = Time(database.rests_until.load(SeqCst));
    if rests_until > now + MINUTE { due } else { due.max(rests_until) }
}

fn count(pool: &mut Pool, is_counted: impl Fn(&Seat) -> bool) -> usize {
    pool.seats().filter(|seat| is_counted(seat)).count()
}

/// Asks the longest-seated of some workers to go, until `wanted` of them are going.
fn make_way(pool: &mut Pool, wanted: usize, is_candidate: impl Fn(&Seat) -> bool) {
    for _ in count(pool, |seat| is_candidate(seat) && seat.must_leave)..wanted {
        pool.seats()
            .filter(|seat| is_candidate(seat) && !seat.must_leave)
            .min_by_key(|seat| seat.ticket)
            .map(Seat::dismiss);
    }
}

/// One look at who needs a worker.
struct Round<'a> {
    dialer: &'a mut Dialer,
    now: Time,
    wake_at: Time,
    is_short_of_slots: bool,
}

impl Round<'_> {
    fn start_ticker(&mut self, database: Oid) -> bool {
        let Some(ticket) = pool::with(|pool| pool.reserve(database, None, self.now)) else { return false };
        let is_started = TICKER.start(ticket);
        if !is_started {
            pool::with(|pool| pool.vacate(|seat| seat.ticket == ticket));
            self.is_short_of_slots = true;
        }
        is_started
    }

    fn supervise(&mut self, pool: &mut Pool) {
        let has_failed = |seat: &Seat| seat.process.is_none() && (self.now - seat.since).abs() > START_WITHIN;
        pool.vacate(|seat| seat.trip.is_none() && has_failed(seat));
        for seat in pool.seats() {
            if has_failed(seat) {
                seat.source = Source::Undecided;
            }
            seat.signal(self.now);
            // One that is overdue is committing, and signals itself afterwards.
            self.wake_at =
                self.wake_at.min(seat.terminate_at.filter(|at| *at > self.now).unwrap_or(Time::MAX));
        }
        let surplus = count(pool, |seat| !seat.is_ticker()).saturating_sub(settings::max_executors());
        make_way(pool, surplus, |seat| !seat.is_ticker());
    }

    /// The databases that need a ticker now, the one that has waited longest last.
    fn waiting_databases(&mut self) -> Vec<&'static Database> {
        let mut served: HashSet<_> = pool::with(|pool| {
            pool.seats().filter(|seat| seat.is_ticker()).map(|seat| seat.database).collect()
        });
        // While SQL jobs wait, a ticker holds a slot, so that executors cannot take them all.
        let guard = pool::with(|pool| {
            let next = pool.next_demand(self.now, &[]).map(|demand| demand.database);
            next.or_else(|| pool.seats().find(|seat| seat.trip.is_some()).map(|seat| seat.database))
        })
        .filter(|_| served.is_empty());
        // A worker would only wait for the evicting statement's lock, in a slot that others can use.
        served.extend(pool::with(|pool| {
            pool.evictions().map(|eviction| eviction.database).collect::<Vec<_>>()
        }));
        let mut waiting = Vec::new();
        for database in Database::all().filter(|database| !served.contains(&database.oid())) {
            let is_guard = guard == Some(database.oid()) && database.rests_until.load(SeqCst) < self.now.0;
            match needs_ticker_at(database, self.now) {
                due if due <= self.now || is_guard => waiting.push(database),
                due => self.wake_at = self.wake_at.min(due),
            }
        }
        waiting.sort_by_cached_key(|database| std::cmp::Reverse(database.last_pass.load(SeqCst)));
        waiting
    }

    fn start_tickers(&mut self, waiting: &mut Vec<&Database>, up_to: usize) {
        while let Some(database) = waiting.last()
            && pool::with(|pool| count(pool, Seat::is_ticker)) < up_to
            && self.start_ticker(database.oid())
        {
            waiting.pop();
        }
    }

    fn run(now: Time, dialer: &mut Dialer) -> Time {
        dialer.advance(now);
        let wake_at = eviction::attend(now).min(now + SWEEP_EVERY);
        let mut round = Round { dialer, now, wake_at, is_short_of_slots: false };
        pool::with(|pool| round.supervise(pool));
        let mut waiting = round.waiting_databases();
        if !waiting.is_empty() {
            let listed = list_databases();
            waiting.retain(|database| listed.contains(&database.oid()));
        }
        round.start_tickers(&mut waiting, 1);
        round.continue_trips();
        round.serve_demands();
        round.start_tickers(&mut waiting, settings::max_tickers());
        pool::with(|pool| {
            let tickers = count(pool, Seat::is_ticker);
            make_way(
                pool,
                waiting.len().max(tickers.saturating_sub(settings::max_tickers())).min(tickers),
                Seat::is_ticker,
            );
            if tickers == 0 && !waiting.is_empty() {
                make_way(pool, 1, |seat| !seat.is_ticker());
            }
            if round.is_short_of_slots {
                pool.short_of_slots_at = Some(now);
            }
        });
        let wake_at = round.wake_at.min(round.dialer.wake_at(now));
        if round.is_short_of_slots { wake_at.min(now + RETRY_SLOTS) } else { wake_at }
    }
}

pub fn main(_: usize) {
    background::become_worker(|| pool::with(|pool| pool.launcher = None));
    background::connect(None, None);
    pool::with(|pool| pool.launcher = Some(Process::current()));
    let (mut listed_at, mut dialer) = (Time::MIN, Dialer::default());
    loop {
        process::housekeeping();
        let now = Time::now();
        if !(0..SWEEP_EVERY).contains(&(now - listed_at)) {
            list_databases();
            listed_at = now;
        }
        let wake_at = Round::run(now, &mut dialer);
        process::sleep((wake_at - Time::now()).min(SWEEP_EVERY));
    }
}
