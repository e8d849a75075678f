//! Ends a database's workers for a statement that needs it empty, if they are all that is in its way.

use crate::hints::errands;
use crate::hints::pool::{self, Eviction, Seat};
use crate::pg::occupants::{self, Occupant};
use crate::pg::{MILLISECOND, Oid, SECOND, Time, process, transaction};

/// The server's other reasons to refuse take far less. A statement that is still there is waiting.
const WAITING_AFTER: i64 = 200 * MILLISECOND;
/// Nothing tells us when someone else's session leaves.
const LOOK_EVERY: i64 = 50 * MILLISECOND;
/// As long as the server waits without `FORCE`.
const LEAVE_WITHIN: i64 = 5 * SECOND;

/// A worker that runs the statement itself is not in its way.
fn is_in_the_way(seat: &Seat, database: Oid, evictor: i32) -> bool {
    seat.location() == database && seat.process.is_some_and(|process| process.pid != evictor)
}

fn workers(database: Oid, evictor: i32) -> Vec<Seat> {
    pool::with(|pool| {
        pool.seats().filter(|seat| is_in_the_way(seat, database, evictor)).map(|seat| *seat).collect()
    })
}

fn pids(workers: &[Seat]) -> impl Iterator<Item = i32> {
    workers.iter().filter_map(|seat| seat.process).map(|process| process.pid)
}

/// Whether one seems to wait for a synchronous standby. It cannot be ended until that answers.
fn is_any_stuck(workers: &[Seat]) -> bool {
    workers.iter().filter_map(|seat| seat.committing_since).any(|since| Time::now() - since > WAITING_AFTER)
}

/// Whether the statement would fail without our workers too. Call in a transaction.
fn has_other_obstacle(database: Oid, ours: &[i32], is_obstacle: impl Fn(&Occupant) -> bool) -> bool {
    occupants::processes(database)
        .iter()
        .any(|occupant| !ours.contains(&occupant.leader) && is_obstacle(occupant))
        || occupants::has_prepared_transaction(database)
}

/// Does nothing if the statement has ended meanwhile.
fn end_workers(database: Oid, evictor: i32) {
    pool::with(|pool| {
        if pool.evictions().any(|eviction| (eviction.database, eviction.pid) == (database, evictor)) {
            pool.seats().filter(|seat| is_in_the_way(seat, database, evictor)).for_each(Seat::terminate);
            errands::end_deputies(|other| other == database);
        }
    });
}

/// The launcher's part. Returns when to look again.
pub fn attend(now: Time) -> Time {
    let evictions: Vec<_> = pool::with(|pool| pool.evictions().collect());
    for &Eviction { database, pid, since } in &evictions {
        let workers = workers(database, pid);
        if (now - since).abs() < WAITING_AFTER
            || (workers.is_empty() && errands::deputies(database).next().is_none())
            || is_any_stuck(&workers)
        {
            continue;
        }
        let ours: Vec<_> = pids(&workers).chain(errands::deputies(database)).chain([pid]).collect();
        let fails_anyway = || has_other_obstacle(database, &ours, |occupant| !occupant.is_autovacuum);
        if !transaction::run(fails_anyway).unwrap_or(true) {
            end_workers(database, pid);
        }
    }
    if evictions.is_empty() { Time::MAX } else { now + LOOK_EVERY }
}

/// Runs in the session that drops the database. Its role may not end our workers, so they go first.
pub fn clear_for_force(database: Oid) {
    // A worker leaves its seat a moment before it leaves the database, so all that were seen are kept.
    let mut ours = Vec::new();
    for look in 0..LEAVE_WITHIN / LOOK_EVERY {
        let workers = workers(database, process::pid());
        ours.extend(pids(&workers).chain(errands::deputies(database)));
        if !occupants::processes(database).iter().any(|occupant| ours.contains(&occupant.leader)) {
            return;
        }
        if has_other_obstacle(database, &ours, |occupant| !occupant.may_be_ended()) {
            if look * LOOK_EVERY >= WAITING_AFTER {
                return;
            }
        } else if !is_any_stuck(&workers) {
            end_workers(database, process::pid());
        }
        process::sleep(LOOK_EVERY);
    }
}
