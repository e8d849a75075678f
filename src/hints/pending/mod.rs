//! What the current transaction will tell shared memory when it ends.

mod jobs;

pub use jobs::*;

use super::databases::Database;
use super::duties::{Duty, Mark};
use super::lines::Line;
use super::room::{Room, RoomUse};
use super::waiters::{BUCKET_COUNT, Bell};
use super::{board, gaps, pool};
use crate::pg::Time;
use crate::pg::transaction::{self, Ending};
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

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
    static FIRST_LOCKED_QUEUE: Cell<Option<u64>> = const { Cell::new(None) };
    static PENDING: RefCell<Option<Box<Pending>>> = const { RefCell::new(None) };
}

fn with<T>(work: impl FnOnce(&mut Pending) -> T) -> T {
    PENDING.with_borrow_mut(|pending| work(pending.get_or_insert_default()))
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
        self.lines.iter().for_each(|(line, touched)| touched.spread_news(*line));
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
            gaps::forget_all();
            database.start_over();
        }
    }

    fn rolled_back(&mut self) {
        self.lines.iter_mut().for_each(|(line, touched)| touched.rolled_back(*line));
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
    end_first_arrival(ending, pending.as_deref_mut());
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
