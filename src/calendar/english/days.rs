//! The days and months in a phrase.

use super::super::field::{Field, Unit as FieldUnit};
use super::super::special::Special;
use super::super::{Refusal, refuse};
use super::reader::Reader;
use super::words::{Period, Token::*};
use super::{EXAMPLES, NEEDS_START, ONE_EACH, say_once};

const FILLERS: &[&str] = &["on", "every", "the"];

/// What a position counts.
enum Counted {
    Days,
    /// Monday to Friday.
    Weekdays,
    Each(Vec<u16>),
}

/// "the 1st and 15th", "the last Friday of March".
struct Dates {
    /// Negative from the end.
    positions: Vec<i64>,
    counted: Counted,
    months: Option<Vec<u16>>,
}

#[derive(Default)]
pub(super) struct Days {
    weekdays: Option<Vec<u16>>,
    dates: Vec<Dates>,
    months: Option<Vec<u16>>,
    except_weekdays: Vec<u16>,
    except_months: Vec<u16>,
    /// "Friday the 13th".
    needs_weekday_and_date: bool,
    /// "every second Tuesday", which could skip every other one.
    may_alternate: bool,
}

/// One name or a range of them.
fn named(reader: &mut Reader, unit: FieldUnit) -> Option<Vec<u16>> {
    let (length, first, last) = match (unit, reader.rest()) {
        (FieldUnit::Weekday, [Word("weekday"), ..]) => (1, 1, 5),
        (FieldUnit::Weekday, [Word("weekend"), ..]) => (1, 6, 0),
        (FieldUnit::Weekday, &[Weekday(first), Word("to"), Weekday(last), ..])
        | (FieldUnit::Month, &[Month(first), Word("to"), Month(last), ..]) => (3, first, last),
        (FieldUnit::Weekday, &[Weekday(only), ..]) | (FieldUnit::Month, &[Month(only), ..]) => {
            (1, only, only)
        }
        _ => return None,
    };
    reader.skip(length);
    Some(unit.through(first, last).collect())
}

