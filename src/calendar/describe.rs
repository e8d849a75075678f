//! An expression in plain English. It describes the values that match, however they were written.

use super::cron::Pattern;
use super::field::{MONTHS, Unit, WEEKDAYS};
use super::interval::{Span, UNITS};
use super::special::Special;
use super::{Expression, Parsed};

pub(super) fn join(mut parts: Vec<String>) -> String {
    match parts.pop() {
        Some(last) if !parts.is_empty() => format!("{} and {last}", parts.join(", ")),
        last => last.unwrap_or_default(),
    }
}

/// Three or more values in a row become a range.
pub(super) fn runs(values: &[u16], name: impl Fn(u16) -> String) -> Vec<String> {
    let run = |run: &[u16]| match run {
        [first, _, .., last] => vec![format!("{} through {}", name(*first), name(*last))],
        few => few.iter().map(|value| name(*value)).collect(),
    };
    values.chunk_by(|first, second| first + 1 == *second).flat_map(run).collect()
}

pub(super) fn ordinal(number: u16) -> String {
    let suffix = if (11..14).contains(&(number % 100)) { 0 } else { number % 10 };
    format!("{number}{}", ["th", "st", "nd", "rd"].get(usize::from(suffix)).unwrap_or(&"th"))
}

/// "every 15 minutes", but only where that is also true across the end of the hour.
fn evenly(pattern: &Pattern, unit: Unit) -> Option<String> {
    let (values, (_, size)) = (&pattern.field(unit).values, unit.cycle());
    let step = *values.get(1)?;
    let is_even = size % step == 0 && values.iter().copied().eq((0..size).step_by(step.into()));
    is_even.then(|| {
        if step == 1 { format!("every {}", unit.name()) } else { format!("every {step} {}s", unit.name()) }
    })
}

fn listed(pattern: &Pattern, unit: Unit) -> String {
    let values = &pattern.field(unit).values;
    format!(
        "at {}{} {}",
        unit.name(),
        if values.len() > 1 { "s" } else { "" },
        join(runs(values, |value| value.to_string()))
    )
}

fn time_of_day(pattern: &Pattern) -> Vec<String> {
    let [seconds, minutes, hours] =
        [Unit::Second, Unit::Minute, Unit::Hour].map(|unit| &pattern.field(unit).values[..]);
    if let [second] = seconds
        && minutes.len() * hours.len() <= 6
    {
        let second = if *second == 0 { String::new() } else { format!(":{second:02}") };
        let times =
            hours.iter().flat_map(|hour| minutes.iter().map(move |minute| format!("{hour:02}:{minute:02}")));
        return vec![format!("at {}", join(times.map(|time| time + &second).collect()))];
    }
    let phrase = |unit| evenly(pattern, unit).unwrap_or_else(|| listed(pattern, unit));
    let mut parts = Vec::from_iter((seconds != [0]).then(|| phrase(Unit::Second)));
    let implies_more = |parts: &[String]| parts.last().is_some_and(|part| part.starts_with("every"));
    let on_the_hour = parts.is_empty() && minutes == [0] && evenly(pattern, Unit::Hour).is_some();
    if !(on_the_hour || minutes.len() == 60 && implies_more(&parts)) {
        parts.push(if implies_more(&parts) {
            listed(pattern, Unit::Minute).replacen("at", "during", 1)
        } else {
            phrase(Unit::Minute)
        });
    }
    match evenly(pattern, Unit::Hour) {
        Some(_) if hours.len() == 24 && implies_more(&parts) => {}
        Some(hourly) if !implies_more(&parts) => parts.push(hourly),
        _ => {
            let spans = hours.chunk_by(|first, second| first + 1 == *second);
            parts.push(join(
                spans
                    .map(|span| format!("from {:02}:00 to {:02}:59", span[0], span[span.len() - 1]))
                    .collect(),
            ));
        }
    }
    parts
}

