//! Walking a line of waiting jobs in claim order, from its frontier.

use crate::hints::frontier::{Frontier, MOST_LANES, Position};
use crate::hints::pending;
use crate::pg::{Query, Stored, Time};
use crate::queue::LiveQueue;
use crate::queue::limits::starts;
use crate::store::*;

/// What a walk does after seeing a due job.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// The job is no longer waiting. Should it return, its taker moves the frontier back.
    Pass,
    /// As `Pass`, and the walk ends.
    PassAndStop,
    /// The job still waits, so the frontier stays at it.
    Hold,
    HoldAndLeaveLane,
    HoldAndStop,
}

fn waiting(queue: &LiveQueue, runner: i64) -> Query<Job> {
    if runner == CONSUMERS { READY.eq(queue.id) } else { READY_COMMANDS.eq(queue.id).eq(runner) }
}

fn lane(queue: &LiveQueue, runner: i64, priority: i32) -> Query<Job> {
    waiting(queue, runner).eq(priority)
}

struct Walker<'a, F> {
    queue: &'a LiveQueue,
    runner: i64,
    now: Time,
    visit: F,
    reached: Frontier,
    next_due: Time,
    stopped: bool,
}

impl<F: FnMut(Stored<Job>) -> Step> Walker<'_, F> {
    fn keep(&mut self, position: Position) {
        self.reached.cover(position);
        if position.run_at > self.now {
            self.next_due = self.next_due.min(position.run_at);
        }
    }

    fn walk_lane(&mut self, start: Position) {
        if self.stopped || start.run_at > self.now {
            return self.keep(start);
        }
        // A job that is being changed is passed. Should that be undone, its taker moves the frontier back.
        for job in
            lane(self.queue, self.runner, start.priority).starting_at(start.run_at, start.id).stable_rows()
        {
            let position = job.position();
            if position.run_at > self.now {
                return self.keep(position);
            }
            let step = (self.visit)(job);
            match step {
                Step::Pass => {}
                Step::PassAndStop => self.keep(Position { id: position.id + 1, ..position }),
                _ => self.keep(position),
            }
            self.stopped = matches!(step, Step::PassAndStop | Step::HoldAndStop);
            if self.stopped || step == Step::HoldAndLeaveLane {
                return;
            }
        }
    }

    fn walk(mut self, start: &Frontier) -> (Frontier, Time) {
        start.lanes().iter().for_each(|lane| self.walk_lane(*lane));
        let mut unknown = start.unknown_from();
        while let Some(ceiling) = unknown {
            if self.stopped {
                self.reached.forget_from(ceiling);
                break;
            }
            let Some(job) = waiting(self.queue, self.runner).at_most(ceiling).first() else { break };
            self.walk_lane(job.position());
            unknown = job.priority.checked_sub(1);
        }
        (self.reached, self.next_due)
    }
}

fn walk_from(
    start: &Frontier,
    queue: &LiveQueue,
    runner: i64,
    now: Time,
    visit: impl FnMut(Stored<Job>) -> Step,
) -> (Frontier, Time) {
    Walker { queue, runner, now, visit, reached: Frontier::default(), next_due: Time::MAX, stopped: false }
        .walk(start)
}

/// Visits due jobs in claim order, and returns when the first later job that it met falls due.
pub(super) fn walk(
    queue: &LiveQueue,
    runner: i64,
    now: Time,
    visit: impl FnMut(Stored<Job>) -> Step,
) -> Time {
    let line = queue.line(runner);
    let mut shared = line.begin_walk(now);
    pending::cover_own(line, &mut shared.start);
    let (reached, next_due) = walk_from(&shared.start, queue, runner, now, visit);
    shared.finish(&reached);
    next_due
}

/// Finds the first claimable job of each lane, up to as many lanes as a frontier has.
fn first_of_each_lane(heads: &mut Vec<Position>, now: Time) -> impl FnMut(Stored<Job>) -> Step {
    move |job| {
        if job.expires_at.is_some_and(|expiry| expiry <= now) {
            return Step::Hold;
        }
        heads.push(job.position());
        if heads.len() > MOST_LANES { Step::HoldAndStop } else { Step::HoldAndLeaveLane }
    }
}

pub struct Outlook {
    /// The job that a claim would get now.
    pub next_job: Option<i64>,
    /// When to look again, even if nothing commits.
    pub changes_at: Time,
}

pub fn outlook(queue: &LiveQueue, runner: i64, now: Time) -> Outlook {
    if queue.paused {
        return Outlook { next_job: None, changes_at: Time::MAX };
    }
    let mut heads = Vec::new();
    let mut changes_at = walk(queue, runner, now, first_of_each_lane(&mut heads, now));
    for head in &heads {
        let later = lane(queue, runner, head.priority).above(now).first();
        changes_at = changes_at.min(later.map_or(Time::MAX, |job| job.run_at));
    }
    let mut next_job = heads.first().map(|head| head.id);
    if next_job.is_some() {
        let allowance = starts::allowance(queue, now, 1);
        next_job = next_job.filter(|_| allowance.jobs > 0);
        changes_at = changes_at.min(allowance.grows_at);
    }
    Outlook { next_job, changes_at }
}

/// Walks the line from its very start and corrects the shared frontier, so that claims need not.
pub fn confirm(queue: &LiveQueue, runner: i64, now: Time, next_check: Time) {
    let (found, _) =
        walk_from(&Frontier::unknown(), queue, runner, now, first_of_each_lane(&mut Vec::new(), now));
    queue.line(runner).cover(&found, Some(next_check));
}

/// The roles that have SQL jobs waiting in the queue.
pub fn runners(queue: &LiveQueue) -> Vec<i64> {
    let after = |runner: i64| READY_COMMANDS.eq(queue.id).above(runner).first().map(|job| job.runner);
    std::iter::successors(after(CONSUMERS), |runner| after(*runner)).collect()
}
