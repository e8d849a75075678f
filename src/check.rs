//! Checks of arguments. Each error names the argument and its value.

use crate::error;
use crate::pg::value::Element;
use crate::pg::{
    Array, DAY, Interval, Json, JsonKind, MILLISECOND, Result, SECOND, Text, Time, settings, warn,
};
use crate::store::Choice;

const LONGEST_NAME: usize = 200;
const LONGEST_NOTE: usize = 64 << 10;
const LONGEST_INTERVAL: i64 = 1000 * 366 * DAY;
const MOST_TAGS: usize = 100;
pub const MOST_IN_BATCH: usize = 100_000;
pub const MOST_IN_CLAIM: i32 = 10_000;
/// The years 1 to 9999.
const TIMES: std::ops::Range<Time> = Time::from_unix(-719_162 * DAY)..Time::from_unix(2_932_897 * DAY);

pub fn size(argument: &str, size: usize, most: usize) -> Result<()> {
    if size > most {
        return Err(error!(PastLimit, "{argument} is {size} bytes long, and the limit is {most}"));
    }
    Ok(())
}

pub fn name(argument: &str, name: &Text) -> Result<()> {
    if name.size() == 0 {
        return Err(error!(BadArgument, "{argument} must not be empty"));
    }
    size(argument, name.size(), LONGEST_NAME)
}

pub fn optional_name(argument: &str, value: &Option<Text>) -> Result<()> {
    value.as_ref().map_or(Ok(()), |value| name(argument, value))
}

fn payload_size(argument: &str, bytes: usize) -> Result<()> {
    size(argument, bytes, settings::max_payload_size()).map_err(|error| {
        error.hint("Pass a reference to the data instead, or raise pg_scheduler.max_payload_size.")
    })
}

pub fn json<'a>(argument: &str, json: impl Into<Option<&'a Json>>) -> Result<()> {
    json.into().map_or(Ok(()), |json| payload_size(argument, json.size()))
}

/// A string is a valid payload, so one that holds an object or an array gets only a warning.
pub fn warn_if_encoded_twice(payload: &Json) {
    let is_container = |text: &Text| {
        matches!(text.bytes().trim_ascii_start().first(), Some(b'{' | b'[')) && text.parse::<Json>().is_ok()
    };
    if payload.is_scalar() && matches!(payload.kind(0), Some(JsonKind::String(text)) if is_container(&text)) {
        warn("the payload is a JSON string that holds JSON: it may have been encoded twice");
    }
}

pub fn command(command: &Option<Text>) -> Result<()> {
    let Some(command) = command else { return Ok(()) };
    payload_size("command", command.size())?;
    if command.bytes().trim_ascii().is_empty() {
        return Err(error!(BadArgument, "command must not be empty"));
    }
    Ok(())
}

pub fn note(argument: &str, note: &Option<Text>) -> Result<()> {
    size(argument, note.as_ref().map_or(0, Text::size), LONGEST_NOTE)
}

/// Error text and progress messages are cut, never refused.
pub fn cut(note: &Text) -> Text {
    note.clipped(LONGEST_NOTE)
}

pub fn at_least<T: Into<i64> + Copy>(argument: &str, value: Option<T>, least: i64) -> Result<()> {
    match value.map(T::into) {
        Some(value) if value < least => {
            Err(error!(BadArgument, "{argument} must be at least {least}, not {value}"))
        }
        _ => Ok(()),
    }
}

pub fn count(argument: &str, value: i32, most: i32) -> Result<usize> {
    at_least(argument, Some(value), 1)?;
    if value > most {
        return Err(error!(PastLimit, "{argument} is {value}, and the limit is {most}"));
    }
    Ok(value as usize)
}

