//! Each database's ticker as others see it: when each duty is due, and when it last succeeded.

use super::board::STRIPE_COUNT;
use super::duties::Duty;
use super::pool;
use crate::pg::set_bits;
use crate::pg::shared::SharedArray;
use crate::pg::{Oid, Time, process};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};

pub(super) static DATABASES: SharedArray<Database> = SharedArray::new(c"pg_scheduler databases", 4096);

/// A time that may be unset.
pub struct SharedTime(AtomicI64);

impl Default for SharedTime {
    fn default() -> Self {
        Self(AtomicI64::new(Time::MAX.0))
    }
}

impl SharedTime {
    pub fn get(&self) -> Option<Time> {
        Some(Time(self.0.load(SeqCst))).filter(|time| *time < Time::MAX)
    }

    pub fn replace(&self, time: Option<Time>) -> Option<Time> {
        Some(Time(self.0.swap(time.unwrap_or(Time::MAX).0, SeqCst))).filter(|time| *time < Time::MAX)
    }

    /// Only writes when it changes something, so that busy producers share the cache line.
    fn lower(&self, time: Time) -> bool {
        self.0.load(SeqCst) > time.0 && self.0.fetch_min(time.0, SeqCst) > time.0
    }
}

#[derive(Default)]
pub struct DutyState {
    /// The earliest of the marks posted since the ticker last began the duty.
    pub posted: SharedTime,
    /// The earliest work that the ticker knows of. It outlasts the ticker.
    pub planned: SharedTime,
    pub succeeded_at: SharedTime,
    /// What the last ticker knew of its last sweep.
    pub swept_at: SharedTime,
    pub sweep_cost: AtomicI64,
    /// It has work that no mark tells of.
    pub must_sweep: AtomicBool,
}

impl DutyState {
    pub fn due(&self) -> Option<Time> {
        self.posted.get().into_iter().chain(self.planned.get()).min()
    }

    pub fn wake_by(&self, database: &Database, due: Time) {
        if self.posted.lower(due) && due.0 < database.watcher_wakes_at.load(SeqCst) {
            database.watcher.load(SeqCst).checked_sub(1).map(process::wake);
        }
    }
}

#[derive(Default)]
pub struct Database {
    oid: AtomicU32,
    /// The number, plus one, of the process to wake: its ticker, or the launcher while it has none.
    watcher: AtomicUsize,
    watcher_wakes_at: AtomicI64,
    duties: [DutyState; Duty::ALL.len()],
    /// The stripes of the board that have its marks.
    stripes: [AtomicU64; STRIPE_COUNT / 64],
    pub has_extension: AtomicBool,
    /// `pg_scheduler.enabled`, as its ticker last saw it.
    pub was_enabled: AtomicBool,
    pub needs_new_ticker: AtomicBool,
    pub last_pass: AtomicI64,
    /// No ticker starts before this, because the last one was ended or failed.
    pub rests_until: AtomicI64,
    /// When the last search for lost runs of `cron` jobs ended, and how long the next must wait.
    pub lost_runs_sought_at: AtomicI64,
    pub lost_runs_rest: AtomicI64,
    /// Commits that published events, and how many of them the ticker has given positions.
    pub published: AtomicU64,
    pub sequenced: AtomicU64,
    /// Counts the moments from which events can be in the outbox without a mark, and those that end them.
    pub doubts_raised: AtomicU64,
    pub doubts_ended: AtomicU64,
}

impl Database {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        DATABASES.all().iter().filter(|database| database.oid() != Oid::INVALID)
    }

    pub(super) fn at(place: usize) -> &'static Self {
        &DATABASES.all()[place]
    }

    pub(super) fn place(&self) -> usize {
        (std::ptr::from_ref(self).addr() - DATABASES.all().as_ptr().addr()) / size_of::<Self>()
    }

    /// Returns `None` only when the table is full.
    #[cold]
    pub fn find_or_add(oid: Oid) -> Option<&'static Self> {
        pool::with(|pool| {
            Self::all().find(|database| database.oid() == oid).or_else(|| {
                let free = DATABASES.all().iter().find(|database| database.oid() == Oid::INVALID)?;
                free.has_extension.store(false, SeqCst);
                for time in [&free.last_pass, &free.rests_until, &free.lost_runs_rest] {
                    time.store(0, SeqCst);
                }
                free.duties.iter().for_each(|duty| _ = duty.succeeded_at.replace(None));
                free.start_over();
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

    pub fn duty(&self, duty: Duty) -> &DutyState {
        &self.duties[duty as usize]
    }

    /// When it next has work, as far as is known.
    pub fn due(&self) -> Time {
        let latest = if self.needs_new_ticker.load(SeqCst) { Time::MIN } else { Time::MAX };
        self.duties.iter().filter_map(DutyState::due).fold(latest, Time::min)
    }

    pub fn ask_for_sweep(&self, duty: Duty, due: Time) {
        self.duty(duty).must_sweep.store(true, SeqCst);
        self.duty(duty).wake_by(self, due);
    }

    /// Has the ticker forget all that it knew, because the server, the extension or the data is new.
    pub fn start_over(&self) {
        self.ask_for_sweep(Duty::Review, Time::now());
    }

    pub(super) fn note_lost_mark(&self, duty: Duty, due: Time) {
        if duty == Duty::Sequence {
            self.doubts_raised.fetch_add(1, SeqCst);
            self.doubts_ended.fetch_add(1, SeqCst);
        }
        self.ask_for_sweep(duty, due);
    }

    /// Call once the events' marks are posted: a turn that has read the count then has them, and one follows.
    pub(super) fn note_published(&self) {
        self.published.fetch_add(1, SeqCst);
        self.duty(Duty::Sequence).wake_by(self, Time::now());
    }

    /// Asks to be woken for any mark that is due before `until`. Look at the duties again afterwards.
    pub fn watch(&self, until: Time) {
        self.watcher.store(process::number() + 1, SeqCst);
        self.watcher_wakes_at.store(until.0, SeqCst);
    }

    pub(super) fn note_stripe(&self, stripe: usize) {
        let (word, bit) = (&self.stripes[stripe / 64], 1 << (stripe % 64));
        if word.load(SeqCst) & bit == 0 {
            word.fetch_or(bit, SeqCst);
        }
    }

    pub(super) fn take_stripes(&self) -> impl Iterator<Item = usize> {
        let words = self.stripes.iter().enumerate();
        words.flat_map(|(place, word)| set_bits(word.swap(0, SeqCst)).map(move |bit| place * 64 + bit))
    }
}
