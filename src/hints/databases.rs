//! What commits tell a database's ticker: which duty is due when, and where its scan must start.

use super::pool;
use super::waiters::set_bits;
use crate::pg::shared::SharedArray;
use crate::pg::{Oid, Time, process};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};

const NEWS_BITS: usize = 4096;

pub(super) static DATABASES: SharedArray<Database> = SharedArray::new(c"pg_scheduler databases", 4096);

/// In the order that a ticker performs them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    Sweep,
    Fire,
    Rescue,
    Expire,
    Chores,
    Sequence,
    Announce,
    Tally,
    Prune,
}

impl Duty {
    pub const ALL: [Self; 9] = [
        Self::Sweep,
        Self::Fire,
        Self::Rescue,
        Self::Expire,
        Self::Chores,
        Self::Sequence,
        Self::Announce,
        Self::Tally,
        Self::Prune,
    ];
}

/// A duty has work at `due`, no earlier than `from` in its index: a time or an id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub due: Time,
    pub from: i64,
}

impl Default for Mark {
    fn default() -> Self {
        Self::NONE
    }
}

impl Mark {
    pub const NONE: Self = Self { due: Time::MAX, from: i64::MAX };
    pub const EVERYTHING: Self = Self { due: Time::MIN, from: i64::MIN };

    /// For an index that is ordered by the time of the work.
    pub fn at(due: Time) -> Self {
        Self { due, from: due.0 }
    }

    pub fn now_from(from: i64) -> Self {
        Self { due: Time::MIN, from }
    }

    pub fn and(self, other: Self) -> Self {
        Self { due: self.due.min(other.due), from: self.from.min(other.from) }
    }
}

struct Earliest(AtomicI64);

impl Default for Earliest {
    fn default() -> Self {
        Self(AtomicI64::new(i64::MAX))
    }
}

impl Earliest {
    /// Only writes when it changes something, so that busy producers share the cache line.
    fn lower(&self, value: i64) -> bool {
        self.0.load(SeqCst) > value && self.0.fetch_min(value, SeqCst) > value
    }
}

struct News([AtomicU64; NEWS_BITS / 64]);

impl Default for News {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

#[derive(Default)]
pub struct Database {
    oid: AtomicU32,
    /// The number, plus one, of the process to wake: its ticker, or the launcher while it has none.
    watcher: AtomicUsize,
    watcher_wakes_at: AtomicI64,
    marks: [(Earliest, Earliest); Duty::ALL.len()],
    news: News,
    pub has_extension: AtomicBool,
    pub last_pass: AtomicI64,
    /// No ticker starts before this, because the last one was ended or failed.
    pub rests_until: AtomicI64,
    /// Commits that published events, and how many of them the ticker has given positions.
    pub published: AtomicU64,
    pub sequenced: AtomicU64,
}

pub fn news_slot(queue: i64) -> usize {
    queue as usize % NEWS_BITS
}

impl Database {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        DATABASES.all().iter().filter(|database| database.oid() != Oid::INVALID)
    }

    /// Returns `None` only when the table is full.
    pub fn find_or_add(oid: Oid) -> Option<&'static Self> {
        pool::with(|pool| {
            Self::all().find(|database| database.oid() == oid).or_else(|| {
                let free = DATABASES.all().iter().find(|database| database.oid() == Oid::INVALID)?;
                free.has_extension.store(false, SeqCst);
                free.last_pass.store(0, SeqCst);
                free.mark(Duty::Sweep, Mark::EVERYTHING);
                free.oid.store(oid.to_u32(), SeqCst);
                pool.wake_launcher();
                Some(free)
            })
        })
    }

    pub fn current() -> Option<&'static Self> {
        thread_local!(static CURRENT: Cell<Option<&'static Database>> = const { Cell::new(None) });
        let oid = process::database();
        let found = CURRENT.get().filter(|database| database.oid() == oid).or_else(|| Self::find_or_add(oid));
        CURRENT.set(found);
        found
    }

    pub fn oid(&self) -> Oid {
        self.oid.load(SeqCst).into()
    }

    pub fn remove(&self) {
        self.oid.store(0, SeqCst);
    }

    pub fn mark(&self, duty: Duty, mark: Mark) {
        let (due, from) = &self.marks[duty as usize];
        from.lower(mark.from);
        if due.lower(mark.due.0) && mark.due.0 < self.watcher_wakes_at.load(SeqCst) {
            self.watcher.load(SeqCst).checked_sub(1).map(process::wake);
        }
    }

    pub fn peek(&self, duty: Duty) -> Mark {
        let (due, from) = &self.marks[duty as usize];
        Mark { due: Time(due.0.load(SeqCst)), from: from.0.load(SeqCst) }
    }

    /// In the opposite order to `mark`, so that a position never outlives its deadline.
    pub fn take(&self, duty: Duty) -> Mark {
        let (due, from) = &self.marks[duty as usize];
        Mark { due: Time(due.0.swap(i64::MAX, SeqCst)), from: from.0.swap(i64::MAX, SeqCst) }
    }

    /// Asks to be woken for any mark that is due before `until`. Look at the marks again afterwards.
    pub fn watch(&self, until: Time) {
        self.watcher.store(process::number() + 1, SeqCst);
        self.watcher_wakes_at.store(until.0, SeqCst);
    }

    /// Has the ticker look at a queue whose jobs may have become claimable.
    pub fn announce(&self, queue: i64, due: Time) {
        let (word, bit) = (&self.news.0[news_slot(queue) / 64], 1 << (news_slot(queue) % 64));
        if word.load(SeqCst) & bit == 0 {
            word.fetch_or(bit, SeqCst);
        }
        self.mark(Duty::Announce, Mark { due, from: 0 });
    }

    /// The `news_slot` of every queue announced since the last call.
    pub fn take_news(&self) -> Vec<usize> {
        let words = self.news.0.iter().enumerate();
        words
            .flat_map(|(place, word)| set_bits(word.swap(0, SeqCst)).map(move |bit| place * 64 + bit))
            .collect()
    }
}
