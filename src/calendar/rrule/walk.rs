//! Hands a search the minutes in which any rule has an instance.

use super::super::Zone;
use super::super::search::{Notes, Piece, Search, Subset, bits, subset, within};
use super::super::zone::DAY;
use super::Recurrence;
use super::instances::date_of;
use chrono::Datelike;
use std::ops::{ControlFlow, Range};

/// The minutes that are left of one rule's day, and the wall-clock seconds in which it may fire.
type Rest<'a> = (&'a [(i64, u64)], &'a Range<i64>);

fn skip_to(rests: &mut [Rest], minute: i64) {
    for (rest, _) in rests {
        *rest = &rest[rest.partition_point(|(other, _)| *other < minute)..];
    }
}

/// Takes the minute's seconds from the rules that have it next.
fn take(rests: &mut [Rest], minute: i64, start: i64) -> u64 {
    let mut seconds = 0;
    for (rest, life) in rests.iter_mut().filter(|(rest, _)| rest.first().is_some_and(|next| next.0 == minute))
    {
        seconds |= rest[0].1 & within(start, life);
        *rest = &rest[1..];
    }
    seconds
}

impl<'a, Z: Zone> Search<'a, Z> {
    /// For each hour of the day, the mask of its minutes that are excluded.
    fn excluded_on(&self, day: i64) -> [u64; 24] {
        let (patterns, mut hours) = (&self.exclusion.patterns, [0; 24]);
        if let Some((date, first)) = date_of(day).and_then(|date| Some((date, date.with_day(1)?))) {
            for index in bits(subset(patterns, |_, pattern| pattern.days_of(first) >> date.day0() & 1 == 1)) {
                bits(patterns[index].hours.into()).for_each(|hour| hours[hour] |= patterns[index].minutes);
            }
        }
        hours
    }

    /// As `walk_clock`.
    pub(in crate::calendar) fn walk_rules<B>(
        &self,
        recurrence: &Recurrence,
        bounds: Range<i64>,
        offset: i64,
        among: Subset,
        notes: &mut Notes,
        visit: &mut impl FnMut(Piece<'a>) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let local = bounds.start + offset..bounds.end + offset;
        let alive = bits(among).map(|index| {
            let (rule, life) = (&recurrence.rules[index], recurrence.rules[index].life(offset, self.zone));
            (rule, life.start.max(local.start)..life.end.min(local.end))
        });
        let alive: Vec<_> = alive.filter(|(_, life)| !life.is_empty()).collect();
        let Some(end) = alive.iter().map(|(_, life)| life.end).max() else {
            return ControlFlow::Continue(());
        };
        for day in local.start.div_euclid(DAY)..=(end - 1).div_euclid(DAY) {
            if notes.misses_left == 0 {
                break;
            } else if day % 32 == 0 {
                self.zone.check_interrupts();
            }
            let midnight = day * DAY;
            let today = alive.iter().filter(|(_, life)| life.start < midnight + DAY && midnight < life.end);
            let times: Vec<_> = today.filter_map(|(rule, life)| Some((rule.on(day)?, life))).collect();
            if times.is_empty() || self.exclusion.is_holiday(day) || recurrence.removed_days.contains(&day) {
                continue;
            }
            let excluded = self.excluded_on(day);
            if let [(times, life)] = &times[..]
                && life.start <= midnight
                && midnight + DAY <= life.end
                && excluded == [0; 24]
                && let Some(first) = times.seconds().next()
            {
                visit(Piece::Day { first: midnight + first - offset, count: times.count })?;
                continue;
            }
            let mut rests: Vec<Rest> =
                times.iter().map(|(times, life)| (&times.minutes[..], *life)).collect();
            skip_to(&mut rests, (local.start - midnight) / 60);
            while let Some(minute) = rests.iter().filter_map(|(rest, _)| Some(rest.first()?.0)).min() {
                let start = midnight + minute * 60;
                if start >= end {
                    break;
                }
                // The excluded minutes in a row from this one on.
                match (excluded[minute as usize / 60] >> (minute % 60)).trailing_ones() {
                    0 => visit(Piece::Seconds(start - offset, take(&mut rests, minute, start)))?,
                    minutes => {
                        notes.misses_left = notes.misses_left.saturating_sub(1);
                        skip_to(&mut rests, minute + i64::from(minutes));
                    }
                }
            }
        }
        ControlFlow::Continue(())
    }
}
