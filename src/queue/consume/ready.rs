//! Walking a line of waiting jobs in claim order, from its frontier.

use crate::hints::frontier::{Band, Frontier, MOST_BANDS, Position};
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
    HoldAndLeavePriority,
    HoldAndStop,
}

fn waiting(queue: &LiveQueue, runner: i64) -> Query<Job> {
    if runner == CONSUMERS { READY.eq(queue.id) } else { READY_COMMANDS.eq(queue.id).eq(runner) }
}

fn of_priority(queue: &LiveQueue, runner: i64, priority: i32) -> Query<Job> {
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
            self.stopped = matches!(step, Step::PassAndStop | Step::HoldAndStop);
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

/// Finds the first claimable job of each priority, up to as many as a frontier has bands.
fn first_of_each_priority(heads: &mut Vec<Position>, now: Time) -> impl FnMut(Stored<Job>) -> Step {
    move |job| {
        if job.expires_at.is_some_and(|expiry| expiry <= now) {
            return Step::Hold;
        }
        heads.push(job.position());
        if heads.len() > MOST_BANDS { Step::HoldAndStop } else { Step::HoldAndLeavePriority }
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
    let mut changes_at = walk(queue, runner, now, first_of_each_priority(&mut heads, now));
    for head in &heads {
        let later = of_priority(queue, runner, head.priority).above(now).first();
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
        walk_from(&Frontier::unknown(), queue, runner, now, first_of_each_priority(&mut Vec::new(), now));
    queue.line(runner).cover(&found, Some(next_check));
}

/// The roles that may have SQL jobs waiting in the queue.
pub fn runners(queue: &LiveQueue) -> Vec<i64> {
    let after = |runner: i64| READY_COMMANDS.eq(queue.id).above(runner).first_key();
    std::iter::successors(after(CONSUMERS), |runner| after(*runner)).collect()
}
