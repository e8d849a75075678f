//! The parts of one `RRULE`, checked against what RFC 5545 allows.

use super::super::field::WEEKDAYS;
use super::super::zone::DAY;
use super::super::{Refusal, refuse};
use super::lines::{EXAMPLE, Stamp};
use chrono::{Datelike, NaiveDateTime, Timelike};

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(super) enum Frequency {
    Secondly,
    Minutely,
    Hourly,
    #[default]
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

use Frequency::*;
/// With its word, its unit, and the unit's average length.
const FREQUENCIES: [(Frequency, &str, &str, i64); 7] = [
    (Secondly, "SECONDLY", "second", 1),
    (Minutely, "MINUTELY", "minute", 60),
    (Hourly, "HOURLY", "hour", 3_600),
    (Daily, "DAILY", "day", DAY),
    (Weekly, "WEEKLY", "week", 7 * DAY),
    (Monthly, "MONTHLY", "month", 2_629_746),
    (Yearly, "YEARLY", "year", 12 * 2_629_746),
];

impl Frequency {
    pub fn unit(self) -> &'static str {
        FREQUENCIES[self as usize].2
    }

    pub fn seconds(self) -> i64 {
        FREQUENCIES[self as usize].3
    }
}

/// Each list is in order, and empty if it was not given. A negative number counts from the end.
#[derive(Default, PartialEq)]
pub(super) struct Parts {
    pub frequency: Frequency,
    pub interval: i64,
    pub count: Option<i64>,
    pub until: Option<Stamp>,
    /// Sunday is 0.
    pub week_start: i64,
    pub months: Vec<i64>,
    pub weeks: Vec<i64>,
    pub year_days: Vec<i64>,
    pub month_days: Vec<i64>,
    /// Which one in the month or year, or 0 for all, and the weekday.
    pub weekdays: Vec<(i64, i64)>,
    /// Seconds, minutes and hours, indexed by the frequency of that unit.
    pub clock: [Vec<i64>; 3],
    pub positions: Vec<i64>,
}

fn integer(key: &str, text: &str, low: i64, high: i64) -> Result<i64, Refusal> {
    match text.parse() {
        Ok(0) if low < 0 => {
            refuse(format!("{key} cannot count from 0"), "The first is 1, and the last is -1.")
        }
        Ok(value) if (low..=high).contains(&value) => Ok(value),
        _ => refuse(format!("in {key}, \"{text}\" is not a whole number from {low} to {high}"), EXAMPLE),
    }
}

fn weekday(key: &str, text: &str) -> Result<i64, Refusal> {
    match WEEKDAYS.iter().position(|name| name[..2].eq_ignore_ascii_case(text)) {
        Some(day) => Ok(day as i64),
        None => {
            refuse(format!("in {key}, \"{text}\" is not a weekday"), "Write MO, TU, WE, TH, FR, SA or SU.")
        }
    }
}

fn numbered_weekday(text: &str) -> Result<(i64, i64), Refusal> {
    let (nth, day) = text.split_at(text.find(char::is_alphabetic).unwrap_or(0));
    Ok((if nth.is_empty() { 0 } else { integer("BYDAY", nth, -53, 53)? }, weekday("BYDAY", day)?))
}

fn list<T: Ord>(text: &str, item: impl Fn(&str) -> Result<T, Refusal>) -> Result<Vec<T>, Refusal> {
    let mut items = text.split(',').map(item).collect::<Result<Vec<_>, _>>()?;
    items.sort_unstable();
    items.dedup();
    Ok(items)
}

