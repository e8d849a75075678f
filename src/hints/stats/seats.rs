//! Each active queue's figures since the ticker last took them, in all databases.
//!
//! Everything is changed under its set's lock. It is atomic for the postmaster and for sweeps, which take none.

use super::figures::{FIELDS, Figures};
use crate::hints::lines::Line;
use crate::pg::keepsake::Keepsake;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{HOUR, Oid, Time};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

const SET_COUNT: usize = 64;
const WAYS: usize = 16;
/// Figures that no ticker has taken by then are of an extension that is gone, and give up their seat.
const ABANDONED_AFTER: i64 = HOUR;

pub static SETS: SharedArray<Set> = SharedArray::new(c"pg_scheduler stats", SET_COUNT);
pub static FILE: Keepsake = Keepsake { path: "pg_stat/pg_scheduler.stat", save, load };

type Key = [i64; 2];

fn key(line: Line) -> Key {
    [i64::from(line.database) << 32 | i64::from(line.table), line.queue]
}

#[derive(Default)]
struct Label {
    key: [AtomicI64; 2],
    /// The transactions that will add to it.
    holders: AtomicI64,
    /// When it got its first figure, or zero while it has none.
    since: AtomicI64,
    /// Its database is gone or closed, so any queue that needs the seat may have it.
    is_abandoned: AtomicBool,
}

impl Label {
    fn key(&self) -> Key {
        self.key.each_ref().map(|part| part.load(Relaxed))
    }

    fn since(&self) -> Option<Time> {
        Some(Time(self.since.load(Relaxed))).filter(|time| time.0 != 0)
    }
}

struct Amounts([AtomicI64; FIELDS]);

impl Default for Amounts {
    fn default() -> Self {
        Self([const { AtomicI64::new(0) }; FIELDS])
    }
}

#[derive(Default)]
pub struct Set {
    lock: Mutex<()>,
    labels: [Label; WAYS],
    amounts: [Amounts; WAYS],
}

fn set_of([place, queue]: Key) -> &'static Set {
    // Ids often come in even steps, which a remainder alone would put into few sets.
    let spread = ((queue ^ place.rotate_left(17)) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
    &SETS.all()[spread as usize % SET_COUNT]
}

fn change(number: &AtomicI64, by: i64) {
    number.store(number.load(Relaxed).saturating_add(by), Relaxed);
}

impl Set {
    fn find(&self, key: Key) -> Option<usize> {
        self.labels.iter().position(|label| label.key() == key)
    }

    fn find_or_add(&self, key: Key) -> Option<usize> {
        self.find(key).or_else(|| {
            let unheld = (0..WAYS).filter(|way| self.labels[*way].holders.load(Relaxed) == 0);
            let is_wanted = |way: usize| {
                self.labels[way].since().is_some() && !self.labels[way].is_abandoned.load(Relaxed)
            };
            let way = unheld.min_by_key(|way| (is_wanted(*way), self.labels[*way].since()))?;
            if let Some(since) = self.labels[way].since() {
                (!is_wanted(way) || Time::now() - since > ABANDONED_AFTER).then(|| self.take(way))?;
            }
            self.labels[way].key.iter().zip(key).for_each(|(part, value)| part.store(value, Relaxed));
            Some(way)
        })
    }

    /// Returns whether these are the seat's first figures.
    fn add(&self, way: usize, figures: &Figures, now: impl FnOnce() -> Time) -> bool {
        figures.fields().iter().for_each(|(field, amount)| change(&self.amounts[way].0[*field], *amount));
        let is_first = !figures.is_empty() && self.labels[way].since().is_none();
        if is_first {
            self.labels[way].since.store(now().0, Relaxed);
        }
        is_first
    }

    fn take(&self, way: usize) -> Option<(Time, Figures)> {
        let (since, mut figures) = (self.labels[way].since()?, Figures::default());
        self.labels[way].since.store(0, Relaxed);
        for (field, amount) in self.amounts[way].0.iter().enumerate() {
            figures.add(field, amount.swap(0, Relaxed));
        }
        Some((since, figures))
    }
}

/// A queue's place, which stays its own until `leave`.
pub(super) struct Seat {
    set: &'static Set,
    way: usize,
}

impl Seat {
    pub fn hold(line: Line) -> Option<Self> {
        let set = set_of(key(line));
        set.lock.with(|()| {
            let way = set.find_or_add(key(line))?;
            change(&set.labels[way].holders, 1);
            set.labels[way].is_abandoned.store(false, Relaxed);
            Some(Self { set, way })
        })
    }

    /// Empties it. The time is that of its first figure.
    pub fn take(&self) -> Option<(Time, Figures)> {
        self.set.lock.with(|()| self.set.take(self.way))
    }

    /// Returns whether the ticker has yet to hear that it has figures.
    pub fn leave(self, figures: &Figures) -> bool {
        self.set.lock.with(|()| {
            change(&self.set.labels[self.way].holders, -1);
            self.set.add(self.way, figures, Time::now)
        })
    }
}

/// Says which databases have nobody to take their figures.
pub fn abandon(is_gone: impl Fn(Oid) -> bool) {
    for label in SETS.all().iter().flat_map(|set| &set.labels).filter(|label| label.since().is_some()) {
        label.is_abandoned.store(is_gone(((label.key()[0] >> 32) as u32).into()), Relaxed);
    }
}

/// The next queue with figures after the line's own, in the same database.
pub fn queue_after(line: Line) -> Option<i64> {
    let labels = SETS.all().iter().flat_map(|set| &set.labels).filter(|label| label.since().is_some());
    let [here, last] = key(line);
    labels
        .map(Label::key)
        .filter(|[place, queue]| *place == here && *queue > last)
        .map(|[_, queue]| queue)
        .min()
}

fn save() -> Vec<i64> {
    let mut numbers = Vec::new();
    for (set, way) in SETS.all().iter().flat_map(|set| (0..WAYS).map(move |way| (set, way))) {
        if let Some((since, figures)) = set.take(way) {
            let ([place, queue], figures) = (set.labels[way].key(), figures.to_numbers());
            numbers.extend([place, queue, since.0, figures.len() as i64].into_iter().chain(figures));
        }
    }
    numbers
}

fn load(mut numbers: &[i64]) {
    while let [place, queue, since, length, rest @ ..] = numbers
        && let Some((figures, rest)) = rest.split_at_checked(*length as usize)
    {
        let set = set_of([*place, *queue]);
        if let Some(way) = set.find_or_add([*place, *queue]) {
            set.add(way, &Figures::from_numbers(figures), || Time(*since));
        }
        numbers = rest;
    }
}
