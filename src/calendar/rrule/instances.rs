//! A rule's instances on the wall clock, for any one day. Nothing but `COUNT` looks at the days before it.

use super::super::zone::DAY;
use super::super::{Refusal, Zone};
use super::lines::Stamp;
use super::parts::{Frequency::*, Parts};
use super::{GREGORIAN_YEARS, YEAR};
use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime};
use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

/// The instances of one day.
pub(super) struct Times {
    /// Each minute of the day that has any, with the mask of its seconds.
    pub minutes: Vec<(i64, u64)>,
    pub count: i64,
}

impl Times {
    /// The seconds of the day are in order.
    fn of(seconds: impl IntoIterator<Item = i64>) -> Option<Rc<Self>> {
        let mut times = Self { minutes: Vec::new(), count: 0 };
        for second in seconds {
            match times.minutes.last_mut() {
                Some((minute, mask)) if *minute == second / 60 => *mask |= 1 << (second % 60),
                _ => times.minutes.push((second / 60, 1 << (second % 60))),
            }
            times.count += 1;
        }
        (times.count > 0).then(|| times.into())
    }

    pub fn seconds(&self) -> impl Iterator<Item = i64> {
        let of_minute = |(minute, mask): &(i64, u64)| {
            let start = minute * 60;
            super::super::search::bits((*mask).into()).map(move |second| start + second as i64)
        };
        self.minutes.iter().flat_map(of_minute)
    }
}

type TimesBy = HashMap<i64, Option<Rc<Times>>>;

pub(in crate::calendar) struct Rule {
    pub(super) parts: Parts,
    pub(super) start: NaiveDateTime,
    pub(super) has_start: bool,
    /// The seconds from the start of a period, or of a day if that is shorter, to each of its instances.
    offsets: Vec<i64>,
    /// By the second at which a day's first period starts. All of them together hold no more than one day.
    by_phase: RefCell<TimesBy>,
    /// The last period that `BYSETPOS` picked from, and its instances by day.
    picked: RefCell<Option<(i64, TimesBy)>>,
    /// The second after the last instance that `COUNT` allows.
    counted_end: OnceCell<i64>,
}

impl PartialEq for Rule {
    fn eq(&self, other: &Self) -> bool {
        (&self.parts, self.start) == (&other.parts, other.start)
    }
}

pub(super) fn date_of(day: i64) -> Option<NaiveDate> {
    NaiveDate::from_epoch_days(day.try_into().ok()?)
}

/// Whether the list has the `nth` of `count`, counted from either end, or is empty.
fn admits(list: &[i64], nth: i64, count: i64) -> bool {
    list.is_empty() || list.binary_search(&nth).is_ok() || list.binary_search(&(nth - count - 1)).is_ok()
}

/// The indexes, in order, that `BYSETPOS` picks among so many.
fn picks(positions: &[i64], count: usize) -> BTreeSet<usize> {
    let index = |position: &i64| if *position > 0 { position - 1 } else { count as i64 + position };
    positions
        .iter()
        .filter_map(|position| index(position).try_into().ok())
        .filter(|index| *index < count)
        .collect()
}

fn days_in_year(date: NaiveDate) -> i64 {
    365 + i64::from(date.leap_year())
}

impl Rule {
    pub(super) fn new(mut parts: Parts, start: Option<Stamp>) -> Result<Self, Refusal> {
        let has_start = start.is_some();
        if !has_start {
            parts.require_no_start()?;
        }
        let start = start.map_or_else(NaiveDateTime::default, |start| start.at(NaiveTime::MIN).local);
        parts.complete_from(start);
        let mut offsets = vec![0];
        for (values, size) in parts.clock.iter().zip([1, 60, 3_600]).take(parts.frequency as usize) {
            offsets =
                values.iter().flat_map(|value| offsets.iter().map(move |rest| value * size + rest)).collect();
        }
        if parts.frequency <= Daily && !parts.positions.is_empty() {
            offsets =
                picks(&parts.positions, offsets.len()).into_iter().map(|index| offsets[index]).collect();
        }
        let (by_phase, picked, counted_end) = Default::default();
        Ok(Self { parts, start, has_start, offsets, by_phase, picked, counted_end })
    }

    pub(super) fn repeats_within_a_day(&self) -> bool {
        self.parts.step() < DAY
    }

    /// As for a cron pattern. With `COUNT`, a repeated hour must not add instances.
    pub fn is_fixed_time(&self) -> bool {
        self.parts.count.is_some() || self.parts.clock.iter().all(|values| !values.is_empty())
    }

    fn start_second(&self) -> i64 {
        self.start.and_utc().timestamp()
    }

    /// From `DTSTART` to its end, on a clock that is `offset` ahead of UTC.
    pub(super) fn life(&self, offset: i64, zone: &impl Zone) -> Range<i64> {
        let end = match (self.parts.count, self.parts.until) {
            (Some(count), _) => *self.counted_end.get_or_init(|| self.end_after(count, zone)),
            (_, Some(until)) => {
                let last = until.at(NaiveTime::MIN);
                let length = if until.time.is_some() { 1 } else { DAY };
                last.local.and_utc().timestamp() + length + last.offset.map_or(0, |_| offset)
            }
            _ => i64::MAX,
        };
        self.start_second()..end
    }