fn days(pattern: &Pattern) -> Option<String> {
    let weekday = |day: u16| WEEKDAYS[usize::from(day % 7)].to_string();
    let special = |special: &Special| match *special {
        Special::LastDay => "the last day".into(),
        Special::LastWeekday => "the last weekday".into(),
        Special::NearestWeekday(day) => format!("the weekday nearest the {}", ordinal(day)),
        Special::BeforeLastDay(days) => format!("the {} to last day", ordinal(days + 1)),
        Special::NearestWeekdayBeforeLastDay(days) => {
            format!("the weekday nearest the {} to last day", ordinal(days + 1))
        }
        Special::NthWeekday(nth) => format!("the {} weekday", ordinal(nth)),
        Special::NthLastWeekday(nth) => format!("the {} to last weekday", ordinal(nth)),
        Special::NthLast { weekday: day, nth } => {
            format!("the {} to last {} of the month", ordinal(nth), weekday(day))
        }
        Special::Nth { weekday: day, nth } => format!("the {} {} of the month", ordinal(nth), weekday(day)),
        Special::Last { weekday: day } => format!("the last {} of the month", weekday(day)),
    };
    let [of_month, of_week] = [Unit::Day, Unit::Weekday].map(|unit| {
        let field = pattern.field(unit);
        let mut values = field.values.clone();
        let mut names = if unit == Unit::Day {
            runs(&values, |day| format!("the {}", ordinal(day)))
        } else {
            values.iter_mut().filter(|day| **day == 0).for_each(|sunday| *sunday = 7);
            values.sort_unstable();
            runs(&values, weekday)
        };
        let count = field.specials.len() as u16;
        let last_days = (1..count).map(Special::BeforeLastDay).chain([Special::LastDay]);
        if count > 1 && field.specials.iter().copied().eq(last_days) {
            names.push(format!("the last {count} days"));
        } else {
            names.extend(field.specials.iter().map(special));
        }
        (!field.is_all(unit)).then(|| join(names))
    });
    let month = if pattern.field(Unit::Month).is_all(Unit::Month) { " of the month" } else { "" };
    match (of_month, of_week, pattern.needs_both_days) {
        (Some(dates), Some(weekdays), true) => {
            Some(format!("on {dates}{month}, if it falls on {}", weekdays.replace(" and ", " or ")))
        }
        (Some(dates), Some(weekdays), false) => Some(format!("on {dates}{month}, and also on {weekdays}")),
        (Some(dates), None, true) => Some(format!("on {dates}{month}")),
        (None, Some(weekdays), true) => Some(format!("on {weekdays}")),
        _ => None,
    }
}

fn pattern(pattern: &Pattern) -> String {
    let mut parts = time_of_day(pattern);
    let is_daily = parts.len() == 1 && parts[0].starts_with("at");
    parts.extend(days(pattern).or(is_daily.then(|| "every day".into())));
    let within = |unit: Unit, name: fn(u16) -> String| {
        let field = pattern.field(unit);
        (!field.is_all(unit)).then(|| format!("in {}", join(runs(&field.values, name))))
    };
    parts.extend(within(Unit::Month, |month| MONTHS[usize::from(month) - 1].into()));
    parts.extend(within(Unit::Year, |year| year.to_string()));
    parts.join(", ")
}

fn span(span: &Span) -> String {
    let mut left = [span.months, span.days, span.micros];
    let count = |(name, _, unit): &(&str, _, Span)| {
        let (place, size) =
            [unit.months, unit.days, unit.micros].into_iter().enumerate().find(|(_, size)| *size > 0)?;
        let count = if *name == "week" && left[place] % 7 != 0 { 0 } else { left[place] / size };
        left[place] -= count * size;
        (count > 0).then(|| format!("{count} {name}{}", if count == 1 { "" } else { "s" }))
    };
    join(UNITS.iter().filter_map(count).collect())
}

pub fn describe(parsed: &Parsed) -> String {
    let mut text = match &*parsed.expression {
        Expression::Rules(recurrence) => recurrence.describe(),
        Expression::Cron(patterns) => patterns.iter().map(pattern).collect::<Vec<_>>().join("; and "),
        Expression::Every(every) => {
            let length = span(every);
            format!(
                "every {}",
                length.strip_prefix("1 ").filter(|unit| !unit.contains(' ')).unwrap_or(&length)
            )
        }
        Expression::After(after) => format!("{} after the previous run finishes", span(after)),
        Expression::At(moment) => {
            let offset = moment.offset.and_then(chrono::FixedOffset::east_opt);
            format!(
                "once, at {}{}",
                moment.local,
                offset.map_or(String::new(), |offset| format!(" {offset}"))
            )
        }
        Expression::Reboot => "once each time the server starts".into(),
    };
    if let Some(zone) = &parsed.zone {
        text += &format!(" ({zone})");
    }
    if parsed.is_spread {
        text += ", for example: the schedule's name picks the value of each H";
    }
    text[..1].make_ascii_uppercase();
    text
}
