//! The jobs that the current transaction has added to lines or taken from them.

use super::{PENDING, Pending, with};
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark, Start};
use crate::hints::frontier::Frontier;
use crate::hints::lines::{CONSUMERS, Line};
use crate::hints::rota::{Limits, Rota, Seat, Starts};
use crate::hints::stretch::{Point, Reach, Stretch};
use crate::hints::waiters::Bell;
use crate::hints::{audience, board};
use crate::pg::transaction::Ending;
use crate::pg::{MILLISECOND, Time};
use std::cell::Cell;
use std::collections::BTreeSet;

thread_local!(static FIRST_ARRIVAL: Cell<Option<Arrival>> = const { Cell::new(None) });

#[derive(Default)]
pub(super) struct Touched {
    bell: Bell,
    /// Jobs that wait in the line if we commit.
    added: Frontier,
    /// Those of them that still wait, if a walk has found out. A rollback to a savepoint brings the others back.
    unclaimed: Option<Box<Frontier>>,
    /// Jobs that wait in it again if we roll back.
    taken: Frontier,
    /// Jobs that were held back by a pause or a limit may be claimable if we commit.
    freed: bool,
    /// As `added`, `unclaimed` and `taken`, for jobs with a group.
    added_to_groups: Starts,
    unclaimed_in_groups: Option<Starts>,
    taken_from_groups: Starts,
    /// The groups that have a free slot if we commit.
    freed_groups: BTreeSet<i64>,
    /// Whether we commit or not, a group that rests may do so under a limit that is gone.
    changed_limits: Option<Limits>,
}

impl Touched {
    /// Tells the rota what this transaction sees. Returns whether a claim may now find more.
    fn tell_rota(&self, line: Line, has_committed: bool) -> bool {
        self.changed_limits.inspect(|limits| Rota(line).review(*limits, has_committed));
        let unclaimed = self.unclaimed_in_groups.as_ref().filter(|_| !has_committed);
        Rota(line).wake(&self.freed_groups) | cover_groups(line, unclaimed.unwrap_or(&self.added_to_groups))
    }

    pub(super) fn spread_news(&self, line: Line) {
        if self.tell_rota(line, true) || self.freed {
            reopen(line, self.bell, &self.added);
        } else if !self.added.is_empty() {
            offer(line, self.bell, |frontier| frontier.merge(&self.added));
        }
    }

    pub(super) fn rolled_back(&mut self, line: Line) {
        (self.unclaimed, self.unclaimed_in_groups) = (None, None);
        self.changed_limits.inspect(|limits| Rota(line).review(*limits, false));
        let has_group_jobs = cover_groups(line, &self.taken_from_groups);
        // A claim that is undone frees its slot for the queue's other lines too.
        Rota(line).wake(&self.taken_from_groups.groups());
        if has_group_jobs || self.changed_limits.is_some() || !self.taken.is_empty() {
            reopen(line, self.bell, &self.taken);
        }
    }
}

fn cover_groups(line: Line, starts: &Starts) -> bool {
    if !starts.is_empty() {
        line.expect_groups();
        Rota(line).cover(starts);
    }
    !starts.is_empty()
}

/// A job that waits in its line if we commit.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub line: Line,
    pub bell: Bell,
    priority: i32,
    /// It is the first of these.
    pub jobs: Stretch,
}

impl Arrival {
    fn add_to(self, frontier: &mut Frontier) {
        frontier.cover(self.priority, self.jobs);
    }
}

fn touch(line: Line, bell: Bell, work: impl FnOnce(&mut Touched)) {
    with(|pending| {
        work(pending.lines.entry(line).or_insert_with(|| Touched { bell, ..Touched::default() }.into()))
    });
}

pub fn added(line: Line, bell: Bell, priority: i32, jobs: Stretch) {
    if FIRST_ARRIVAL.get().is_none() {
        return FIRST_ARRIVAL.set(Some(Arrival { line, bell, priority, jobs }));
    }
    with(|pending| pending.has_several_arrivals = true);
    touch(line, bell, |touched| {
        touched.added.cover(priority, jobs);
        touched.unclaimed.iter_mut().for_each(|unclaimed| unclaimed.cover(priority, jobs));
    });
}

/// The transaction's arrival, if it has exactly one.
pub fn only_arrival() -> Option<Arrival> {
    let has_several =
        |pending: &Option<Box<Pending>>| pending.as_ref().is_some_and(|it| it.has_several_arrivals);
    FIRST_ARRIVAL.get().filter(|_| !PENDING.with_borrow(has_several))
}

/// The only arrival has been claimed, so nobody needs to hear of it.
pub fn forget_arrival() {
    FIRST_ARRIVAL.set(None);
}

pub fn taken(line: Line, bell: Bell, priority: i32, job: Point) {
    touch(line, bell, |touched| touched.taken.cover(priority, Stretch::only(job)));
}

