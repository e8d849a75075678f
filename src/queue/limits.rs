//! `concurrency`, `rate_limit` and `max_pending`.
//!
//! Limits count other transactions' uncommitted rows too, under a gate that is held only while one
//! claim runs. So they are exact, and no claim waits for another's commit.

use super::LiveQueue;
use crate::error;
use crate::hints::databases::{Duty, Mark};
use crate::hints::lines::Room;
use crate::hints::pending;
use crate::pg::lock::Gate;
use crate::pg::{MINUTE, Result, Time};
use crate::store::*;
use std::collections::HashSet;

/// The starts within the last period, as a sliding window.
pub(super) struct Window {
    scope: i64,
    period: i64,
    at: Time,
    total: i64,
    pub used: i64,
    /// When the oldest start leaves it.
    slides_at: Time,
}

impl Window {
    pub fn gate(scope: i64) -> Gate {
        START_BY_SCOPE.eq(scope).gate()
    }

    pub fn read(scope: i64, period: i64, now: Time) -> Self {
        // Rows from far ahead were written before the clock was corrected.
        let starts = START_BY_SCOPE.eq(scope).above(now - period).at_most(now + MINUTE);
        let mut window = Self { scope, period, at: now, total: 0, used: 0, slides_at: Time::MAX };
        if let Some((oldest, _)) = starts.dirty_rows().next()
            && let Some((newest, _)) = starts.backward().dirty_rows().next()
        {
            (window.at, window.total) = (now.max(newest.at), newest.total);
            window.used = newest.total - oldest.total + oldest.count;
            window.slides_at = oldest.at + period;
        }
        window
    }

    /// The gate must have been held since `read`.
    pub fn add(&self, count: i64) {
        let expires_at = self.at + self.period;
        STARTS.insert(Start { scope: self.scope, at: self.at, total: self.total + count, count, expires_at });
        pending::mark(Duty::Prune, Mark { due: expires_at + MINUTE, from: i64::MAX });
    }
}

pub(super) struct Allowance {
    pub jobs: usize,
    pub grows_at: Time,
    pub window: Option<Window>,
}

pub(super) fn gate(queue: &LiveQueue) -> Option<Gate> {
    (queue.concurrency.is_some() || queue.rate_limit.is_some()).then(|| Window::gate(queue.id))
}

/// How many of `wanted` jobs may start now.
pub(super) fn allowance(queue: &LiveQueue, now: Time, wanted: usize) -> Allowance {
    let mut allowance = Allowance { jobs: wanted, grows_at: Time::MAX, window: None };
    if let Some(limit) = queue.concurrency {
        let running = RUNNING.eq(queue.id);
        let mut ids: HashSet<_> = running.dirty_rows().map(|(job, _)| job.id).collect();
        if ids.len() < limit as usize {
            ids.extend(running.rows().map(|job| job.id));
        }
        allowance.jobs = wanted.min((limit as usize).saturating_sub(ids.len()));
    }
    if let Some(limit) = queue.rate_limit {
        let window = Window::read(queue.id, queue.rate_period.length(), now);
        let left = (i64::from(limit) - window.used).max(0) as usize;
        allowance.jobs = allowance.jobs.min(left);
        if left == 0 {
            allowance.grows_at = window.slides_at;
        }
        allowance.window = Some(window);
    }
    allowance
}

/// Every unfinished job of a queue is in one of these.
pub(super) fn unfinished(queue: i64) -> [crate::pg::Query<Job>; 4] {
    [BLOCKED.eq(queue), READY.eq(queue), READY_COMMANDS.eq(queue), RUNNING.eq(queue)]
}

/// Counts the queue only when the room found by the last count has been used up.
pub(super) fn make_room(queue: &LiveQueue, jobs: usize) -> Result<()> {
    let Some(limit) = queue.max_pending else { return Ok(()) };
    let (line, jobs) = (queue.line(CONSUMERS), jobs as i64);
    let take = |room: &mut Room| {
        let fits = room.limit == limit && room.left >= jobs;
        room.left -= if fits { jobs } else { 0 };
        fits
    };
    if line.with_room(take) {
        return Ok(());
    }
    let pending =
        unfinished(queue.id).iter().flat_map(|jobs| jobs.dirty_rows()).take(limit as usize).count() as i64;
    if pending + jobs > limit {
        return Err(error!(PastLimit, "queue {} is full: max_pending is {limit}", queue.name).hint(
            "Try again when consumers have caught up, or raise max_pending with scheduler.configure_queue.",
        ));
    }
    line.with_room(|room| *room = Room { limit, left: limit - pending - jobs });
    Ok(())
}
