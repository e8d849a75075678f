//! The shared frontier of each line of waiting jobs, in a cache that evicts the least recently used.
//!
//! A walk may miss a job that commits while it runs. Every commit is therefore also noted in
//! `recent`, and a walk's result is merged with that before it replaces the frontier.

use super::frontier::Frontier;
use super::room::Room;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::{SECOND, Time};
use std::ops::Range;

const SET_COUNT: usize = 512;
/// A prepared transaction moves no frontier, so one that no full walk has confirmed is given up.
pub(super) const TRUSTED_FOR: i64 = 5 * SECOND;

pub(super) static SETS: SharedArray<Mutex<Set>> = SharedArray::new(c"pg_scheduler lines", SET_COUNT);

/// The jobs of one queue that one kind of consumer may take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Line {
    pub database: u32,
    /// The job table: ids start again when the extension is created again.
    pub table: u32,
    pub queue: i64,
    pub runner: i64,
}

/// The `runner` of a job that consumers claim.
pub const CONSUMERS: i64 = 0;

/// Whether a line has waiting jobs with a group.
#[derive(Clone, Copy, Default, PartialEq)]
enum Groups {
    #[default]
    Perhaps,
    /// Under this stamp, a process is looking.
    InQuestion(u64),
    Found,
    None,
}

#[derive(Default)]
struct Entry {
    line: Line,
    frontier: Frontier,
    recent: Frontier,
    /// Shared by the walks in progress. The first to finish ends it.
    round: Option<u64>,
    trusted: Range<Time>,
    used: u64,
    room: Room,
    groups: Groups,
}

#[derive(Default)]
pub(super) struct Set {
    entries: [Entry; 8],
    clock: u64,
}

impl Set {
    fn find(&mut self, line: Line) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.line == line)
    }

    fn find_or_evict(&mut self, line: Line) -> &mut Entry {
        self.clock += 1;
        let best = self.entries.iter_mut().min_by_key(|entry| (entry.line != line, entry.used));
        let entry = best.expect("a set has entries");
        if entry.line != line {
            *entry = Entry { line, frontier: Frontier::unknown(), ..Entry::default() };
        }
        entry.used = self.clock;
        entry
    }
}

pub struct Walk {
    line: Line,
    round: u64,
    pub start: Frontier,
}

impl Line {
    fn with<T>(self, work: impl FnOnce(&mut Set) -> T) -> T {
        let spread = (self.queue as usize)
            .wrapping_add((self.runner as usize ^ self.database as usize).wrapping_mul(97));
        SETS.all()[spread % SET_COUNT].with(work)
    }

    /// Call before taking the snapshot that the walk reads with.
    pub fn begin_walk(self, now: Time) -> Walk {
        self.with(|set| {
            let entry = set.find_or_evict(self);
            if !entry.trusted.contains(&now) {
                (entry.frontier, entry.round, entry.groups) = (Frontier::unknown(), None, Groups::Perhaps);
                entry.trusted = now - TRUSTED_FOR..now + TRUSTED_FOR;
            }
            if entry.round.is_none() {
                entry.recent = Frontier::default();
            }
            Walk { line: self, round: *entry.round.get_or_insert(entry.used), start: entry.frontier }
        })
    }

    pub fn frontier(self) -> Frontier {
        self.with(|set| set.find(self).map_or_else(Frontier::unknown, |entry| entry.frontier))
    }

    /// Makes sure that walks see the jobs that `add` covers. If they are all there are, `next_check` says when the
    /// ticker will look again.
    pub fn cover(self, add: impl Fn(&mut Frontier), next_check: Option<Time>) {
        self.with(|set| {
            if let Some(entry) = set.find(self) {
                add(&mut entry.frontier);
                add(&mut entry.recent);
                entry.trusted.end = next_check.map_or(entry.trusted.end, |time| time + SECOND);
            }
        });
    }

    /// `look` says whether the line has a job with a group, committed or not.
    pub fn may_have_groups(self, look: impl FnOnce() -> bool) -> bool {
        let question = self.with(|set| {
            let entry = set.find_or_evict(self);
            if !matches!(entry.groups, Groups::Found | Groups::None) {
                entry.groups = Groups::InQuestion(entry.used);
            }
            entry.groups
        });
        if !matches!(question, Groups::InQuestion(_)) {
            return question == Groups::Found;
        }
        let answer = if look() { Groups::Found } else { Groups::None };
        self.with(|set| {
            set.find(self).filter(|entry| entry.groups == question).map(|entry| entry.groups = answer)
        });
        answer == Groups::Found
    }

    /// Has `may_have_groups` look again.
    pub fn doubt_groups(self) {
        self.with(|set| set.find(self).map(|entry| entry.groups = Groups::Perhaps));
    }

    pub fn expect_groups(self) {
        self.with(|set| set.find(self).map(|entry| entry.groups = Groups::Found));
    }

    pub fn with_room<T>(self, work: impl FnOnce(&mut Room) -> T) -> T {
        self.with(|set| work(&mut set.find_or_evict(self).room))
    }
}

impl Walk {
    pub fn finish(self, reached: &Frontier) {
        self.line.with(|set| {
            if let Some(entry) = set.find(self.line).filter(|entry| entry.round == Some(self.round)) {
                (entry.frontier, entry.round) = (*reached, None);
                entry.frontier.merge(&entry.recent);
            }
        });
    }
}
