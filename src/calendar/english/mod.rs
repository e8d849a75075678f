//! Schedules in plain English. Every word must be understood, and a phrase with two readings is refused.

mod dates;
mod days;
mod reader;
mod times;
mod words;

use super::cron::Pattern;
use super::expression::limit_patterns;
use super::field::{Field, Unit};
use super::interval::Span;
use super::{Expression, Refusal, refuse};
use days::Days;
use reader::Reader;
use times::Times;
use words::{Period, Token};

const EXAMPLES: &str = "Write it as 'every weekday at 9:30', 'first Friday of the month at noon' or 'every 5 minutes', or use cron.";
const NEEDS_START: &str = "Give it a first date with an RFC 5545 rule, as in 'DTSTART:20300104T090000 RRULE:FREQ=WEEKLY;INTERVAL=2'.";
const ONE_EACH: &str = "Join separate schedules with a semicolon, as in 'Mondays at 9am; Fridays at 5pm'.";

/// Fills a part of a clause, which may be said only once.
fn say_once<T>(slot: &mut Option<T>, value: T, what: &str) -> Result<(), Refusal> {
    slot.replace(value).map_or(Ok(()), |_| refuse(format!("it gives {what} twice"), ONE_EACH))
}

fn refuse_unnamed_times<T>() -> Result<T, Refusal> {
    refuse(
        "it says how many times, but not when",
        "Name each time, as in 'every day at 9am and 5pm', or use an interval such as 'every 12 hours'.",
    )
}

/// Some days, and the times on them.
#[derive(Default)]
struct Clause {
    days: Days,
    times: Times,
    /// "every 3 days".
    period: Option<(u32, Period)>,
    /// "twice a day".
    times_a_day: Option<u32>,
}

impl Clause {
    fn is_whole(&self) -> bool {
        (self.days.names_days() || self.period == Some((1, Period::Day))) && self.times.names_times()
    }

    fn every(&mut self, count: u32, unit: Period) -> Result<(), Refusal> {
        match unit {
            _ if count == 0 => refuse("it repeats every 0 units of time", EXAMPLES),
            Period::Second | Period::Minute | Period::Hour => self.times.every(count, unit),
            _ if self.period == Some((count, unit)) => Ok(()),
            _ => say_once(&mut self.period, (count, unit), "how often it repeats"),
        }
    }

    /// Reads one part of the clause.
    fn read(&mut self, reader: &mut Reader) -> Result<(), Refusal> {
        use Token::*;
        let (length, period) = match *reader.rest() {
            [Word("every"), Number(count), Unit(unit), ..] => (3, Some((count, unit))),
            [Number(count), Word("times"), Word("every"), Unit(Period::Day), ..] => {
                self.times_a_day = Some(count);
                (2, None)
            }
            [Word("every"), Unit(unit), ..] => (2, Some((1, unit))),
            [Word("on"), Word("the"), Unit(unit), ..] if unit > Period::Day => (3, Some((1, unit))),
            [Word("on"), Unit(unit @ (Period::Month | Period::Quarter | Period::Year)), ..] => {
                (2, Some((1, unit)))
            }
            [Word("every" | "on" | "the" | "and"), _, ..] => (1, None),
            _ if self.days.read(reader)? || self.times.read(reader)? => (0, None),
            _ => return reader.refuse(),
        };
        reader.skip(length);
        period.map_or(Ok(()), |(count, unit)| self.every(count, unit))
    }

    /// "every five minutes" and "once a day" are intervals, as "every 5 minutes" is.
    fn interval(&self) -> Option<Result<Span, Refusal>> {
        let (count, unit) = self
            .period
            .xor(self.times.step)
            .filter(|_| self.days.is_silent() && self.times_a_day.is_none())?;
        let (count, unit) = if unit == Period::Quarter {
            (u64::from(count) * 3, Period::Month)
        } else {
            (count.into(), unit)
        };
        let name = words::UNITS[unit as usize].1.split(' ').next()?;
        self.times.has_only_a_step().then(|| Span::parse(&format!("{count} {name}")))
    }

    fn patterns(self) -> Result<Vec<Pattern>, Refusal> {
        if self.period.is_some_and(|(count, _)| count > 1) {
            return refuse("it does not say which day, week or month is the first", NEEDS_START);
        }
        if self.times_a_day.is_some_and(|count| count == 0 || count as usize != self.times.count()) {
            return refuse_unnamed_times();
        }
        if self.period.is_none() && self.days.names_only_months() && !self.times.repeats() {
            return refuse("it does not say on which day of the month", EXAMPLES);
        }
        let times = self.times.fields(!self.days.is_silent())?;
        let days = self.days.fields(self.period.map(|(_, unit)| unit))?;
        limit_patterns(days.len() * times.len())?;
        let pattern = |[day, month, weekday]: [Field; 3], [second, minute, hour]: [Field; 3]| {
            let fields = [second, minute, hour, day, month, weekday, Field::all(Unit::Year)];
            Pattern::new(fields, true, !self.times.repeats())
        };
        days.iter().flat_map(|day| times.iter().map(|time| pattern(day.clone(), time.clone()))).collect()
    }
}

/// Whether the text has a word that no interval has.
pub(super) fn has_own_words(text: &str) -> bool {
    let is_own = |(token, spelling): &words::Spelt| match token {
        Token::Number(_) => spelling.starts_with(char::is_alphabetic),
        Token::Unit(_) | Token::Word("every" | "and") | Token::Unknown => false,
        Token::Word("to") => spelling != "-",
        _ => true,
    };
    // The idioms for 30 and 15 minutes leave no trace in the tokens.
    let lower = text.to_lowercase();
    lower.contains("half") || lower.contains("quarter") || words::tokens(text).iter().any(is_own)
}

pub(super) fn parse(text: &str) -> Result<Expression, Refusal> {
    let (tokens, spellings): (Vec<_>, Vec<_>) = words::tokens(text).into_iter().unzip();
    let (mut reader, mut earlier, mut clause) =
        (Reader::new(&tokens, &spellings), Vec::new(), Clause::default());
    if tokens.is_empty() {
        return refuse("it does not say when", EXAMPLES);
    }
    while !reader.rest().is_empty() {
        // "Mondays at 9am and Fridays at 5pm".
        if clause.is_whole() && reader.rest()[0] == Token::Word("and") && reader.has_days_ahead() {
            earlier.push(std::mem::take(&mut clause));
        }
        clause.read(&mut reader)?;
    }
    if earlier
        .iter()
        .any(|other| !clause.is_whole() || other.days.is_qualified() != clause.days.is_qualified())
    {
        return refuse("it is not clear which times go with which days", ONE_EACH);
    }
    if let Some(span) = clause.interval() {
        return span.map(Expression::Every);
    }
    let patterns = earlier.into_iter().chain([clause]).map(Clause::patterns);
    Ok(Expression::Cron(patterns.collect::<Result<Vec<_>, _>>()?.concat()))
}
