//! Finds a queue's newest waiting jobs in the indexes of claims. They have the ids, so most rows need no visit.

use super::page::{Page, Way, in_order, later};
use crate::pg::{Entries, Key, Query, Time};
use crate::queue::consume::ready;
use crate::store::*;
use std::iter;
use std::ops::RangeInclusive;

/// About as many entries as cost the same as reading a row.
const ENTRIES_IN_TURN: usize = 16;
/// Two leaves' worth. Passing fewer is cheaper than a new descent.
const PASSED_BEFORE_LEAP: usize = 400;

/// Why an entry cannot join the page. Those that follow for the same reason can be leapt over.
#[derive(Clone, Copy, PartialEq)]
enum Reason {
    DueTooLate,
    DueTooEarly,
    TooNew(Time),
    TooOld(Time),
}

/// A backward scan whose next columns are a rank, which is a priority or a runner, then `run_at` and the id.
struct Walk<'a, K> {
    page: &'a Page<'a>,
    due: RangeInclusive<Time>,
    jobs: Query<Job>,
    rank_at: usize,
    /// The ranks that the scan meets after this one.
    later_ranks: fn(Query<Job>, K) -> Query<Job>,
    entries: Entries<Job>,
    /// What follows `entries`, last first.
    rest: Vec<Query<Job>>,
    passed: Option<(K, Reason)>,
    passed_count: usize,
}

impl<'a, K: Key + Copy + PartialEq + 'a> Walk<'a, K> {
    fn way(
        (page, due): (&'a Page, RangeInclusive<Time>),
        (jobs, rank_at): (Query<Job>, usize),
        later_ranks: fn(Query<Job>, K) -> Query<Job>,
    ) -> Way<'a> {
        later(move || {
            let (jobs, rest) = (jobs.backward(), Vec::new());
            let entries = jobs.entries_at(&page.moment);
            let mut walk =
                Self { page, due, jobs, rank_at, later_ranks, entries, rest, passed: None, passed_count: 0 };
            Box::new(iter::from_fn(move || walk.take_turn()))
        })
    }

    fn go_on_with_rest(&mut self) -> Option<()> {
        self.entries = self.rest.pop()?.entries_at(&self.page.moment);
        (self.passed, self.passed_count) = (None, 0);
        Some(())
    }

    fn leap(&mut self, rank: K, reason: Reason) -> Option<()> {
        let of_rank = || self.jobs.clone().eq(rank);
        self.rest = vec![(self.later_ranks)(self.jobs.clone(), rank)];
        self.rest.extend(match reason {
            Reason::DueTooLate => vec![of_rank().at_most(*self.due.end())],
            Reason::DueTooEarly => vec![],
            Reason::TooNew(time) => vec![of_rank().below(time), of_rank().eq(time).below(self.page.before)],
            Reason::TooOld(time) => vec![of_rank().below(time)],
        });
        self.go_on_with_rest()
    }

    fn take_turn(&mut self) -> Option<()> {
        let floor = self.page.floor();
        for _ in 0..ENTRIES_IN_TURN {
            let Some(entry) = self.entries.next_entry() else { return self.go_on_with_rest() };
            let (rank, run_at, id) = entry.three_columns::<K, Time, i64>(self.rank_at);
            let reason = match () {
                _ if run_at > *self.due.end() => Reason::DueTooLate,
                _ if run_at < *self.due.start() => Reason::DueTooEarly,
                _ if id >= self.page.before => Reason::TooNew(run_at),
                _ if id <= floor => Reason::TooOld(run_at),
                _ => {
                    self.page.offer(entry);
                    break;
                }
            };
            let is_same = self.passed.replace((rank, reason)) == Some((rank, reason));
            self.passed_count = if is_same { self.passed_count + 1 } else { 0 };
            if self.passed_count == PASSED_BEFORE_LEAP {
                return self.leap(rank, reason);
            }
        }
        Some(())
    }
}

/// Those whose `run_at` is in `due`.
pub(super) fn find<'a>(page: &'a Page, queue: i64, due: RangeInclusive<Time>) -> Way<'a> {
    let plain = Walk::<i32>::way((page, due.clone()), (READY.eq(queue), 1), Query::above);
    let grouped = Walk::<i64>::way((page, due.clone()), (GROUPED.eq(queue), 1), Query::below);
    let commands = ready::runners_in(&READY_COMMANDS, queue).map(move |runner| {
        Walk::<i32>::way((page, due.clone()), (READY_COMMANDS.eq(queue).eq(runner), 2), Query::above)
    });
    in_order([plain, grouped].into_iter().chain(commands))
}