    /// A rule that takes more than 400 years for its `COUNT` ends then.
    fn end_after(&self, count: i64, zone: &impl Zone) -> i64 {
        let (start, mut left) = (self.start_second(), count);
        let horizon = start + GREGORIAN_YEARS * YEAR;
        for day in start.div_euclid(DAY)..horizon.div_euclid(DAY) {
            if day % 32 == 0 {
                zone.check_interrupts();
            }
            let Some(times) = self.on(day) else { continue };
            if day * DAY >= start && times.count < left {
                left -= times.count;
                continue;
            }
            for second in times.seconds().map(|second| day * DAY + second).filter(|second| *second >= start) {
                left -= 1;
                if left == 0 {
                    return second + 1;
                }
            }
        }
        horizon
    }

    /// Weeks that start on `WKST`, counted from the one of January 1, 1970, a Thursday.
    fn week_of(&self, day: i64) -> i64 {
        (day + 4 - self.parts.week_start).div_euclid(7)
    }

    fn first_day_of_week(&self, week: i64) -> i64 {
        week * 7 - 4 + self.parts.week_start
    }

    /// The number of the date's period, and its days.
    fn period_of(&self, date: NaiveDate) -> (i64, Range<i64>) {
        let (day, year) = (i64::from(date.to_epoch_days()), i64::from(date.year()));
        let (number, first, length) = match self.parts.frequency {
            Yearly => (year, day - i64::from(date.ordinal0()), days_in_year(date)),
            Monthly => (
                year * 12 + i64::from(date.month()),
                day - i64::from(date.day0()),
                date.num_days_in_month().into(),
            ),
            _ => (self.week_of(day), self.first_day_of_week(self.week_of(day)), 7),
        };
        (number, first..first + length)
    }

    /// A week belongs to the year that has its fourth day.
    fn is_in_named_week(&self, day: i64) -> bool {
        date_of(self.first_day_of_week(self.week_of(day)) + 3).is_some_and(|middle| {
            let nth = i64::from(middle.ordinal0()) / 7 + 1;
            admits(&self.parts.weeks, nth, nth + (days_in_year(middle) - i64::from(middle.ordinal())) / 7)
        })
    }

    fn passes_filters(&self, day: i64, date: NaiveDate) -> bool {
        let parts = &self.parts;
        if !admits(&parts.months, date.month().into(), 12) {
            return false;
        }
        let in_month = (i64::from(date.day()), i64::from(date.num_days_in_month()));
        let in_year = (i64::from(date.ordinal()), days_in_year(date));
        let is_named_weekday = || {
            let (nth, count) =
                if parts.frequency == Yearly && parts.months.is_empty() { in_year } else { in_month };
            let has = |place: i64| parts.weekdays.binary_search(&(place, (day + 4).rem_euclid(7))).is_ok();
            has(0) || has((nth - 1) / 7 + 1) || has(-((count - nth) / 7 + 1))
        };
        admits(&parts.month_days, in_month.0, in_month.1)
            && admits(&parts.year_days, in_year.0, in_year.1)
            && (parts.weekdays.is_empty() || is_named_weekday())
            && (parts.weeks.is_empty() || self.is_in_named_week(day))
    }

    /// For periods that start `phase` seconds into the day, and every `step` after that.
    fn times_from(&self, phase: i64, step: i64) -> Option<Rc<Times>> {
        let is_admitted = |second: &i64| {
            let units = self.parts.clock.iter().zip([second % 60, second / 60 % 60, second / 3_600]);
            units.skip(self.parts.frequency as usize).all(|(values, value)| admits(values, value, 60))
        };
        let instances = |start: i64| self.offsets.iter().map(move |offset| start + offset);
        let times = || Times::of((phase..DAY).step_by(step as usize).filter(is_admitted).flat_map(instances));
        self.by_phase.borrow_mut().entry(phase).or_insert_with(times).clone()
    }

    fn pick_from(&self, days: Range<i64>) -> TimesBy {
        let passes = |day: &i64| date_of(*day).is_some_and(|date| self.passes_filters(*day, date));
        let (days, each_day) = (days.filter(passes).collect::<Vec<_>>(), self.offsets.len());
        let mut by_day = BTreeMap::<i64, Vec<i64>>::new();
        for index in picks(&self.parts.positions, days.len() * each_day) {
            by_day.entry(days[index / each_day]).or_default().push(self.offsets[index % each_day]);
        }
        by_day.into_iter().map(|(day, seconds)| (day, Times::of(seconds))).collect()
    }

    /// The day's instances, were there no start and no end.
    pub(super) fn on(&self, day: i64) -> Option<Rc<Times>> {
        let date = date_of(day).filter(|date| self.passes_filters(day, *date))?;
        if self.parts.frequency <= Daily {
            let (start, step) = (self.start_second(), self.parts.step());
            let phase =
                (start - start.rem_euclid(self.parts.frequency.seconds()) - day * DAY).rem_euclid(step);
            return (phase < DAY).then(|| self.times_from(phase, step))?;
        }
        let (period, days) = self.period_of(date);
        if (period - self.period_of(self.start.date()).0) % self.parts.interval != 0 {
            return None;
        } else if self.parts.positions.is_empty() {
            return self.times_from(0, DAY);
        }
        let mut picked = self.picked.borrow_mut();
        picked.take_if(|(known, _)| *known != period);
        picked.get_or_insert_with(|| (period, self.pick_from(days))).1.get(&day)?.clone()
    }
}
