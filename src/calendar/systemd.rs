//! systemd's calendar events, as in `OnCalendar=Mon..Fri *-*-* 09:00`.

use super::cron::Pattern;
use super::field::{Field, Unit, number};
use super::moment::Moment;
use super::special::Special;
use super::{Expression, Refusal, refuse};
use chrono::{DateTime, Datelike};

const FORM: &str =
    "systemd's form is weekdays, year-month-day and hour:minute:second, as in 'Mon..Fri *-*-* 09:00:00'.";
const STEPS: &str = "Write a repetition as 0/15 or 8..18/2.";
const SHORTHANDS: [(&[&str], &str); 8] = [
    (&["minutely"], "*:*"),
    (&["hourly"], "*:00"),
    (&["daily"], "00:00"),
    (&["weekly"], "Mon"),
    (&["monthly"], "*-01"),
    (&["quarterly"], "01,04,07,10-01"),
    (&["semiannually", "semi-annually", "biannually", "bi-annually"], "01,07-01"),
    (&["yearly", "annually", "anually"], "01-01"),
];
/// `~` reaches no further back than the shortest month.
const FURTHEST_BACK: u16 = 28;

/// A unit file's `OnCalendar=` lines add up.
pub(super) fn settings_as_union(text: &str) -> String {
    const KEY: &str = "oncalendar";
    let (lower, mut union, mut done) = (text.to_ascii_lowercase(), String::new(), 0);
    for (start, _) in lower.match_indices(KEY) {
        if let Some(value) = text[start + KEY.len()..].trim_start().strip_prefix('=') {
            union += text[done..start].trim_end().trim_end_matches(';');
            union += if union.is_empty() { "" } else { ";" };
            done = text.len() - value.len();
        }
    }
    union + &text[done..]
}

fn refuse_in<T>(unit: Unit, cause: String, hint: &'static str) -> Result<T, Refusal> {
    refuse(format!("in the {} of the calendar event, {cause}", unit.name()), hint)
}

/// One item of a list: `5`, `5..9`, `5/2` or `5..9/2`.
struct Item {
    start: u16,
    stop: Option<u16>,
    step: Option<u16>,
}

impl Item {
    fn parse(unit: Unit, text: &str, (low, high): (u16, u16)) -> Result<Self, Refusal> {
        let whole = |text: &str| match text.split_once('.').filter(|_| unit == Unit::Second) {
            Some((seconds, fraction)) if number(fraction) == Some(0) => Ok(number(seconds)),
            Some(_) => refuse_in(
                unit,
                format!("{text} is not a whole second"),
                "For fractions of a second, use an interval such as 'every 500 ms'.",
            ),
            None => Ok(number(text)),
        };
        let value = |text: &str| {
            let value = whole(text)?.map(|value| match value {
                0..70 if unit == Unit::Year => value + 2000,
                70..100 if unit == Unit::Year => value + 1900,
                _ => value,
            });
            match value {
                Some(value) if (low..=high).contains(&value) => Ok(value),
                Some(_) => refuse_in(unit, format!("{text} is not between {low} and {high}"), FORM),
                None if text == "*" => refuse_in(unit, "* can only stand alone".into(), STEPS),
                None => refuse_in(unit, format!("\"{text}\" is not a number"), FORM),
            }
        };
        let (range, step) = match text.split_once('/') {
            None => (text, None),
            Some((range, step)) => match whole(step)? {
                Some(step @ 1..) => (range, Some(step)),
                _ => {
                    return refuse_in(
                        unit,
                        format!("the repetition \"{step}\" is not a positive number"),
                        STEPS,
                    );
                }
            },
        };
        let (start, stop) = match range.split_once("..") {
            Some((start, stop)) => (value(start)?, Some(value(stop)?)),
            None => (value(range)?, None),
        };
        if stop.is_some_and(|stop| stop < start) {
            return refuse_in(unit, format!("{range} runs backwards"), "Split it in two, as in 22..23,0..2.");
        }
        Ok(Self { start, stop, step })
    }
}

/// With `from_end`, 1 is the month's last day, and a repetition without a range runs towards it.
fn list(unit: Unit, text: &str, from_end: bool) -> Result<Field, Refusal> {
    if text == "*" {
        return Ok(Field::all(unit));
    }
    let (low, size) = unit.cycle();
    let (high, mut values) = (if from_end { FURTHEST_BACK } else { low + size - 1 }, Vec::new());
    for text in text.split(',') {
        let Item { start, stop, step } = Item::parse(unit, text, (low, high))?;
        let (stride, before) = (usize::from(step.unwrap_or(1)), values.len());
        match (stop, step) {
            (None, Some(_)) if from_end => values.extend((low..=start).rev().step_by(stride)),
            (None, Some(_)) => values.extend((start..=high).step_by(stride)),
            _ => values.extend((start..=stop.unwrap_or(start)).step_by(stride)),
        }
        if stop.is_none() && step.is_some() && values.len() == before + 1 {
            return refuse_in(
                unit,
                format!("{text} never repeats within its range"),
                "Use an interval, such as 'every 90 minutes'.",
            );
        }
    }
    if !from_end {
        return Ok(Field::of(values));
    }
    let special = |nth: u16| if nth == 1 { Special::LastDay } else { Special::BeforeLastDay(nth - 1) };
    Ok(Field { values: Vec::new(), specials: values.into_iter().map(special).collect() }.tidy())
}

