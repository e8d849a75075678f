//! What the tickers have set aside, for `health()`. It needs no write to a table, which may be what fails.

use super::duties::{Duty, Subject};
use super::excerpt::Excerpt;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{MINUTE, Oid, SECOND, Time, process};
use std::mem::discriminant;

const CAPACITY: usize = 1_024;
const MOST_OF_A_DUTY: usize = 64;
const MOST_OF_A_LANE: usize = 5;

type Entries = [Option<(Oid, Trouble)>; CAPACITY];

pub(super) struct List(Entries);

impl Default for List {
    fn default() -> Self {
        Self([None; CAPACITY])
    }
}

pub(super) static LIST: SharedArray<Mutex<List>> = SharedArray::new(c"pg_scheduler troubles", 1);

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "shared memory holds no pointers")]
pub enum Cause {
    Error(Excerpt),
    /// An open transaction has the subject.
    Locked,
    /// A deputy has it, or will.
    Slow,
}

#[derive(Clone, Copy)]
pub struct Trouble {
    pub duty: Duty,
    pub lane: i64,
    pub subject: Subject,
    pub since: Time,
    pub cause: Cause,
    pub is_logged: bool,
}

impl Trouble {
    /// A short wait for another transaction is ordinary, and for a chore so is a longer one.
    pub fn is_notable(&self, now: Time) -> bool {
        now - self.since
            >= match self.cause {
                Cause::Error(_) => 0,
                Cause::Locked if self.duty != Duty::Chores => 5 * SECOND,
                Cause::Locked | Cause::Slow => MINUTE,
            }
    }

    pub fn is_grave(&self, now: Time) -> bool {
        now - self.since >= MINUTE && !matches!((self.cause, self.duty), (Cause::Locked, Duty::Chores))
    }
}

fn with<T>(work: impl FnOnce(&mut Entries) -> T) -> T {
    LIST.all()[0].with(|list| work(&mut list.0))
}

/// Those of this database.
pub fn list() -> Vec<Trouble> {
    let here = process::database();
    with(|entries| entries.iter().flatten().filter(|entry| entry.0 == here).map(|entry| entry.1).collect())
}

/// Replaces a lane's troubles. One that was there keeps its age. Returns those that are now to be logged.
pub fn replace(duty: Duty, lane: i64, mut troubles: Vec<Trouble>) -> Vec<Trouble> {
    let (here, now) = (process::database(), Time::now());
    with(|entries| {
        let mut listed = 0;
        for entry in entries.iter_mut() {
            let Some((_, old)) = entry.filter(|(database, old)| *database == here && old.duty == duty) else {
                continue;
            };
            if old.lane != lane {
                listed += 1;
                continue;
            }
            *entry = None;
            let is_same = |new: &&mut Trouble| {
                new.subject == old.subject && discriminant(&new.cause) == discriminant(&old.cause)
            };
            if let Some(new) = troubles.iter_mut().find(is_same) {
                (new.since, new.is_logged) = (new.since.min(old.since), new.is_logged || old.is_logged);
            }
        }
        let news = troubles.iter().filter(|new| !new.is_logged && new.is_notable(now)).copied().collect();
        let room = MOST_OF_A_DUTY.saturating_sub(listed).min(MOST_OF_A_LANE);
        let free = entries.iter_mut().filter(|entry| entry.is_none()).take(room);
        for (entry, new) in free.zip(troubles) {
            *entry = Some((here, Trouble { is_logged: new.is_logged || new.is_notable(now), ..new }));
        }
        news
    })
}

/// Forgets those of every database that `is_gone`.
pub fn forget(is_gone: impl Fn(Oid) -> bool) {
    with(|entries| {
        entries.iter_mut().for_each(|entry| _ = entry.take_if(|(database, _)| is_gone(*database)))
    });
}
