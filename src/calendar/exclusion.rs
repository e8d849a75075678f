//! The minutes and dates in which a schedule does not fire.

use super::cron::Pattern;
use super::expression::{clean, parts};
use super::spread::Spread;
use super::{Refusal, refuse};

#[derive(Default)]
pub struct Exclusion {
    pub(super) patterns: Vec<Pattern>,
    /// Dates on the wall clock, in days since 1970, in order.
    pub(super) holidays: Vec<i64>,
}

impl Exclusion {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let (text, spread) = (clean(text), Spread::default());
        let patterns = parts(&text)?.into_iter().map(|part| Pattern::parse(part, &spread));
        let patterns = patterns.collect::<Result<Vec<_>, _>>()?;
        if spread.was_used() {
            return refuse("H has no place in it", "Name the minutes to leave out.");
        }
        if patterns.iter().any(|pattern| pattern.seconds != 1 && pattern.seconds.count_ones() != 60) {
            return refuse(
                "its second field picks seconds, but whole minutes are excluded",
                "Write it with five fields.",
            );
        }
        Ok(Self { patterns, holidays: Vec::new() })
    }

    /// Also leaves out these dates, which are days since 1970.
    pub fn with_holidays(self, mut holidays: Vec<i64>) -> Self {
        holidays.sort_unstable();
        Self { holidays, ..self }
    }

    pub fn is_empty(&self) -> bool {
        self.patterns.is_empty() && self.holidays.is_empty()
    }

    pub(super) fn is_holiday(&self, day: i64) -> bool {
        self.holidays.binary_search(&day).is_ok()
    }

    /// Holidays do not count: they change without making a schedule's timing new.
    pub fn is_like(&self, other: &Self) -> bool {
        self.patterns == other.patterns
    }
}
