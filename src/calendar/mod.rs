//! From an expression to fire times. Pure, and generic over the zone.
//!
//! Times are microseconds since 1970 in UTC, up to the year 9999.

mod aws;
mod cron;
mod describe;
pub mod due;
mod english;
mod exclusion;
mod expression;
mod field;
mod interval;
mod moment;
mod rrule;
mod search;
mod special;
mod spread;
mod systemd;
#[cfg(test)]
mod tests;
mod zone;
mod zone_name;

pub use describe::describe;
pub use exclusion::Exclusion;
pub use expression::{Expression, Parsed};
pub use zone::Zone;
pub use zone_name::is_utc;

use interval::Span;
use search::Search;
use std::rc::Rc;

const MICROS: i64 = 1_000_000;
const END_OF_TIME: i64 = 253_402_300_800 * MICROS;

/// Why an expression cannot be used.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub cause: String,
    pub hint: &'static str,
}

fn refuse<T>(cause: impl Into<String>, hint: &'static str) -> Result<T, Refusal> {
    Err(Refusal { cause: cause.into(), hint })
}

#[derive(Clone)]
pub struct Calendar<Z> {
    pub expression: Rc<Expression>,
    pub exclusion: Rc<Exclusion>,
    pub zone: Z,
    /// Where an interval counts from.
    pub anchor: i64,
}

impl<Z: Zone> Calendar<Z> {
    fn search<'a>(&'a self, patterns: &'a [cron::Pattern]) -> Search<'a, Z> {
        Search { patterns, recurrence: None, exclusion: &self.exclusion, zone: &self.zone }
    }

    /// Whether the zone's date at `time` is one of the holidays.
    pub fn is_holiday(&self, time: i64) -> bool {
        self.exclusion.is_holiday(zone::day_at(&self.zone, time.div_euclid(MICROS)))
    }

    /// The first moment from `time` on that the exclusion leaves in.
    pub fn first_allowed(&self, time: i64) -> Option<i64> {
        if self.exclusion.is_empty() {
            return Some(time);
        }
        let second = self.search(&[cron::Pattern::every_second()]).first(time.div_euclid(MICROS))?;
        Some(time.max(second * MICROS))
    }

    fn next_of_interval(&self, span: &Span, after: i64, first_index: i64) -> Option<i64> {
        // An interval can keep landing in excluded minutes: `every 7 days`, but never on that weekday.
        const MOST_MISSES: usize = 2_000;
        let mut after = after;
        for _ in 0..MOST_MISSES + self.exclusion.holidays.len() {
            let fire = span.nth(
                &self.zone,
                self.anchor,
                span.index_after(&self.zone, self.anchor, after).max(first_index),
            )?;
            match self.first_allowed(fire)? {
                allowed if allowed == fire => return Some(fire),
                allowed => after = allowed - 1,
            }
        }
        None
    }

    /// The first fire later than `after`. `@after` and `@reboot` have none that the calendar knows.
    pub fn next(&self, after: i64) -> Option<i64> {
        let fire = match &*self.expression {
            Expression::Cron(patterns) => {
                self.search(patterns).first(after.div_euclid(MICROS) + 1).map(|second| second * MICROS)
            }
            Expression::Rules(recurrence) => self.next_of_rules(recurrence, after),
            Expression::Every(span) => self.next_of_interval(span, after, 0),
            Expression::At(moment) => Some(moment.in_zone(&self.zone))
                .filter(|at| *at > after && self.first_allowed(*at) == Some(*at)),
            Expression::After(_) | Expression::Reboot => None,
        };
        fire.filter(|fire| *fire < END_OF_TIME)
    }

    pub fn fires(&self, after: i64) -> impl Iterator<Item = i64> {
        let mut last = Some(after);
        std::iter::from_fn(move || {
            last = self.next(last?);
            last
        })
    }

    /// The fires from `first` to `last`. Unlike in `fires`, an interval also reaches back before its anchor.
    pub fn fires_between(&self, first: i64, last: i64) -> impl Iterator<Item = i64> {
        let next = |after: i64| match &*self.expression {
            Expression::Every(span) => self.next_of_interval(span, after, i64::MIN),
            _ => self.next(after),
        };
        std::iter::successors(next(first - 1), move |fire| next(*fire)).take_while(move |fire| *fire <= last)
    }

    /// When an `@after` schedule fires, if its job finished at `time`.
    pub fn following(&self, time: i64) -> Option<i64> {
        let Expression::After(span) = &*self.expression else { return None };
        self.first_allowed(span.nth(&self.zone, time, 1)?)
    }

    /// How many fires are later than `after` and no later than `until`, without listing them.
    pub fn count(&self, after: i64, until: i64) -> i64 {
        let seconds = after.div_euclid(MICROS) + 1..until.div_euclid(MICROS) + 1;
        match &*self.expression {
            _ if until <= after => 0,
            Expression::Cron(patterns) => self.search(patterns).count(seconds),
            Expression::Rules(recurrence) => self.count_of_rules(recurrence, seconds),
            // With exclusions this goes by the minute, so it is quicker to list the fires of a long interval.
            Expression::Every(span)
                if span.is_fixed() && (self.exclusion.is_empty() || span.micros < 3_600 * MICROS) =>
            {
                let between = |after: i64, until: i64| {
                    (span.fires_until(&self.zone, self.anchor, until)
                        - span.fires_until(&self.zone, self.anchor, after))
                    .max(0)
                };
                if self.exclusion.is_empty() {
                    return between(after, until);
                }
                let mut count = 0;
                self.search(&[cron::Pattern::every_second()]).allowed_ranges(
                    seconds.start - 1..seconds.end,
                    |range| {
                        count +=
                            between(after.max(range.start * MICROS - 1), until.min(range.end * MICROS - 1));
                    },
                );
                count
            }
            _ => self.fires(after).take_while(|fire| *fire <= until).count() as i64,
        }
    }
}