pub fn freed(line: Line, bell: Bell) {
    touch(line, bell, |touched| touched.freed = true);
}

pub fn added_to_group(line: Line, bell: Bell, seat: Seat, jobs: Stretch) {
    touch(line, bell, |touched| {
        touched.added_to_groups.cover(seat, jobs);
        touched.unclaimed_in_groups.iter_mut().for_each(|unclaimed| unclaimed.cover(seat, jobs));
    });
}

pub fn taken_from_group(line: Line, bell: Bell, seat: Seat, job: Point) {
    touch(line, bell, |touched| touched.taken_from_groups.cover(seat, Stretch::only(job)));
}

pub fn freed_in_group(line: Line, bell: Bell, group: i64) {
    touch(line, bell, |touched| _ = touched.freed_groups.insert(group));
}

pub fn changed_limits(line: Line, bell: Bell, limits: Limits) {
    touch(line, bell, |touched| {
        let are_several = touched.changed_limits.is_some_and(|earlier| earlier != limits);
        (touched.freed, touched.changed_limits) =
            (true, Some(if are_several { Limits::OfAll } else { limits }));
    });
}

/// Tells the rota of what only this transaction can see. Others may undo that, so every walk does it.
pub fn tell_own_rota(line: Line) {
    PENDING.with_borrow(|pending| {
        pending.as_ref()?.lines.get(&line).map(|touched| touched.tell_rota(line, false))
    });
}

fn if_touched<T>(line: Line, work: impl FnOnce(&mut Touched) -> Option<T>) -> Option<T> {
    PENDING.with_borrow_mut(|pending| work(pending.as_mut()?.lines.get_mut(&line)?))
}

pub fn has_changed_limits(line: Line) -> bool {
    if_touched(line, |touched| touched.changed_limits).is_some()
}

/// Extends a walk's frontier to the jobs that only this transaction can see. `keep_own` must follow.
pub fn cover_own(line: Line, frontier: &mut Frontier) {
    let is_complete = if_touched(line, |touched| {
        let unclaimed = (!touched.added.is_empty()).then(|| touched.unclaimed.replace(Box::default()))?;
        frontier.merge(unclaimed.as_deref().unwrap_or(&touched.added));
        unclaimed.map(drop)
    });
    if let Some(first) = FIRST_ARRIVAL.get().filter(|first| first.line == line && is_complete.is_none()) {
        first.add_to(frontier);
    }
}

/// So that the transaction's next walk need not pass the jobs that this one has.
pub fn keep_own(line: Line, reached: &Frontier) {
    if_touched(line, |touched| touched.unclaimed.as_mut().map(|unclaimed| unclaimed.merge(reached)));
}

/// As `cover_own`, for one turn. `keep_own_in_group` must follow if there are any.
pub fn take_own_in_group(line: Line, seat: Seat) -> Option<Reach> {
    if_touched(line, |Touched { added_to_groups: added, unclaimed_in_groups: unclaimed, .. }| {
        unclaimed.get_or_insert_with(|| added.clone()).take(seat)
    })
}

pub fn keep_own_in_group(line: Line, seat: Seat, reached: Reach) {
    if_touched(line, |touched| {
        let unclaimed = touched.unclaimed_in_groups.as_mut()?;
        reached.stretches().for_each(|jobs| unclaimed.cover(seat, jobs));
        Some(())
    });
}

pub(super) fn end_first_arrival(ending: Ending, rest: Option<&mut Pending>) {
    let Some(first) = FIRST_ARRIVAL.take().filter(|_| ending == Ending::Commit) else { return };
    // A line's sleepers are woken once, when it covers all of our jobs.
    match rest.and_then(|rest| rest.lines.get_mut(&first.line)) {
        Some(touched) => first.add_to(&mut touched.added),
        None => offer(first.line, first.bell, |frontier| first.add_to(frontier)),
    }
}

fn reopen(line: Line, bell: Bell, jobs: &Frontier) {
    if !jobs.is_empty() {
        line.cover(|frontier| frontier.merge(jobs), None);
    }
    announce(line, bell.ring());
}

/// As `reopen`, where the jobs are all that is new. Sleepers need only their bell.
fn offer(line: Line, bell: Bell, add: impl Fn(&mut Frontier)) {
    line.cover(add, None);
    let has_woken = bell.ring();
    if line.runner != CONSUMERS || audience::may_exist() {
        announce(line, has_woken);
    }
}

#[inline(never)]
fn announce(line: Line, has_woken: bool) {
    // A consumer that was woken gets the processor before the ticker does.
    let due = Time::now() + if has_woken { 3 * MILLISECOND } else { 0 };
    let news = Mark { due, from: Start::Beginning };
    Database::current().inspect(|database| board::post(database, Duty::Announce, line.queue, news));
}
