//! Walking a line whose groups take turns. `hints::rota` says whose turn it is.

use super::stretch::{Alone, Waiting, waiting_in};
use super::ungrouped::{self, Step};
use crate::hints::pending;
use crate::hints::rota::{Outcome, Purpose, Rota, Seat, Turn};
use crate::hints::stretch::{BEGINNING, NOWHERE, Point, Reach, Stretch};
use crate::pg::{Query, Stored, Time};
use crate::queue::LiveQueue;
use crate::store::*;
use std::collections::{BTreeMap, BTreeSet};

fn by_time(queue: &LiveQueue, runner: i64, (run_at, id): Point) -> Query<Job> {
    GROUPED.eq(queue.id).eq(runner).starting_at(run_at, id)
}

pub(super) fn has_groups(queue: &LiveQueue, runner: i64) -> bool {
    let line = queue.line(runner);
    pending::tell_own_rota(line);
    line.may_have_groups(|| by_time(queue, runner, BEGINNING).entries().next_entry().is_some())
}

/// Enters the due jobs from `start` on, and returns the first that is not due or has no room.
fn take_in(queue: &LiveQueue, runner: i64, start: Point, now: Time, mut alone: Alone) -> Point {
    let rota = Rota(queue.line(runner));
    let (mut entries, mut entered_up_to) = (by_time(queue, runner, start).entries(), BTreeMap::new());
    while let Some(entry) = entries.next_entry() {
        let GroupedEntry { run_at, id, priority, group_id, .. } = entry.first_columns();
        let (seat, job) = ((Some(group_id), priority), (run_at, id));
        if run_at > now {
            return job;
        }
        if entered_up_to.get(&seat).is_none_or(|end| job > *end) && entry.row().is_some() {
            let to = rota.end_from(seat, job).unwrap_or_else(|| alone.end(job));
            if !rota.enter(seat, Stretch { from: job, to }.into()) {
                return job;
            }
            entered_up_to.insert(seat, to);
        }
    }
    NOWHERE
}

struct Walker<'a, F> {
    queue: &'a LiveQueue,
    runner: i64,
    rota: Rota,
    purpose: Purpose,
    now: Time,
    visit: F,
    next_due: Time,
    is_stopped: bool,
    /// The seats that are still due, and yet have nothing for this walk.
    passed: BTreeSet<Seat>,
    /// For each group that has met a limit, at what priority. The rota may not let it rest, and nothing is to pass that job.
    held: BTreeMap<i64, i32>,
}

/// One turn's progress.
struct Serving {
    outcome: Outcome,
    is_alone: bool,
    /// The turn ends at the next job, whatever that is.
    is_spent: bool,
}

impl Serving {
    /// Returns whether the turn goes on.
    fn note(&mut self, step: Step, job: Point, scanned: Stretch) -> bool {
        match step {
            Step::Pass | Step::PassAndStop => {
                self.outcome.taken += 1;
                self.is_spent = step == Step::PassAndStop || !self.is_alone;
            }
            _ => _ = step.leaves(job, scanned).inspect(|rest| self.outcome.reached.cover(*rest)),
        }
        if let Step::HoldAndLeaveGroup(until) = step {
            self.outcome.rests_until = Some(until);
        }
        matches!(step, Step::Pass | Step::PassAndStop | Step::Hold)
    }
}