impl Parts {
    /// `text` is in upper case. Some libraries write `DTSTART` as a part, which goes to `starts`.
    pub fn parse(text: &str, starts: &mut Vec<Stamp>) -> Result<Self, Refusal> {
        let (mut parts, mut seen) = (Self { interval: 1, week_start: 1, ..Self::default() }, Vec::new());
        for part in text.split(';').filter(|part| !part.is_empty()) {
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
            if seen.contains(&key) {
                return refuse(format!("the rule has {key} twice"), "Separate its values with commas.");
            }
            seen.push(key);
            let numbers = |low, high| list(value, |item| integer(key, item, low, high));
            match key {
                "FREQ" => match FREQUENCIES.iter().find(|known| known.1 == value) {
                    Some(known) => parts.frequency = known.0,
                    None => {
                        return refuse(
                            format!("FREQ={value} is not a frequency"),
                            "It is SECONDLY, MINUTELY, HOURLY, DAILY, WEEKLY, MONTHLY or YEARLY.",
                        );
                    }
                },
                "INTERVAL" => parts.interval = integer(key, value, 1, i32::MAX.into())?,
                "COUNT" => parts.count = Some(integer(key, value, 1, i32::MAX.into())?),
                "UNTIL" => parts.until = Some(Stamp::parse(key, value)?),
                "DTSTART" => starts.push(Stamp::parse(key, value)?),
                "WKST" => parts.week_start = weekday(key, value)?,
                "BYMONTH" => parts.months = numbers(1, 12)?,
                "BYWEEKNO" => parts.weeks = numbers(-53, 53)?,
                "BYYEARDAY" => parts.year_days = numbers(-366, 366)?,
                "BYMONTHDAY" => parts.month_days = numbers(-31, 31)?,
                "BYDAY" => parts.weekdays = list(value, numbered_weekday)?,
                "BYHOUR" => parts.clock[Hourly as usize] = numbers(0, 23)?,
                "BYMINUTE" => parts.clock[Minutely as usize] = numbers(0, 59)?,
                "BYSECOND" => parts.clock[Secondly as usize] = numbers(0, 59)?,
                "BYSETPOS" => parts.positions = numbers(-366, 366)?,
                _ => return refuse(format!("\"{key}\" is not a part of an RFC 5545 rule"), EXAMPLE),
            }
        }
        if !seen.contains(&"FREQ") {
            return refuse("the rule has no FREQ", EXAMPLE);
        }
        parts.check(seen.iter().filter(|key| key.starts_with("BY")).count()).map(|()| parts)
    }

    fn check(&self, filters: usize) -> Result<(), Refusal> {
        let (frequency, is_numbered) = (self.frequency, self.weekdays.iter().any(|(nth, _)| *nth != 0));
        let faults = [
            (self.count.is_some() && self.until.is_some(), "a rule cannot have both COUNT and UNTIL"),
            (self.step() > 100 * Yearly.seconds(), "its INTERVAL is longer than 100 years"),
            (is_numbered && frequency < Monthly, "a number in BYDAY needs FREQ=MONTHLY or YEARLY"),
            (is_numbered && !self.weeks.is_empty(), "a number in BYDAY cannot go with BYWEEKNO"),
            (!self.weeks.is_empty() && frequency != Yearly, "BYWEEKNO needs FREQ=YEARLY"),
            (!self.month_days.is_empty() && frequency == Weekly, "BYMONTHDAY cannot go with FREQ=WEEKLY"),
            (
                !self.year_days.is_empty() && matches!(frequency, Daily | Weekly | Monthly),
                "BYYEARDAY cannot go with FREQ=DAILY, WEEKLY or MONTHLY",
            ),
            (!self.positions.is_empty() && filters == 1, "BYSETPOS needs another BY part to pick from"),
        ];
        faults.iter().find(|(is_so, _)| *is_so).map_or(Ok(()), |(_, cause)| refuse(*cause, EXAMPLE))
    }

    /// About how long it is from one period to the next.
    pub fn step(&self) -> i64 {
        self.interval * self.frequency.seconds()
    }

    fn names_days(&self) -> bool {
        self.weekdays.len() + self.weeks.len() + self.year_days.len() + self.month_days.len() > 0
    }

    /// Refuses a rule that means different things for different starts, but for its time of day.
    pub fn require_no_start(&self) -> Result<(), Refusal> {
        let need = match self.frequency {
            _ if self.count.is_some() => "COUNT needs a DTSTART to count from",
            _ if self.interval > 1 && DAY % self.step() != 0 => "INTERVAL needs a DTSTART to count from",
            Weekly | Monthly | Yearly if !self.names_days() => "the rule names no day, and has no DTSTART",
            _ => return Ok(()),
        };
        refuse(need, EXAMPLE)
    }

    /// What the rule does not say, its start does.
    pub fn complete_from(&mut self, start: NaiveDateTime) {
        if !self.names_days() {
            match self.frequency {
                Weekly => self.weekdays = vec![(0, start.weekday().num_days_from_sunday().into())],
                Monthly | Yearly => self.month_days = vec![start.day().into()],
                _ => {}
            }
            if self.frequency == Yearly && self.months.is_empty() {
                self.months = vec![start.month().into()];
            }
        }
        let smaller_units = self.clock.iter_mut().take(self.frequency as usize);
        for (values, value) in smaller_units.zip([start.second(), start.minute(), start.hour()]) {
            if values.is_empty() {
                values.push(value.into());
            }
        }
    }
}
