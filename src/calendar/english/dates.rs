//! Lists of names, and days that are named by their position in a month.

use super::super::field::{Field, Unit as FieldUnit};
use super::super::special::Special;
use super::super::{Refusal, refuse};
use super::EXAMPLES;
use super::reader::Reader;
use super::words::{Period, Token::*};

pub(super) const FILLERS: &[&str] = &["on", "every", "the"];

/// What a position counts.
pub(super) enum Counted {
    Days,
    /// Monday to Friday.
    Weekdays,
    Each(Vec<u16>),
}

/// "the 1st and 15th", "the last Friday of March".
pub(super) struct Dates {
    /// Negative from the end.
    pub positions: Vec<i64>,
    pub counted: Counted,
    pub months: Option<Vec<u16>>,
}

/// One name or a range of them.
pub(super) fn named(reader: &mut Reader, unit: FieldUnit) -> Option<Vec<u16>> {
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

pub(super) fn names(reader: &mut Reader, unit: FieldUnit, fillers: &[&'static str]) -> Option<Vec<u16>> {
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

pub(super) fn dates(reader: &mut Reader, follows_month: bool) -> Option<Dates> {
    // "1 and 15 of the month".
    let mut ahead = reader
        .rest()
        .iter()
        .skip_while(|token| matches!(token, Number(_) | Word("and" | "to" | "on" | "the")));
    let ends_with_month = matches!(reader.rest(), [Number(_), ..])
        && matches!(ahead.next(), Some(Month(_) | Unit(Period::Month)));
    let takes_numbers = reader.take(Unit(Period::Day)) || follows_month || ends_with_month;
    let positions = reader.list(FILLERS, |reader| position(reader, takes_numbers)).concat();
    let counted = match reader.rest().first() {
        Some(Unit(Period::Month)) if takes_numbers => return None,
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
    pub(super) fn fields(&self) -> Result<(Field, Option<Field>), Refusal> {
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
    pub(super) fn months_within(&self, length: u16) -> Result<Vec<u16>, Refusal> {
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