fn names(reader: &mut Reader, unit: FieldUnit, fillers: &[&'static str]) -> Option<Vec<u16>> {
    let mut values = reader.list(fillers, |reader| named(reader, unit)).concat();
    // "Mon Wed Fri".
    while !values.is_empty()
        && matches!(reader.rest().first(), Some(Weekday(_)))
        && unit == FieldUnit::Weekday
    {
        values.extend(reader.list(fillers, |reader| named(reader, unit)).concat());
    }
    (!values.is_empty()).then_some(values)
}

/// A plain number is a position only where `takes_numbers`, or before a month.
fn position(reader: &mut Reader, takes_numbers: bool) -> Option<Vec<i64>> {
    let (length, positions) = match *reader.rest() {
        [Ordinal(nth), Word("to"), Word("last"), ..] => (3, vec![-i64::from(nth)]),
        [Ordinal(nth), Word("last"), ..] => (2, vec![-i64::from(nth)]),
        [Word("last"), ..] => (1, vec![-1]),
        [Ordinal(first), Word("to"), Word("the"), Ordinal(last @ ..=31), ..] if first <= last => {
            (4, (first.into()..=last.into()).collect())
        }
        [Ordinal(first), Word("to"), Ordinal(last @ ..=31), ..] if first <= last => {
            (3, (first.into()..=last.into()).collect())
        }
        [Number(first), Word("to"), Number(last @ ..=31), ..] if takes_numbers && first <= last => {
            (3, (first.into()..=last.into()).collect())
        }
        [Ordinal(nth), ..] | [Number(nth), Month(_), ..] => (1, vec![nth.into()]),
        [Number(nth), ..] if takes_numbers => (1, vec![nth.into()]),
        _ => return None,
    };
    reader.skip(length);
    Some(positions)
}

fn dates(reader: &mut Reader, follows_month: bool) -> Option<Dates> {
    let takes_numbers = reader.take(Unit(Period::Day)) || follows_month;
    let positions = reader.list(FILLERS, |reader| position(reader, takes_numbers)).concat();
    let counted = match reader.rest().first() {
        _ if positions.is_empty() => return None,
        _ if takes_numbers || reader.take(Unit(Period::Day)) => Counted::Days,
        Some(Word("weekend")) => return None,
        _ if reader.take(Word("weekday")) => Counted::Weekdays,
        _ => names(reader, FieldUnit::Weekday, &[]).map_or(Counted::Days, Counted::Each),
    };
    Some(Dates { positions, counted, months: None })
}

impl Dates {
    /// The day of month and the day of week.
    fn fields(&self) -> Result<(Field, Option<Field>), Refusal> {
        let (most, what) = match self.counted {
            Counted::Days => (31, "days"),
            Counted::Weekdays => (23, "weekdays"),
            Counted::Each(_) => (5, "of each day of the week"),
        };
        let mut field = Field::default();
        for position in &self.positions {
            if !(1..=most).contains(&position.abs()) {
                let cause = format!("a month has 1 to {most} {what}, and no number {}", position.abs());
                return refuse(cause, EXAMPLES);
            }
            let nth = position.unsigned_abs() as u16;
            match (&self.counted, position) {
                (Counted::Days, 1..) => field.values.push(nth),
                (Counted::Days, -1) => field.specials.push(Special::LastDay),
                (Counted::Days, _) => field.specials.push(Special::BeforeLastDay(nth - 1)),
                (Counted::Weekdays, 1..) => field.specials.push(Special::NthWeekday(nth)),
                (Counted::Weekdays, -1) => field.specials.push(Special::LastWeekday),
                (Counted::Weekdays, _) => field.specials.push(Special::NthLastWeekday(nth)),
                (Counted::Each(days), _) => {
                    field.specials.extend(days.iter().map(|&weekday| match position {
                        1.. => Special::Nth { weekday, nth },
                        -1 => Special::Last { weekday },
                        _ => Special::NthLast { weekday, nth },
                    }))
                }
            }
        }
        Ok(match self.counted {
            Counted::Each(_) => (Field::all(FieldUnit::Day), Some(field.tidy())),
            _ => (field.tidy(), None),
        })
    }

    /// The months in which it falls, if it counts within a quarter or a year.
    fn months_within(&self, length: u16) -> Result<Vec<u16>, Refusal> {
        // Beyond these, a position may or may not spill into another month.
        let sure = match self.counted {
            Counted::Days => 28,
            Counted::Weekdays => 20,
            Counted::Each(_) => 4,
        };
        let first = match &self.positions {
            all if all.iter().all(|position| (1..=sure).contains(position)) => 1,
            all if all.iter().all(|position| (-sure..0).contains(position)) => length,
            _ => return refuse("it is not clear in which months its days fall", "Name the months."),
        };
        Ok((first..=12).step_by(length.into()).collect())
    }
}

fn without(unit: FieldUnit, values: Option<&Vec<u16>>, except: &[u16]) -> Result<Field, Refusal> {
    let values = values.cloned().unwrap_or_else(|| Field::all(unit).values);
    match Field::of(values.into_iter().filter(|value| !except.contains(value))) {
        field if field.values.is_empty() => refuse("its exceptions leave no day", EXAMPLES),
        field => Ok(field),
    }
}

impl Days {
    pub fn names_days(&self) -> bool {
        self.weekdays.is_some() || !self.dates.is_empty()
    }

    pub fn names_only_months(&self) -> bool {
        !self.names_days() && self.months.is_some()
    }

    pub fn is_silent(&self) -> bool {
        !self.names_days()
            && self.months.is_none()
            && self.except_weekdays.len() + self.except_months.len() == 0
    }

    fn read_exceptions(&mut self, reader: &mut Reader) -> Result<(), Refusal> {
        let exception = |reader: &mut Reader| {
            while FILLERS.iter().any(|filler| reader.take(Word(filler))) {}
            let weekdays = named(reader, FieldUnit::Weekday).map(|days| (days, Vec::new()));
            weekdays.or_else(|| named(reader, FieldUnit::Month).map(|months| (Vec::new(), months)))
        };
        let exceptions = reader.list(&[], exception);
        let goes_on = matches!(
            reader.rest(),
            [Number(_) | Ordinal(_) | Weekday(_), ..] | [Word("the" | "and"), Ordinal(_) | Word("the"), ..]
        );
        if exceptions.is_empty() || goes_on {
            return refuse(
                "only days of the week and months can be excepted",
                "Leave out other times with the exclude or calendar argument.",
            );
        }
        for (weekdays, months) in exceptions {
            self.except_weekdays.extend(weekdays);
            self.except_months.extend(months);
        }
        Ok(())
    }

    /// Months belong to the dates before them, or else to the dates that follow at once.
    fn read_months(&mut self, reader: &mut Reader, months: Vec<u16>) -> Result<(), Refusal> {
        if self.dates.iter().all(|dates| dates.months.is_some()) {
            let following = |reader: &mut Reader| {
                reader.take(Word("the"));
                let is_date = matches!(reader.rest(), [Number(_), ..] | [Ordinal(_)])
                    || matches!(reader.rest(), [Ordinal(_), next, ..] if !matches!(next, Weekday(_) | Word("weekday")));
                is_date.then(|| dates(reader, true))?
            };
            match reader.attempt(following) {
                Some(dates) => self.dates.push(dates),
                None => return say_once(&mut self.months, months, "the months"),
            }
        }
        for dates in self.dates.iter_mut().filter(|dates| dates.months.is_none()) {
            dates.months = Some(months.clone());
        }
        Ok(())
    }

    /// Returns whether the next tokens were about days.
    pub fn read(&mut self, reader: &mut Reader) -> Result<bool, Refusal> {
        let follows_every = reader.previous() == Some(Word("every"));
        if reader.take(Word("except")) {
            self.read_exceptions(reader)?;
        } else if let Some(weekdays) = names(reader, FieldUnit::Weekday, FILLERS) {
            self.needs_weekday_and_date =
                matches!(reader.rest(), [Word("the"), Ordinal(_), ..] | [Ordinal(_), ..]);
            say_once(&mut self.weekdays, weekdays, "the days of the week")?;
        } else if let Some(months) = names(reader, FieldUnit::Month, FILLERS) {
            self.read_months(reader, months)?;
        } else if let Some(dates) = reader.attempt(|reader| dates(reader, false)) {
            let has_noun = !matches!(reader.previous(), Some(Ordinal(_)));
            if follows_every && matches!(reader.rest().first(), Some(Unit(_))) {
                return refuse("it does not say which one is the first", NEEDS_START);
            }
            self.may_alternate |=
                follows_every && has_noun && matches!(dates.positions[..], [nth] if nth > 1);
            self.dates.push(dates);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn check(&self, period: Option<Period>) -> Result<(), Refusal> {
        let with_months = self.dates.iter().filter(|dates| dates.months.is_some()).count();
        let counts_weekdays = self.dates.iter().any(|dates| matches!(dates.counted, Counted::Each(_)));
        let limits_weekdays = self.weekdays.is_some() || !self.except_weekdays.is_empty();
        let (cause, hint) = match period {
            None if self.may_alternate && with_months == 0 => (
                "it could count within the month, or skip the ones between",
                "Add \"of the month\", or use an RFC 5545 rule with DTSTART and INTERVAL.",
            ),
            Some(Period::Week) if self.weekdays.is_none() => {
                ("it does not say on which day of the week", EXAMPLES)
            }
            Some(Period::Day | Period::Week) if !self.dates.is_empty() => {
                ("it repeats by the day or week, but names days of the month", EXAMPLES)
            }
            Some(Period::Month | Period::Quarter | Period::Year) if self.dates.is_empty() => {
                ("it does not say on which day of the month", EXAMPLES)
            }
            Some(Period::Quarter) if with_months > 0 || self.months.is_some() => {
                ("it has both quarters and months", EXAMPLES)
            }
            _ if with_months > 0 && (with_months < self.dates.len() || self.months.is_some()) => {
                ("it is not clear which months go with which days", ONE_EACH)
            }
            _ if counts_weekdays && limits_weekdays => ("it gives the days of the week twice", ONE_EACH),
            _ if self.weekdays.is_some() && self.dates.len() > usize::from(self.needs_weekday_and_date) => {
                ("it is not clear whether both the weekday and the date must match", ONE_EACH)
            }
            _ => return Ok(()),
        };
        refuse(cause, hint)
    }

    /// The day of month, month and day of week of each pattern that it takes.
    pub fn fields(&self, period: Option<Period>) -> Result<Vec<[Field; 3]>, Refusal> {
        self.check(period)?;
        let weekdays = without(FieldUnit::Weekday, self.weekdays.as_ref(), &self.except_weekdays)?;
        let months = |named: Option<&Vec<u16>>| without(FieldUnit::Month, named, &self.except_months);
        if self.dates.is_empty() {
            return Ok(vec![[Field::all(FieldUnit::Day), months(self.months.as_ref())?, weekdays]]);
        }
        let of_dates = |dates: &Dates| {
            let (day, weekday) = dates.fields()?;
            let named = match (dates.months.as_ref().or(self.months.as_ref()), period) {
                (None, Some(Period::Quarter)) => Some(dates.months_within(3)?),
                (None, Some(Period::Year)) => Some(dates.months_within(12)?),
                (named, _) => named.cloned(),
            };
            Ok([day, months(named.as_ref())?, weekday.unwrap_or_else(|| weekdays.clone())])
        };
        self.dates.iter().map(of_dates).collect()
    }
}
