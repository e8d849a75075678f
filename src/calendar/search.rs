//! Finds and counts the fires of a union of patterns, less its exclusions, an hour at a time.
//! Everything here is in seconds.

use super::cron::Pattern;
use super::rrule::Recurrence;
use super::zone::{DAY, stretches};
use super::{Exclusion, Zone};
use chrono::{Datelike, NaiveDate};
use std::collections::HashSet;
use std::ops::{ControlFlow, Range};

const HOUR: i64 = 3_600;
/// Every arrangement of weekdays and leap days comes back within 40 years.
pub(super) const CYCLE_YEARS: i64 = 41;
/// A rule whose next instances are excluded this many times in a row has no more fires.
const MOST_MISSES: u64 = 1_000_000;

/// Bit `n` stands for the pattern at index `n`.
pub(super) type Subset = u128;

pub(super) struct Search<'a, Z> {
    pub patterns: &'a [Pattern],
    /// Takes the place of the patterns.
    pub recurrence: Option<&'a Recurrence>,
    pub exclusion: &'a Exclusion,
    pub zone: &'a Z,
}

/// What one walk remembers from one stretch of the clock to the next.
pub(super) struct Notes {
    /// The patterns and exclusions that leave a whole day without a fire.
    barren: HashSet<(Subset, Subset)>,
    /// How many more excluded instances of a rule it may pass over.
    pub misses_left: u64,
}

/// The seconds of the minute from `start` that are within `bounds`.
pub(super) fn within(start: i64, bounds: &Range<i64>) -> u64 {
    let before = |bound: i64| (1_u64 << bound.saturating_sub(start).clamp(0, 60)) - 1;
    before(bounds.end) & !before(bounds.start)
}

pub(super) fn bits(mut mask: u128) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let bit = mask.trailing_zeros() as usize;
        mask &= mask.checked_sub(1)?;
        Some(bit)
    })
}

pub(super) fn subset<T>(patterns: &[T], belongs: impl Fn(usize, &T) -> bool) -> Subset {
    patterns
        .iter()
        .enumerate()
        .filter(|(index, pattern)| belongs(*index, pattern))
        .fold(0, |subset, (index, _)| subset | 1 << index)
}

/// One hour on the wall clock that may hold fires.
pub(super) struct Hour<'a> {
    start: i64,
    /// The part of time that is being searched.
    bounds: Range<i64>,
    patterns: &'a [Pattern],
    active: Subset,
    minutes: u64,
}

impl Hour<'_> {
    /// The start of each minute, with the mask of its seconds that fire.
    fn minutes(&self) -> impl Iterator<Item = (i64, u64)> {
        let passed = ((self.bounds.start - self.start) / 60).clamp(0, 60);
        bits((self.minutes >> passed << passed).into()).map(|minute| {
            let start = self.start + minute as i64 * 60;
            let patterns = bits(self.active).map(|index| &self.patterns[index]);
            let seconds = patterns
                .filter(|pattern| pattern.minutes >> minute & 1 == 1)
                .fold(0, |mask, pattern| mask | pattern.seconds);
            (start, seconds & within(start, &self.bounds))
        })
    }

    fn first(&self) -> Option<i64> {
        self.minutes()
            .find(|(_, seconds)| *seconds != 0)
            .map(|(start, seconds)| start + i64::from(seconds.trailing_zeros()))
    }

    fn count(&self) -> i64 {
        if self.active.is_power_of_two()
            && self.bounds.start <= self.start
            && self.start + HOUR <= self.bounds.end
        {
            let seconds = self.patterns[self.active.trailing_zeros() as usize].seconds;
            return (self.minutes.count_ones() * seconds.count_ones()).into();
        }
        self.minutes().map(|(_, seconds)| i64::from(seconds.count_ones())).sum()
    }
}

/// A part of real time, as `Search::walk` hands it out.
pub(super) enum Piece<'a> {
    Hour(Hour<'a>),
    /// Bit `n` of the mask is the second `n` after the start.
    Seconds(i64, u64),
    Day {
        first: i64,
        count: i64,
    },
}

impl Piece<'_> {
    fn break_at_first(self) -> ControlFlow<i64> {
        let first = match self {
            Self::Hour(hour) => hour.first(),
            Self::Day { first, .. } => Some(first),
            Self::Seconds(start, mask) => bits(mask.into()).next().map(|second| start + second as i64),
        };
        first.map_or(ControlFlow::Continue(()), ControlFlow::Break)
    }
}

impl<'a, Z: Zone> Search<'a, Z> {
    fn hours_of_day(
        &self,
        today: (Subset, Subset),
        hours: Range<i64>,
    ) -> impl Iterator<Item = (i64, Subset, u64)> {
        let in_hour = |patterns: &[Pattern], today: Subset, hour: i64| {
            let matching = bits(today).filter(|index| patterns[*index].hours >> hour & 1 == 1);
            matching.fold((0, 0), |(subset, minutes), index| {
                (subset | 1 << index, minutes | patterns[index].minutes)
            })
        };
        hours.filter_map(move |hour| {
            let (active, minutes) = in_hour(self.patterns, today.0, hour);
            let minutes = minutes & !in_hour(&self.exclusion.patterns, today.1, hour).1;
            (minutes != 0).then_some((hour, active, minutes))
        })
    }