/// The length of an interval that may be zero.
pub fn span(argument: &str, interval: Option<Interval>) -> Result<Option<i64>> {
    let Some(interval) = interval else { return Ok(None) };
    // Parts of opposite sign could cancel out, and still overflow a timestamp when added one by one.
    let largest_part =
        [i64::from(interval.months) * 30, interval.days.into(), interval.micros / DAY].map(i64::abs);
    // Whole milliseconds that were sent as a count of nanoseconds, and read as one of seconds.
    let seconds = (interval.months == 0 && interval.days == 0).then_some(interval.micros / SECOND);
    if let Some(seconds) = seconds.filter(|seconds| *seconds >= 1_000_000_000 && seconds % 1_000_000 == 0) {
        return Err(error!(
            BadArgument,
            "{argument} is {seconds} seconds, which looks like a duration in nanoseconds"
        )
        .hint("A bare number means seconds. Send text with a unit, such as '5 seconds' or '100 years'."));
    }
    match interval.length() {
        ..0 => Err(error!(BadArgument, "{argument} must not be negative, but is {interval}")),
        length
            if length > LONGEST_INTERVAL
                || largest_part.iter().any(|days| *days > LONGEST_INTERVAL / DAY) =>
        {
            Err(error!(BadArgument, "{argument} must be at most 1000 years, not {interval}"))
        }
        length => Ok(Some(length)),
    }
}

/// The length of an interval that must not be zero.
pub fn duration(argument: &str, interval: Option<Interval>) -> Result<Option<i64>> {
    match interval.filter(|interval| interval.length() < MILLISECOND) {
        Some(short) => Err(error!(BadArgument, "{argument} must be at least 1 millisecond, not {short}")),
        None => span(argument, interval),
    }
}

pub fn time(argument: &str, time: Option<Time>) -> Result<()> {
    match time.filter(|time| !TIMES.contains(time)) {
        Some(time) => Err(error!(BadArgument, "{argument} must be in the years 1 to 9999, not {time}")),
        None => Ok(()),
    }
}

pub fn elements<T: Element>(argument: &str, array: &Array<T>, most: usize) -> Result<Vec<T>> {
    let count = array.count();
    if count > most {
        return Err(error!(PastLimit, "{argument} has {count} elements, and the limit is {most}"));
    }
    let present = |(place, element): (usize, Option<T>)| {
        element
            .ok_or_else(|| error!(BadArgument, "{argument} must not hold NULL, but element {} is", place + 1))
    };
    array.elements().into_iter().enumerate().map(present).collect()
}

pub fn names(argument: &str, array: &Array<Text>, most: usize) -> Result<Vec<Text>> {
    let names = elements(argument, array, most)?;
    names.iter().try_for_each(|element| name(&format!("an element of {argument}"), element))?;
    Ok(names)
}

pub fn tags(tags: &Option<Array<Text>>) -> Result<()> {
    tags.as_ref().map_or(Ok(()), |tags| names("tags", tags, MOST_TAGS).map(drop))
}

pub fn one_of<T: Copy>(argument: &str, word: &Text, choices: &[(T, &str)]) -> Result<T> {
    choices.iter().find(|(_, choice)| word.is(choice)).map(|(value, _)| *value).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|(_, word)| *word).collect();
        error!(BadArgument, "{argument} cannot be {word}").hint(format!("Use one of: {}.", words.join(", ")))
    })
}

pub fn choice<T: Choice>(argument: &str, word: &Option<Text>) -> Result<Option<T>> {
    word.as_ref().map(|word| one_of(argument, word, T::ALL)).transpose()
}

/// Applies options where NULL means "leave it as it is", and a `reset` list means "back to the default".
pub struct Changes {
    reset: Vec<Text>,
    known: Vec<((), &'static str)>,
}

impl Changes {
    pub fn new(reset: &Option<Array<Text>>) -> Result<Self> {
        let reset = reset.as_ref().map(|reset| names("reset", reset, 100)).transpose()?;
        Ok(Self { reset: reset.unwrap_or_default(), known: Vec::new() })
    }

    pub fn apply<T>(
        &mut self,
        name: &'static str,
        field: &mut T,
        given: Option<impl Into<T>>,
        default: T,
    ) -> Result<()> {
        self.known.push(((), name));
        match (given, self.reset.iter().any(|reset| reset.is(name))) {
            (Some(_), true) => return Err(error!(BadArgument, "{name} is both given and named in reset")),
            (Some(value), false) => *field = value.into(),
            (None, true) => *field = default,
            (None, false) => {}
        }
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        self.reset.iter().try_for_each(|name| one_of("reset", name, &self.known))
    }
}

/// Calls `Changes::apply` for fields that have the same name in the row, the options and the defaults.
#[macro_export]
macro_rules! apply_changes {
    ($changes:ident, $row:ident, $options:ident, $defaults:ident: $($field:ident),+) => {
        $($changes.apply(stringify!($field), &mut $row.$field, $options.$field.clone(), $defaults.$field.clone())?;)+
    };
}
