//! What the current transaction will tell shared memory when it ends.

use super::databases::Database;
use super::duties::{Duty, Mark, Start};
use super::frontier::Frontier;
use super::lines::{CONSUMERS, Line};
use super::room::{Room, RoomUse};
use super::rota::{Limits, Rota, Seat, Starts};
use super::stretch::{Point, Stretch};
use super::waiters::{BUCKET_COUNT, Bell};
use super::{audience, board, pool};
use crate::pg::transaction::{self, Ending};
use crate::pg::{MILLISECOND, Time};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

#[derive(Default)]
struct Touched {
    bell: Bell,
    /// Jobs that wait in the line if we commit.
    added: Frontier,
    /// Those of them that still wait, if a walk has found out. A rollback to a savepoint brings the others back.
    unclaimed: Option<Box<Frontier>>,
    /// Jobs that wait in it again if we roll back.
    taken: Frontier,
    /// Jobs that were held back by a pause or a limit may be claimable if we commit.
    freed: bool,
    /// As `added` and `taken`, for jobs with a group.
    added_to_groups: Starts,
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
        Rota(line).wake(&self.freed_groups) | cover_groups(line, &self.added_to_groups)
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

/// All but the first job that is added and the first queue that is locked. Most transactions have no more.
#[derive(Default)]
struct Pending {
    has_several_arrivals: bool,
    lines: BTreeMap<Line, Box<Touched>>,
    marks: BTreeMap<(Duty, i64), Mark>,
    rooms: BTreeMap<Line, RoomUse>,
    bells: Vec<Bell>,
    later_locked_queues: BTreeSet<u64>,
    dropped_queues: usize,
    retires_workers: bool,
    starts_over: bool,
    finishes_prepared: bool,
}

thread_local! {
    static FIRST_ARRIVAL: Cell<Option<Arrival>> = const { Cell::new(None) };
    static FIRST_LOCKED_QUEUE: Cell<Option<u64>> = const { Cell::new(None) };
    static PENDING: RefCell<Option<Box<Pending>>> = const { RefCell::new(None) };
}

fn with<T>(work: impl FnOnce(&mut Pending) -> T) -> T {
    PENDING.with_borrow_mut(|pending| work(pending.get_or_insert_default()))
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
    touch(line, bell, |touched| touched.added_to_groups.cover(seat, jobs));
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

pub fn mark(duty: Duty, lane: i64, mark: Mark) {
    with(|pending| {
        pending.marks.entry((duty, lane)).and_modify(|earlier| *earlier = earlier.and(mark)).or_insert(mark);
    });
}

/// As `Database::start_over`, at commit.
pub fn start_over() {
    with(|pending| pending.starts_over = true);
}

/// The transaction is a `COMMIT PREPARED` or a `ROLLBACK PREPARED`, whose work leaves no marks.
pub fn finish_prepared() {
    if let Some(database) = Database::current()
        && !with(|pending| std::mem::replace(&mut pending.finishes_prepared, true))
    {
        database.doubts_raised.fetch_add(1, SeqCst);
    }
}

pub fn with_room_use<T>(line: Line, work: impl FnOnce(&mut RoomUse) -> T) -> T {
    with(|pending| work(pending.rooms.entry(line).or_default()))
}

pub fn ring(bell: Bell) {
    with(|pending| {
        pending.bells.push(bell);
        if pending.bells.len() > 2 * BUCKET_COUNT {
            pending.bells.sort_unstable();
            pending.bells.dedup();
        }
    });
}

/// Counts the distinct queues that this transaction adds jobs to, up to `most`.
pub fn is_among_first_queues(queue: u64, most: usize) -> bool {
    if FIRST_LOCKED_QUEUE.get().is_none_or(|first| first == queue) {
        FIRST_LOCKED_QUEUE.set(Some(queue));
        return true;
    }
    with(|pending| {
        if pending.later_locked_queues.len() + 1 < most {
            pending.later_locked_queues.insert(queue);
        }
        pending.later_locked_queues.contains(&queue)
    })
}

/// Returns how many queues this transaction has dropped, this one included.
pub fn count_dropped_queue() -> usize {
    with(|pending| {
        pending.dropped_queues += 1;
        pending.dropped_queues
    })
}

pub fn retire_workers() {
    with(|pending| pending.retires_workers = true);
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

impl Pending {
    fn committed(&self) {
        for (line, used) in self.rooms.iter().filter(|(_, used)| !used.is_empty()) {
            line.with_room(|room| used.committed(room));
        }
        self.spread_news();
        if self.retires_workers {
            // Only a new ticker can see whether `enabled` has changed for its database.
            Database::all().for_each(|database| {
                database.needs_new_ticker.store(database.has_extension.load(SeqCst), SeqCst)
            });
            pool::with(|pool| {
                pool.seats().for_each(pool::Seat::dismiss);
                pool.wake_launcher();
            });
        }
    }

    /// It does no harm to repeat this.
    fn spread_news(&self) {
        for (line, touched) in &self.lines {
            if touched.tell_rota(*line, true) || touched.freed {
                reopen(*line, touched.bell, &touched.added);
            } else if !touched.added.is_empty() {
                offer(*line, touched.bell, |frontier| frontier.merge(&touched.added));
            }
        }
        self.bells.iter().for_each(|bell| _ = bell.ring());
        if self.starts_over || !self.marks.is_empty() {
            Database::current().inspect(|database| self.tell_ticker(database));
        }
    }

    fn tell_ticker(&self, database: &Database) {
        let now = Time::now();
        for ((duty, lane), mark) in &self.marks {
            // The work was not due before the commit, however old its time is.
            board::post(database, *duty, *lane, Mark { due: mark.due.max(now), ..*mark });
        }
        if self.marks.keys().any(|(duty, _)| *duty == Duty::Sequence) {
            database.note_published();
        }
        if self.starts_over {
            database.start_over();
        }
    }

    fn rolled_back(&mut self) {
        for (line, touched) in &mut self.lines {
            touched.unclaimed = None;
            touched.changed_limits.inspect(|limits| Rota(*line).review(*limits, false));
            let has_group_jobs = cover_groups(*line, &touched.taken_from_groups);
            // A claim that is undone frees its slot for the queue's other lines too.
            Rota(*line).wake(&touched.taken_from_groups.groups());
            if has_group_jobs || touched.changed_limits.is_some() || !touched.taken.is_empty() {
                reopen(*line, touched.bell, &touched.taken);
            }
        }
        for (line, used) in self.rooms.iter_mut().filter(|(_, used)| !used.is_empty()) {
            line.with_room(|room| used.rolled_back(room));
        }
    }
}

fn sweep_after_prepared(database: &Database) {
    database.doubts_ended.fetch_add(1, SeqCst);
    if database.has_extension.load(SeqCst) {
        let swept = Duty::ALL.into_iter().filter(|duty| duty.is_swept());
        swept.for_each(|duty| database.ask_for_sweep(duty, Time::now()));
        database.note_published();
    }
}

pub(super) fn publish(ending: Ending) {
    if ending == Ending::RollbackToSavepoint {
        return PENDING
            .with_borrow_mut(|pending| pending.iter_mut().for_each(|pending| pending.rolled_back()));
    }
    let mut pending = PENDING.take();
    FIRST_LOCKED_QUEUE.set(None);
    if let Some(first) = FIRST_ARRIVAL.take().filter(|_| ending == Ending::Commit) {
        // A line's sleepers are woken once, when it covers all of our jobs.
        match pending.as_mut().and_then(|pending| pending.lines.get_mut(&first.line)) {
            Some(touched) => first.add_to(&mut touched.added),
            None => offer(first.line, first.bell, |frontier| first.add_to(frontier)),
        }
    }
    if let Some(mut pending) = pending {
        publish_rest(&mut pending, ending);
        if ending == Ending::Commit {
            // Whoever looked at once may have gone by a queue's old settings.
            transaction::after_caches(move || pending.spread_news());
        }
    }
}

#[inline(never)]
fn publish_rest(pending: &mut Pending, ending: Ending) {
    match ending {
        Ending::Commit => pending.committed(),
        Ending::Rollback => pending.rolled_back(),
        _ => {
            // Others go by the old limit until it commits, which nothing will tell them.
            pending
                .rooms
                .iter()
                .filter(|(_, used)| used.is_reset)
                .for_each(|(line, _)| line.with_room(Room::forget));
        }
    }
    if pending.finishes_prepared {
        Database::current().map(sweep_after_prepared);
    }
}
