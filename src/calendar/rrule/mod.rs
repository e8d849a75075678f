//! Recurrence rules of RFC 5545. Everything here is in seconds, and a day counts from 1970.

mod describe;
mod instances;
mod lines;
mod parts;
#[cfg(test)]
mod tests;
mod walk;

use super::moment::Moment;
use super::search::{CYCLE_YEARS, Search};
use super::zone::{self, DAY};
use super::{Calendar, MICROS, Zone};
use instances::Rule;
pub(super) use lines::is_one;
use std::ops::Range;

const YEAR: i64 = 366 * DAY;
/// Dates and weekdays repeat after this many years.
const GREGORIAN_YEARS: i64 = 400;

#[derive(Default, PartialEq)]
pub struct Recurrence {
    pub(super) rules: Vec<Rule>,
    /// `RDATE`.
    added: Vec<Moment>,
    /// `EXDATE` with a time.
    removed: Vec<Moment>,
    /// `EXDATE` without one.
    removed_days: Vec<i64>,
}

impl Recurrence {
    /// Where the first fire from `from` on is, if there is one. After `regular`, no exclusion names a date.
    pub(super) fn worth_searching(&self, from: i64, regular: i64, zone: &impl Zone) -> Range<i64> {
        let of_rule = |rule: &Rule| {
            let life = rule.life(0, zone);
            let years = if rule.repeats_within_a_day() { CYCLE_YEARS } else { GREGORIAN_YEARS };
            // The two days allow for any zone's offset.
            let end = life.end.min(regular.max(life.start) + years * YEAR) + 2 * DAY;
            from.max(life.start - 2 * DAY)..end
        };
        let ranges = self.rules.iter().map(of_rule).filter(|range| !range.is_empty());
        ranges.reduce(|one, other| one.start.min(other.start)..one.end.max(other.end)).unwrap_or(from..from)
    }
}

impl<Z: Zone> Calendar<Z> {
    fn search_rules<'a>(&'a self, recurrence: &'a Recurrence) -> Search<'a, Z> {
        Search { recurrence: Some(recurrence), ..self.search(&[]) }
    }

    fn seconds_of(&self, moments: &[Moment]) -> Vec<i64> {
        let mut seconds: Vec<_> = moments.iter().map(|moment| moment.in_zone(&self.zone) / MICROS).collect();
        seconds.sort_unstable();
        seconds.dedup();
        seconds
    }

    /// The `RDATE`s within `bounds` that nothing takes away, in order.
    fn added(
        &self,
        recurrence: &Recurrence,
        removed: &[i64],
        bounds: Range<i64>,
    ) -> impl Iterator<Item = i64> {
        self.seconds_of(&recurrence.added).into_iter().filter(move |second| {
            bounds.contains(second)
                && !removed.contains(second)
                && !recurrence.removed_days.contains(&zone::day_at(&self.zone, *second))
                && self.allows(*second)
        })
    }

    fn allows(&self, second: i64) -> bool {
        self.search(&[super::cron::Pattern::every_second()]).count(second..second + 1) == 1
    }

    pub(super) fn next_of_rules(&self, recurrence: &Recurrence, after: i64) -> Option<i64> {
        let (search, removed) = (self.search_rules(recurrence), self.seconds_of(&recurrence.removed));
        let from = after.div_euclid(MICROS) + 1;
        let mut by_rule = search.first(from);
        while let Some(second) = by_rule.filter(|second| removed.contains(second)) {
            by_rule = search.first(second + 1);
        }
        let added = self.added(recurrence, &removed, from..by_rule.unwrap_or(i64::MAX)).next();
        added.or(by_rule).map(|second| second * MICROS)
    }

    pub(super) fn count_of_rules(&self, recurrence: &Recurrence, bounds: Range<i64>) -> i64 {
        let (search, removed) = (self.search_rules(recurrence), self.seconds_of(&recurrence.removed));
        let by_rule = |second: i64| search.count(second..second + 1);
        let added: i64 = self.added(recurrence, &removed, bounds.clone()).map(|at| 1 - by_rule(at)).sum();
        let removed: i64 = removed.iter().filter(|at| bounds.contains(at)).map(|at| by_rule(*at)).sum();
        search.count(bounds) + added - removed
    }
}
