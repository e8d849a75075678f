//! The `cron(...)`, `rate(...)` and `at(...)` of Amazon EventBridge.

use super::cron::{Pattern, split_fields};
use super::field::{self, Unit, WEEKDAYS, number};
use super::interval::Span;
use super::moment::Moment;
use super::spread::Spread;
use super::{Expression, Refusal, refuse};

const FIELD_ORDER: &str =
    "AWS has six fields: minute, hour, day of month, month, day of week and year, as in cron(0 12 * * ? *).";
const RATES: &str = "Write it as rate(5 minutes), rate(1 hour) or rate(7 days).";

/// Spells out an item's weekday numbers, which start with 1 for Sunday.
fn name_weekdays(item: &str) -> Result<String, Refusal> {
    if item == "L" {
        return Ok("SAT".into());
    }
    let (days, rest) =
        item.split_at(item.find(['/', '#']).unwrap_or(item.len() - usize::from(item.ends_with('L'))));
    let name = |day: &str| match number(day) {
        None => Ok(day.to_string()),
        Some(day @ 1..=7) => Ok(WEEKDAYS[usize::from(day) - 1][..3].to_ascii_uppercase()),
        Some(_) => Unit::Weekday.refuse(
            format!("{day} is not between 1 and 7"),
            "AWS counts from 1 for Sunday to 7 for Saturday.",
        ),
    };
    Ok(days.split('-').map(name).collect::<Result<Vec<_>, _>>()?.join("-") + rest)
}

fn cron(text: &str) -> Result<Expression, Refusal> {
    let mut texts = split_fields(text)?;
    if texts.len() != 6 {
        return refuse(format!("AWS's cron() has 6 fields, not {}", texts.len()), FIELD_ORDER);
    }
    texts.insert(0, "0".into());
    let (day, weekday) = (&texts[Unit::Day as usize], &texts[Unit::Weekday as usize]);
    if (day == "?") == (weekday == "?") {
        return refuse(
            "AWS needs ? in exactly one of the day of month and the day of week",
            "Write cron(0 9 1 * ? *) for a day of the month, or cron(0 9 ? * MON *) for a day of the week.",
        );
    }
    if texts.iter().any(|text| text.starts_with('+') || text.split(',').any(Spread::is_in)) {
        return refuse("AWS's cron() has neither H nor +", FIELD_ORDER);
    }
    texts[Unit::Weekday as usize] =
        weekday.split(',').map(name_weekdays).collect::<Result<Vec<_>, _>>()?.join(",");
    match Pattern::of_texts(&texts, &Spread::default()) {
        Err(refusal) if refusal.hint == field::FIELD_ORDER => refuse(refusal.cause, FIELD_ORDER),
        pattern => Ok(Expression::Cron(vec![pattern?])),
    }
}

fn rate(text: &str) -> Result<Expression, Refusal> {
    let (value, unit) = text.split_once(' ').unwrap_or((text, ""));
    let Ok(value @ 1..) = value.parse::<u32>() else {
        return refuse(format!("rate() needs a positive whole number and a unit, not \"{text}\""), RATES);
    };
    // AWS's day is 24 hours, also when the clock changes.
    let minutes: u64 = match unit.to_ascii_lowercase().as_str() {
        "minute" | "minutes" => 1,
        "hour" | "hours" => 60,
        "day" | "days" => 1_440,
        _ => return refuse(format!("the unit of rate() is minutes, hours or days, not \"{unit}\""), RATES),
    };
    Span::parse(&format!("{} minutes", u64::from(value) * minutes)).map(Expression::Every)
}

fn at(text: &str) -> Result<Expression, Refusal> {
    Moment::parse(text)
        .map(Expression::At)
        .or_else(|_| refuse("at() needs a valid date and time", "Write it as at(2030-01-31T09:00:00)."))
}

/// `None` if the text is in another dialect.
pub(super) fn parse(text: &str) -> Option<Result<Expression, Refusal>> {
    let (name, rest) = text.split_once('(')?;
    let read = match name.trim_end().to_ascii_lowercase().as_str() {
        "cron" => cron,
        "rate" => rate,
        "at" => at,
        _ => return None,
    };
    Some(match rest.split_once(')') {
        Some((inner, "")) => read(inner.trim()),
        Some((_, more)) => refuse(
            format!("\"{}\" follows the closing bracket", more.trim()),
            "Only a zone, such as Europe/Berlin, may follow it.",
        ),
        None => refuse(format!("{name}( has no closing bracket"), "End it with one."),
    })
}
