//! One cron field, checked and spelt out as a plain list. croner then never meets a form that it
//! would refuse or read differently.

use super::special::Special;
use super::spread::Spread;
use super::{Refusal, refuse};

pub(super) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(super) const WEEKDAYS: [&str; 7] =
    ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
pub(super) const FIELD_ORDER: &str = "Five fields are minute, hour, day of month, month and day of week. Six start with seconds; a seventh is the year.";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unit {
    Second,
    Minute,
    Hour,
    Day,
    Month,
    Weekday,
    Year,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct Field {
    pub values: Vec<u16>,
    pub specials: Vec<Special>,
}

impl Unit {
    pub fn name(self) -> &'static str {
        ["second", "minute", "hour", "day of month", "month", "day of week", "year"][self as usize]
    }

    /// The first value, and how many there are.
    pub fn cycle(self) -> (u16, u16) {
        [(0, 60), (0, 60), (0, 24), (1, 31), (1, 12), (0, 7), (1970, 230)][self as usize]
    }

    /// Sunday may also be written 7.
    fn highest(self) -> u16 {
        let (first, size) = self.cycle();
        first + size - u16::from(self != Self::Weekday)
    }

    pub fn refuse<T>(self, cause: String, hint: &'static str) -> Result<T, Refusal> {
        refuse(format!("in the {} field, {cause}", self.name()), hint)
    }

    pub fn value(self, text: &str) -> Result<u16, Refusal> {
        let (first, _) = self.cycle();
        if let Some(number) = number(text) {
            return match (first..=self.highest()).contains(&number) {
                true => Ok(number),
                false => {
                    self.refuse(format!("{text} is not between {first} and {}", self.highest()), FIELD_ORDER)
                }
            };
        }
        self.named(text).map_or_else(|| self.refuse(format!("\"{text}\" is not understood"), FIELD_ORDER), Ok)
    }

    /// The month or weekday whose name starts with these three or more letters.
    pub fn named(self, text: &str) -> Option<u16> {
        let names: &[&str] = match self {
            Self::Month => &MONTHS,
            Self::Weekday => &WEEKDAYS,
            _ => &[],
        };
        let is_it =
            |name: &&str| name.get(..text.len()).is_some_and(|start| start.eq_ignore_ascii_case(text));
        names.iter().position(is_it).filter(|_| text.len() >= 3).map(|place| self.cycle().0 + place as u16)
    }

    /// From `low` to `high`, around the end of the cycle if need be.
    pub fn through(self, low: u16, high: u16) -> impl Iterator<Item = u16> {
        let (first, size) = self.cycle();
        (low..=if high < low { high + size } else { high }).map(move |value| first + (value - first) % size)
    }

    pub fn step(self, text: &str) -> Result<u16, Refusal> {
        match number(text) {
            None | Some(0) => self
                .refuse(format!("the step \"{text}\" is not a positive number"), "Write a step as in */5."),
            Some(step) if step > self.cycle().1 => self.refuse(
                format!("the step {text} is wider than the field"),
                "Use an interval, such as 'every 90 minutes'.",
            ),
            Some(step) => Ok(step),
        }
    }

    pub fn range(self, item: &str) -> Result<Vec<u16>, Refusal> {
        let (first, size) = self.cycle();
        let (range, step) = match item.split_once('/') {
            Some((range, step)) => (range, Some(self.step(step)?)),
            None => (item, None),
        };
        let (low, high) = match range.split_once('-') {
            _ if range == "*" => (first, first + size - 1),
            Some((low, high)) => (self.value(low)?, self.value(high)?),
            None if step.is_none() => (self.value(range)?, self.value(range)?),
            None if number(range).is_none() => (self.value(range)?, first + size - 1),
            None => (self.value(range)?, self.highest()),
        };
        if high < low && self == Self::Year {
            return self.refuse(format!("{range} runs backwards"), "Put the earlier year first.");
        }
        Ok(self.through(low, high).step_by(step.unwrap_or(1).into()).collect())
    }

    fn special(self, item: &str) -> Result<Option<Special>, Refusal> {
        let weekday = |text| self.value(text).map(|weekday| weekday % 7);
        Ok(Some(match (self, item) {
            (Self::Day, "L" | "$") => Special::LastDay,
            (Self::Day, "LW") => Special::LastWeekday,
            (Self::Day, _) if item.starts_with("L-") => {
                match (number(item[2..].strip_suffix('W').unwrap_or(&item[2..])), item.ends_with('W')) {
                    (Some(0), false) => Special::LastDay,
                    (Some(0), true) => Special::LastWeekday,
                    (Some(days @ 1..=30), false) => Special::BeforeLastDay(days),
                    (Some(days @ 1..=30), true) => Special::NearestWeekdayBeforeLastDay(days),
                    _ => {
                        return self.refuse(
                            format!("{item} needs 0 to 30 after the L-"),
                            "L-3 is three days before the month's last day.",
                        );
                    }
                }
            }
            (Self::Day, _) if item.ends_with('W') => {
                Special::NearestWeekday(self.value(&item[..item.len() - 1])?)
            }
            (Self::Weekday, "L") => {
                return self.refuse(
                    "a bare L is ambiguous".into(),
                    "Write SAT for every Saturday, or FRIL for the month's last Friday.",
                );
            }
            (Self::Weekday, _) if item.ends_with('L') => {
                let day = &item[..item.len() - 1];
                Special::Last { weekday: weekday(day.strip_suffix('#').unwrap_or(day))? }
            }
            (Self::Weekday, _) => match item.split_once('#').map(|(day, nth)| (day, number(nth))) {
                None => return Ok(None),
                Some((day, Some(nth @ 1..=5))) => Special::Nth { weekday: weekday(day)?, nth },
                Some(_) => {
                    return self.refuse(
                        format!("{item} needs 1 to 5 after the #"),
                        "FRI#2 is the month's second Friday.",
                    );
                }
            },
            _ => return Ok(None),
        }))
    }
}

/// Leading zeros are fine. A number too large for any field comes back as the largest.
pub(super) fn number(text: &str) -> Option<u16> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().unwrap_or(u16::MAX))
}

impl Field {
    pub fn of(values: impl IntoIterator<Item = u16>) -> Self {
        Self { values: values.into_iter().collect(), specials: Vec::new() }.tidy()
    }

    pub fn all(unit: Unit) -> Self {
        let (first, size) = unit.cycle();
        Self::of(first..first + size)
    }

    pub fn tidy(mut self) -> Self {
        self.values.sort_unstable();
        self.values.dedup();
        self.specials.sort_unstable();
        self.specials.dedup();
        self
    }

    /// `text` is in upper case.
    pub fn parse(unit: Unit, text: &str, spread: &Spread) -> Result<Self, Refusal> {
        let mut field = Self::default();
        let text = if text == "?" && matches!(unit, Unit::Day | Unit::Weekday) { "*" } else { text };
        for item in text.split(',') {
            if Spread::is_in(item) {
                field.values.extend(spread.values(unit, item)?);
                continue;
            }
            match unit.special(item)? {
                Some(special) => field.specials.push(special),
                None => field.values.extend(unit.range(item)?),
            }
        }
        Ok(field.tidy())
    }

    pub fn is_all(&self, unit: Unit) -> bool {
        self.values.len() == usize::from(unit.cycle().1)
    }

    pub fn for_croner(&self) -> String {
        let specials = self.specials.iter().filter_map(|special| special.for_croner());
        self.values.iter().map(u16::to_string).chain(specials).collect::<Vec<_>>().join(",")
    }
}