impl<F: FnMut(Stored<Job>) -> Step> Walker<'_, F> {
    fn offer(&mut self, serving: &mut Serving, job: Stored<Job>, scanned: Stretch) -> Step {
        let point = job.point();
        serving.outcome.weight = self.queue.terms_of_group(&job).weight;
        // Seeing the next job now saves a turn that would only find the group empty.
        let step = if serving.is_spent { Step::HoldAndLeavePriority } else { (self.visit)(job) };
        self.is_stopped |= matches!(step, Step::PassAndStop | Step::HoldAndStop);
        match serving.note(step, point, scanned) {
            true if step == Step::Hold => Step::Hold,
            true => Step::Pass,
            false => Step::HoldAndStop,
        }
    }

    fn serve_group(&mut self, turn: &Turn, serving: &mut Serving) {
        let (line, mut start) = (self.rota.0, turn.start);
        let own = pending::take_own_in_group(line, turn.seat).inspect(|own| start.merge(*own));
        self.walk_seat(turn.seat, start, serving);
        if own.is_some() {
            pending::keep_own_in_group(line, turn.seat, serving.outcome.reached);
        }
    }

    fn walk_seat(&mut self, (group, priority): Seat, start: Reach, serving: &mut Serving) {
        let track = Track::Waiting { queue: self.queue.id, runner: self.runner, group, priority };
        let mut stretches = start.stretches();
        while let Some(stretch) = stretches.next() {
            for next in waiting_in(track, stretch, self.now) {
                let job = match next {
                    Waiting::Due(job) => job,
                    Waiting::Later(from) => return self.rota.postpone(from),
                };
                if self.offer(serving, job, stretch) == Step::HoldAndStop {
                    return stretches.for_each(|rest| serving.outcome.reached.cover(rest));
                }
            }
        }
    }

    /// The jobs without a group have a frontier of their own, and a seat only for their highest due priority.
    fn seat_ungrouped(&mut self, mut serving: Option<(&Turn, &mut Serving)>) {
        let (queue, runner, now) = (self.queue, self.runner, self.now);
        let next_due = ungrouped::walk(queue, runner, now, |job| match &mut serving {
            Some((turn, serving)) if job.priority >= turn.seat.1 => {
                self.offer(serving, job, Stretch::onward(BEGINNING))
            }
            _ => {
                self.rota.enter((None, job.priority), Stretch::onward(job.point()).into());
                Step::HoldAndStop
            }
        });
        self.next_due = self.next_due.min(next_due);
    }

    fn is_passed(&self, seat @ (group, priority): Seat) -> bool {
        self.passed.contains(&seat)
            || group.and_then(|group| self.held.get(&group)).is_some_and(|held| priority <= *held)
    }

    fn serve(&mut self, turn: &Turn) {
        // Limits that only this transaction sees are as good as out of date for everyone else.
        let are_shared = !pending::has_changed_limits(self.queue.consumers);
        let outcome = Outcome {
            purpose: self.purpose,
            taken: 0,
            weight: 1,
            reached: Reach::default(),
            rests_until: None,
            settings_from: if are_shared { self.queue.read_at } else { Time::MIN },
        };
        let mut serving = Serving { outcome, is_alone: turn.is_alone, is_spent: false };
        match turn.seat.0 {
            Some(_) => self.serve_group(turn, &mut serving),
            None => self.seat_ungrouped(Some((turn, &mut serving))),
        }
        let Serving { mut outcome, .. } = serving;
        let is_fruitless = outcome.taken == 0 || outcome.rests_until.is_some();
        // Nothing would wake the jobs without a group, so they join again in the next walk.
        if turn.seat.0.is_none() && outcome.rests_until.take().is_some() {
            outcome.reached = Reach::default();
        }
        self.held.extend(turn.seat.0.zip(outcome.rests_until.map(|_| turn.seat.1)));
        if self.rota.end_turn(turn, outcome) && is_fruitless {
            self.passed.insert(turn.seat);
        }
    }

    /// Shared memory is full, so these go in the order of their times.
    fn serve_unseated(&mut self, start: Point) {
        let mut left = BTreeSet::new();
        for job in
            by_time(self.queue, self.runner, start).stable_rows().take_while(|job| job.run_at <= self.now)
        {
            let group = job.group_id;
            match (!left.contains(&group)).then(|| (self.visit)(job)) {
                Some(Step::PassAndStop | Step::HoldAndStop) => return,
                Some(Step::HoldAndLeaveGroup(_)) => _ = left.insert(group),
                _ => {}
            }
        }
    }
}

/// Visits due jobs in claim order, and returns when more may be due.
pub(super) fn walk(
    queue: &LiveQueue,
    runner: i64,
    now: Time,
    purpose: Purpose,
    visit: impl FnMut(Stored<Job>) -> Step,
) -> Time {
    let rota = Rota(queue.line(runner));
    let mut unseated = NOWHERE;
    if let Some(intake) = rota.begin(now) {
        unseated = take_in(queue, runner, intake.start, now, Alone::IN_CLAIM);
        rota.end_intake(intake, unseated);
    }
    let (is_stopped, passed, held) = Default::default();
    let mut walker =
        Walker { queue, runner, rota, purpose, now, visit, next_due: Time::MAX, is_stopped, passed, held };
    walker.seat_ungrouped(None);
    while !walker.is_stopped
        && let Some(turn) = rota.next_turn(|seat| walker.is_passed(seat))
    {
        walker.serve(&turn);
    }
    if !walker.is_stopped && unseated.0 <= now {
        walker.serve_unseated(unseated);
    }
    let (intake, wakes_at) = rota.prospects();
    // An intake that stays behind for lack of room is no reason to look again at once.
    let next_due = if unseated.0 <= now { now + crate::pg::SECOND } else { intake.0 };
    walker.next_due.min(next_due).min(wakes_at)
}

pub(super) fn confirm(queue: &LiveQueue, runner: i64, now: Time, next_check: Time) {
    let rota = Rota(queue.line(runner));
    rota.0.doubt_groups();
    if has_groups(queue, runner) {
        let intake = rota.begin(now);
        let reached = take_in(queue, runner, BEGINNING, now, Alone::IN_SWEEP);
        match intake {
            Some(intake) => rota.end_intake(intake, reached),
            None => rota.postpone(reached),
        }
        rota.confirm(next_check);
    }
}
