//! Walking a line's jobs that have no group, in claim order, from its frontier.

use crate::hints::frontier::{Band, Frontier, Position};
use crate::hints::pending;
use crate::pg::{Query, Stored, Time};
use crate::queue::LiveQueue;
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
    HoldAndLeavePriority,
    HoldAndStop,
    /// As `Hold`, and nothing more of its group can start before then.
    HoldAndLeaveGroup(Time),
}

fn waiting(queue: &LiveQueue, runner: i64) -> Query<Job> {
    if runner == CONSUMERS { READY.eq(queue.id) } else { READY_COMMANDS.eq(queue.id).eq(runner) }
}

pub(super) fn of_priority(queue: &LiveQueue, runner: i64, priority: i32) -> Query<Job> {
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
    fn keep(&mut self, band: impl Into<Band>) {
        let band = band.into();
        self.reached.cover(band);
        if band.from.0 > self.now {
            self.next_due = self.next_due.min(band.from.0);
        }
    }

    fn walk_priority(&mut self, priority: i32, (run_at, id): (Time, i64)) {
        // A job that is being changed is passed. Should that be undone, its taker moves the frontier back.
        for job in of_priority(self.queue, self.runner, priority).starting_at(run_at, id).stable_rows() {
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
            self.stopped = matches!(step, Step::PassAndStop | Step::HoldAndStop | Step::HoldAndLeaveGroup(_));
            if self.stopped || step == Step::HoldAndLeavePriority {
                return;
            }
        }
    }

    fn walk_band(&mut self, mut band: Band) {
        while !self.stopped && band.from.0 <= self.now {
            let next =
                || waiting(self.queue, self.runner).at_most(band.top).at_least(band.bottom).first_key();
            let Some(priority) = (band.top == band.bottom).then_some(band.top).or_else(next) else { return };
            self.walk_priority(priority, band.from);
            if priority == band.bottom {
                return;
            }
            band.top = priority - 1;
        }
        self.keep(band);
    }

    fn walk(mut self, start: &Frontier) -> (Frontier, Time) {
        start.bands().iter().for_each(|band| self.walk_band(*band));
        (self.reached, self.next_due)
    }
}

pub(super) fn walk_from(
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