    /// Visits the hours within `bounds` for a clock that is `offset` ahead of UTC.
    fn walk_clock<B>(
        &self,
        bounds: Range<i64>,
        offset: i64,
        among: Subset,
        notes: &mut Notes,
        visit: &mut impl FnMut(Piece<'a>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if let Some(recurrence) = self.recurrence {
            return self.walk_rules(recurrence, bounds, offset, among, notes, visit);
        }
        let (excluded, barren) = (&self.exclusion.patterns[..], &mut notes.barren);
        let local = bounds.start + offset..bounds.end + offset;
        let mut day = local.start.div_euclid(DAY);
        while !local.is_empty() && among != 0 && day * DAY < local.end {
            self.zone.check_interrupts();
            let Some(date) = i32::try_from(day).ok().and_then(NaiveDate::from_epoch_days) else { break };
            let (first, month_start) = (date.with_day(1).unwrap_or(date), day - i64::from(date.day0()));
            let [days, excluded_days] = [self.patterns, excluded]
                .map(|all| all.iter().map(|pattern| pattern.days_of(first)).collect::<Vec<_>>());
            let candidates =
                bits(among).fold(0, |mask, index| mask | days[index]) >> date.day0() << date.day0();
            for index in bits(candidates.into()) {
                let midnight = (month_start + index as i64) * DAY;
                if midnight >= local.end {
                    break;
                }
                if self.exclusion.is_holiday(month_start + index as i64) {
                    continue;
                }
                let today = (
                    among & subset(self.patterns, |place, _| days[place] >> index & 1 == 1),
                    subset(excluded, |place, _| excluded_days[place] >> index & 1 == 1),
                );
                let hours = ((local.start - midnight) / HOUR).max(0)
                    ..((local.end - midnight + HOUR - 1) / HOUR).min(24);
                let mut is_barren = hours == (0..24);
                if today.1 != 0 && barren.contains(&today) {
                    continue;
                }
                for (hour, active, minutes) in self.hours_of_day(today, hours) {
                    is_barren = false;
                    visit(Piece::Hour(Hour {
                        start: midnight + hour * HOUR - offset,
                        bounds: bounds.clone(),
                        patterns: self.patterns,
                        active,
                        minutes,
                    }))?;
                }
                if is_barren {
                    barren.insert(today);
                }
            }
            day = month_start + i64::from(first.num_days_in_month());
        }
        ControlFlow::Continue(())
    }

    fn walk<B>(
        &self,
        bounds: Range<i64>,
        most_misses: u64,
        mut visit: impl FnMut(Piece<'a>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let rules = self.recurrence.map_or(&[][..], |recurrence| &recurrence.rules);
        let all = subset(self.patterns, |_, _| true) | subset(rules, |_, _| true);
        let fixed = subset(self.patterns, |_, pattern| pattern.is_fixed_time)
            | subset(rules, |_, rule| rule.is_fixed_time());
        let notes = &mut Notes { barren: HashSet::new(), misses_left: most_misses };
        for stretch in stretches(self.zone, bounds.start).take_while(|stretch| stretch.start < bounds.end) {
            let (mut start, end) = (stretch.start.max(bounds.start), stretch.end.min(bounds.end));
            let shift = stretch.offset - stretch.previous_offset;
            if shift > 0 && start == stretch.start {
                let any = &mut Piece::break_at_first;
                if self
                    .walk_clock(start..start + shift, stretch.previous_offset, fixed, notes, any)
                    .is_break()
                {
                    // The gap swallowed a fire.
                    visit(Piece::Seconds(start, 1))?;
                    start += 1;
                }
            }
            let repeats_until = (stretch.start - shift).clamp(start, end.max(start));
            self.walk_clock(start..repeats_until, stretch.offset, all & !fixed, notes, &mut visit)?;
            self.walk_clock(repeats_until..end, stretch.offset, all, notes, &mut visit)?;
        }
        ControlFlow::Continue(())
    }

    /// The first fire at or after `from`.
    pub fn first(&self, from: i64) -> Option<i64> {
        let year_end = |year: i32| (i64::from(year) - 1969) * 366 * DAY;
        let last_named =
            self.patterns.iter().chain(&self.exclusion.patterns).filter_map(Pattern::last_year).max();
        let last_holiday = self.exclusion.holidays.last().map_or(from, |day| day * DAY);
        let regular = from.max(last_named.map_or(from, year_end)).max(last_holiday);
        let bounds = match self.recurrence {
            Some(recurrence) => recurrence.worth_searching(from, regular, self.zone),
            None => from..regular + CYCLE_YEARS * 366 * DAY,
        };
        self.walk(bounds, MOST_MISSES, Piece::break_at_first).break_value()
    }

    pub fn count(&self, bounds: Range<i64>) -> i64 {
        let mut count = 0;
        let _ = self.walk::<()>(bounds, u64::MAX, |piece| {
            count += match piece {
                Piece::Hour(hour) => hour.count(),
                Piece::Day { count, .. } => count,
                Piece::Seconds(_, mask) => mask.count_ones().into(),
            };
            ControlFlow::Continue(())
        });
        count
    }

    /// For the pattern that matches every second: the ranges that the exclusions leave in.
    pub fn allowed_ranges(&self, bounds: Range<i64>, mut visit: impl FnMut(Range<i64>)) {
        let _ = self.walk::<()>(bounds, u64::MAX, |piece| {
            if let Piece::Hour(hour) = piece {
                let mut visit = |start: i64, length: i64| {
                    visit(start.max(hour.bounds.start)..(start + length).min(hour.bounds.end))
                };
                match hour.minutes.count_ones() {
                    60 => visit(hour.start, HOUR),
                    _ => bits(hour.minutes.into())
                        .for_each(|minute| visit(hour.start + minute as i64 * 60, 60)),
                }
            }
            ControlFlow::Continue(())
        });
    }
}
