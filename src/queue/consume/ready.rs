//! A line of waiting jobs: walking it in claim order, and saying what a claim would find.

use super::grouped;
use super::stretch::Alone;
use super::ungrouped::{self, Step};
use crate::hints::frontier::{Frontier, MOST_BANDS};
use crate::hints::rota::Purpose;
use crate::hints::stretch::{NOWHERE, Stretch};
use crate::pg::{Index, Stored, Time};
use crate::queue::LiveQueue;
use crate::queue::limits::starts::{Allowance, Obstacle};
use crate::store::*;
use std::collections::BTreeSet;

impl From<Obstacle> for Step {
    /// Nothing passes a job that a limit holds back, so cheaper ones cannot starve it.
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Queue(_) => Self::HoldAndStop,
            Obstacle::Group(until) => Self::HoldAndLeaveGroup(until),
        }
    }
}

/// Visits due jobs in claim order.
pub(super) fn walk(queue: &LiveQueue, runner: i64, now: Time, visit: impl FnMut(Stored<Job>) -> Step) {
    match grouped::has_groups(queue, runner) {
        true => grouped::walk(queue, runner, now, Purpose::Claim, visit),
        false => ungrouped::walk(queue, runner, now, visit),
    };
}

fn has_expired(job: &Job, now: Time) -> bool {
    job.expires_at.is_some_and(|expiry| expiry <= now)
}

/// Finds the first claimable job of each priority, up to as many as a frontier has bands.
fn first_of_each_priority(heads: &mut Vec<Stored<Job>>, now: Time) -> impl FnMut(Stored<Job>) -> Step {
    move |job| {
        if has_expired(&job, now) {
            return Step::Hold;
        }
        heads.push(job);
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
    let mut outlook = Outlook { next_job: None, changes_at: Time::MAX };
    if queue.paused {
        return outlook;
    }
    let mut heads = Vec::new();
    let mut next_due = ungrouped::walk(queue, runner, now, first_of_each_priority(&mut heads, now));
    for head in &heads {
        let track = Track::Waiting { queue: queue.id, runner, group: None, priority: head.priority };
        let later = track.earliest_in(Stretch::onward((now + 1, 0)));
        next_due = next_due.min(later.map_or(Time::MAX, |(run_at, _)| run_at));
    }
    let mut allowance = None;
    let mut consider = |job: Stored<Job>| {
        if has_expired(&job, now) {
            return Step::Hold;
        }
        let obstacle = allowance.get_or_insert_with(|| Allowance::for_look(queue, now)).obstacle(&job);
        match obstacle {
            Some(Obstacle::Queue(until) | Obstacle::Group(until)) => {
                outlook.changes_at = outlook.changes_at.min(until)
            }
            None => outlook.next_job = Some(job.id),
        }
        obstacle.map_or(Step::HoldAndStop, Step::from)
    };
    if grouped::has_groups(queue, runner) {
        next_due = next_due.min(grouped::walk(queue, runner, now, Purpose::Look, consider));
    } else if let Some(head) = heads.into_iter().next() {
        consider(head);
    }
    Outlook { changes_at: outlook.changes_at.min(next_due), ..outlook }
}

/// Walks the line from its very start and corrects shared memory, so that claims need not.
pub fn confirm(queue: &LiveQueue, runner: i64, now: Time, next_check: Time) {
    let (known, mut heads, mut alone) = (queue.line(runner).frontier(), Vec::new(), Alone::IN_SWEEP);
    let mut note_head = first_of_each_priority(&mut heads, now);
    let (found, _) = ungrouped::walk_from(&Frontier::unknown(), queue, runner, now, |job| {
        match known.end_from(job.priority, job.point()).unwrap_or_else(|| alone.end(job.point())) {
            NOWHERE => note_head(job),
            end if end == job.point() => Step::Hold,
            end => Step::HoldUpTo(end),
        }
    });
    queue.line(runner).cover(|frontier| frontier.merge(&found), Some(next_check));
    grouped::confirm(queue, runner, now, next_check);
}

/// The roles that the queue has entries for, in an index whose second column is the runner.
pub fn runners_in(index: &'static Index<Job>, queue: i64) -> impl Iterator<Item = i64> {
    index.eq(queue).values_from(CONSUMERS + 1)
}

/// The roles that may have SQL jobs waiting in the queue.
pub fn runners(queue: &LiveQueue) -> BTreeSet<i64> {
    runners_in(&READY_COMMANDS, queue.id).chain(runners_in(&GROUPED, queue.id)).collect()
}