fn weekdays(text: &str) -> Result<Field, Refusal> {
    let day = |name: &str| match Unit::Weekday.named(name) {
        Some(day) => Ok(day),
        None => refuse(format!("in the calendar event, \"{name}\" is not a day of the week"), FORM),
    };
    let mut days = Vec::new();
    for item in text.strip_suffix(',').unwrap_or(text).split(',') {
        let (first, last) = item.split_once("..").or(item.split_once('-')).unwrap_or((item, item));
        let (first, last) = (day(first)?, day(last)?);
        if item.contains("..") && (last + 6) % 7 < (first + 6) % 7 {
            return refuse(
                format!("{item} runs backwards: systemd's week starts on Monday"),
                "Split it in two, as in Fri..Sun,Mon.",
            );
        }
        days.extend(Unit::Weekday.through(first, last));
    }
    Ok(Field::of(days))
}

/// The day, month and year.
fn date(text: &str) -> Result<[Field; 3], Refusal> {
    let (rest, day) = text.rsplit_once(['-', '~']).unwrap_or_default();
    let (year, month) = rest.split_once('-').unwrap_or(("*", rest));
    if month.contains(['-', '~']) || year.contains('~') {
        return refuse(format!("the date {text} is not year-month-day or month-day"), FORM);
    }
    let (year, month) = (list(Unit::Year, year, false)?, list(Unit::Month, month, false)?);
    Ok([list(Unit::Day, day, text.contains('~'))?, month, year])
}

fn event(text: &str) -> Result<Pattern, Refusal> {
    let mut words = text.split(' ').peekable();
    let weekday = words.next_if(|word| word.starts_with(char::is_alphabetic));
    let weekday = weekday.map_or(Ok(Field::all(Unit::Weekday)), weekdays)?;
    let is_date = |word: &&str| !word.contains(':') && word.contains(['-', '~']);
    let [day, month, year] = date(words.next_if(is_date).unwrap_or("*-*"))?;
    let time = words.next().unwrap_or("00:00");
    let (hour, minute, second) = match time.split(':').collect::<Vec<_>>()[..] {
        [hour, minute] => (hour, minute, "00"),
        [hour, minute, second] => (hour, minute, second),
        _ => return refuse(format!("the time \"{time}\" is not hour:minute or hour:minute:second"), FORM),
    };
    if let Some(word) = words.next() {
        return refuse(format!("\"{word}\" follows the time of the calendar event, and is not a zone"), FORM);
    }
    let (hour, minute) = (list(Unit::Hour, hour, false)?, list(Unit::Minute, minute, false)?);
    let fields = [list(Unit::Second, second, false)?, minute, hour, day, month, weekday, year];
    Pattern::new(fields, true, !time.contains('*'))
}

fn looks_like_event(text: &str) -> bool {
    let words: Vec<_> = text.split(' ').collect();
    let is_weekdays = |word: &str| {
        word.get(..3).is_some_and(|name| Unit::Weekday.named(name).is_some())
            && (word.contains("..")
                || word.split_terminator([',', '-']).all(|name| Unit::Weekday.named(name).is_some()))
    };
    let is_date_or_time = |word: &&str| {
        word.contains([':', '-', '~']) && word.chars().all(|letter| "0123456789*,./~:-".contains(letter))
    };
    let is_unmistakable = |word: &&str| word.contains('~') || word.contains('*') && is_date_or_time(word);
    let rest = &words[usize::from(is_weekdays(words[0]))..];
    words.len() < 5
        && (rest.len() <= 2 && rest.iter().all(is_date_or_time) || words.iter().any(is_unmistakable))
}

fn unix_time(digits: &str) -> Result<Expression, Refusal> {
    let time = digits.parse().ok().and_then(|seconds| DateTime::from_timestamp(seconds, 0));
    match time.filter(|time| time.year() <= 9999) {
        Some(time) => Ok(Expression::At(Moment { local: time.naive_utc(), offset: Some(0) })),
        None => refuse(format!("@{digits} is after the year 9999"), "A Unix time counts seconds."),
    }
}

/// `None` if the text is in another dialect.
pub(super) fn parse(text: &str) -> Option<Result<Expression, Refusal>> {
    if let Some(digits) = text.strip_prefix('@').filter(|digits| number(digits).is_some()) {
        return Some(unix_time(digits));
    }
    let shorthand = SHORTHANDS.iter().find(|(names, _)| names.contains(&&*text.to_ascii_lowercase()));
    let text = shorthand.map_or(text, |(_, event)| event);
    looks_like_event(text).then(|| event(text).map(|pattern| Expression::Cron(vec![pattern])))
}
