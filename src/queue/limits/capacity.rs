//! Room for new jobs under `max_pending`.

use crate::error;
use crate::hints::pending;
use crate::hints::room::Room;
use crate::pg::lock::Gate;
use crate::pg::{Query, Result, Time, process};
use crate::queue::LiveQueue;
use crate::store::*;
use std::collections::HashSet;

/// A queue whose count visits no more pages than this is counted before every refusal.
const FEW_PAGES: i64 = 100;
/// Any other is counted again only after this many times the length of its last count.
const TRUST: i64 = 50;

/// Every unfinished job of a queue is in one of these.
pub fn unfinished(queue: i64) -> [Query<Job>; 6] {
    [&BLOCKED, &SUSPENDED, &READY, &READY_COMMANDS, &GROUPED, &RUNNING].map(|index| index.eq(queue))
}

/// Room that is ours for as long as this is kept. The jobs must be written before it is dropped.
pub struct Reservation(Option<Gate>);

impl Reservation {
    pub fn is_needed(&self) -> bool {
        self.0.is_some()
    }
}

fn count(queue: &LiveQueue, limit: i64) {
    let (line, began) = (queue.consumers, Time::now());
    line.with_room(Room::forget);
    // A job that is retried moves against the order of the scans, so the running ones are read twice.
    let scans = [RUNNING.eq(queue.id)].into_iter().chain(unfinished(queue.id));
    let ids = scans.flat_map(|jobs| jobs.dirty_rows()).map(|(job, _)| job.id);
    let (ids, pages) = process::with_pages(|| ids.collect::<HashSet<_>>());
    let (count, now) = (Room::new_count(), Time::now());
    // We no longer see the jobs that we have finished, but their room is not yet for others.
    let own = pending::with_room_use(line, |used| {
        used.count = Some(count);
        used.freed
    });
    let trusted_until = (pages > FEW_PAGES).then(|| now + TRUST * (now - began));
    line.with_room(|room| *room = Room { limit, left: limit - ids.len() as i64 - own, count, trusted_until });
}

/// Makes sure of room for `jobs`, and takes it for `taken` of them.
fn find_room(queue: &LiveQueue, limit: i64, jobs: i64, taken: i64) -> Result<Reservation> {
    let (gate, line) = (BLOCKED.eq(queue.id).gate(), queue.consumers);
    let own = pending::with_room_use(line, |used| used.freed);
    let take = |room: &mut Room| {
        let fits = room.limit == limit && room.left + own >= jobs;
        room.left -= if fits { (taken - own).max(0) } else { 0 };
        fits
    };
    let is_trusted =
        |room: &mut Room| room.limit == limit && room.trusted_until.is_some_and(|until| Time::now() < until);
    let mut fits = line.with_room(take);
    if !fits && !line.with_room(is_trusted) {
        count(queue, limit);
        fits = line.with_room(take);
    }
    if !fits {
        return Err(error!(PastLimit, "queue {} is full: max_pending is {limit}", queue.name).hint(
            "Try again when consumers have caught up, or raise max_pending with scheduler.configure_queue.",
        ).passing());
    }
    pending::with_room_use(line, |used| (used.freed, used.has_taken) = ((own - taken).max(0), true));
    Ok(Reservation(Some(gate)))
}

pub fn reserve(queue: &LiveQueue, jobs: usize) -> Result<Reservation> {
    queue.max_pending.map_or(Ok(Reservation(None)), |limit| find_room(queue, limit, jobs as i64, jobs as i64))
}

/// Whether that many more would fit once `leaving` have finished.
pub fn would_fit(queue: &LiveQueue, jobs: usize, leaving: usize) -> bool {
    queue.max_pending.is_none_or(|limit| find_room(queue, limit, jobs as i64 - leaving as i64, 0).is_ok())
}

/// A job of the queue has finished.
pub fn give_back(queue: &LiveQueue) {
    if queue.max_pending.is_some() {
        let count = queue.consumers.with_room(|room| room.count);
        pending::with_room_use(queue.consumers, |used| {
            used.count = if used.freed == 0 { Some(count) } else { used.count };
            used.freed += 1;
        });
    }
}

/// The limit may have changed, or have been off while jobs were added.
pub fn recount(queue: &LiveQueue) {
    queue.consumers.with_room(Room::forget);
    pending::with_room_use(queue.consumers, |used| used.is_reset = true);
}
