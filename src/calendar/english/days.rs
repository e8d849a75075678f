//! The days and months in a phrase.

use super::super::field::{Field, Unit as FieldUnit};
use super::super::{Refusal, refuse};
use super::dates::{Counted, Dates, FILLERS, dates, named, names};
use super::reader::Reader;
use super::words::{Period, Token::*};
use super::{EXAMPLES, NEEDS_START, ONE_EACH, say_once};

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

    /// Whether it has a part that could be meant for a neighbouring clause too.
    pub fn is_qualified(&self) -> bool {
        self.months.is_some() || self.except_weekdays.len() + self.except_months.len() > 0
    }

    pub fn is_silent(&self) -> bool {
        !self.names_days() && !self.is_qualified()
    }

    fn read_exceptions(&mut self, reader: &mut Reader) -> Result<(), Refusal> {
        let exception = |reader: &mut Reader| {
            while FILLERS.iter().any(|filler| reader.take(Word(filler))) {}
            let weekdays = named(reader, FieldUnit::Weekday).map(|days| (days, Vec::new()));
            weekdays.or_else(|| named(reader, FieldUnit::Month).map(|months| (Vec::new(), months)))
        };
        let exceptions = reader.list(&[], exception);
        // "except Sundays in August" and "except December 25" must not pass for something else.
        let goes_on = matches!(reader.rest(), [Number(_), ..])
            || reader.has_days_ahead()
            || reader.rest().iter().any(|token| matches!(token, Month(_)));
        if exceptions.is_empty() || goes_on {
            return refuse(
                "only whole days of the week and whole months can be excepted, after all other days",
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
            // "every 3rd hour", and "every 2nd day", even "of the month".
            let counts_days =
                reader.previous() == Some(Unit(Period::Day)) && matches!(dates.positions[..], [2..=10]);
            if follows_every && (counts_days || matches!(reader.rest().first(), Some(Unit(_)))) {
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
