//! One cron pattern, as bit masks. croner decides which days match.

use super::field::{Field, Unit};
use super::special::Place;
use super::spread::Spread;
use super::{Refusal, refuse};
use chrono::{Datelike, NaiveDate};
use croner::parser::CronParser;
use std::cell::OnceCell;

const UNITS: [Unit; 7] =
    [Unit::Second, Unit::Minute, Unit::Hour, Unit::Day, Unit::Month, Unit::Weekday, Unit::Year];
const MACROS: [(&str, &str); 7] = [
    ("@HOURLY", "0 * * * *"),
    ("@DAILY", "0 0 * * *"),
    ("@MIDNIGHT", "0 0 * * *"),
    ("@WEEKLY", "0 0 * * 0"),
    ("@MONTHLY", "0 0 1 * *"),
    ("@YEARLY", "0 0 1 1 *"),
    ("@ANNUALLY", "0 0 1 1 *"),
];

#[derive(Clone)]
pub struct Pattern {
    fields: [Field; 7],
    pub(super) needs_both_days: bool,
    /// Fires at a time on the wall clock, once, whatever daylight saving does.
    pub(super) is_fixed_time: bool,
    pub(super) seconds: u64,
    pub(super) minutes: u64,
    pub(super) hours: u64,
    /// The two day fields, each on its own.
    evaluators: [Option<std::rc::Rc<croner::Cron>>; 2],
    /// The matching days depend only on a month's length and the weekday that it starts on.
    days: [[OnceCell<u32>; 7]; 4],
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        (&self.fields, self.needs_both_days, self.is_fixed_time)
            == (&other.fields, other.needs_both_days, other.is_fixed_time)
    }
}

pub(super) fn split_fields(text: &str) -> Result<Vec<String>, Refusal> {
    let mut text = text.to_ascii_uppercase();
    if text.starts_with('@') {
        let Some((_, pattern)) = MACROS.iter().find(|(name, _)| *name == text) else {
            return refuse(
                format!("{} is not a macro that can stand here", text.to_ascii_lowercase()),
                "The macros are @hourly, @daily, @weekly, @monthly and @yearly. @reboot, @at, @after and @every stand alone.",
            );
        };
        text = pattern.to_string();
    }
    // No field starts or ends with one of these, so a space beside them never separates fields.
    for joint in [",", "-", "/", "#"] {
        text = text.replace(&format!("{joint} "), joint);
    }
    for joint in [",", "-", "/", "#"] {
        text = text.replace(&format!(" {joint}"), joint);
    }
    Ok(text.split_whitespace().map(String::from).collect())
}

/// Neither has five fields, where the numbers are cron's.
fn refuse_numbered_quartz_weekday(texts: &[String]) -> Result<(), Refusal> {
    let (day, weekday) = (&texts[Unit::Day as usize], &texts[Unit::Weekday as usize]);
    let names_by_number = |item: &str| {
        item.split(['/', '#'])
            .next()
            .is_some_and(|days| days.contains(|letter: char| letter.is_ascii_digit()))
    };
    if day == "?" && weekday.split(',').any(names_by_number) {
        return refuse(
            format!(
                "in the day of week field, {weekday} beside ? is ambiguous: Quartz counts Sunday as 1, and Spring as 0"
            ),
            "Write weekdays as names, such as MON-FRI.",
        );
    }
    Ok(())
}

/// Whether `-5` or `/5` stands alone, where it may be a field with a typing error in it.
fn has_detached_operator(text: &str) -> bool {
    text.split(' ').any(|word| word.len() > 1 && word.starts_with(['-', '/']))
}

impl Pattern {
    pub(super) fn parse(text: &str, spread: &Spread) -> Result<Self, Refusal> {
        if has_detached_operator(text) {
            return refuse("a field starts with - or /", "Write a range as 1-5 and a step as */5.");
        }
        let mut texts = split_fields(text)?;
        match texts.len() {
            5 => texts.insert(0, "0".into()),
            6 if texts[2] == "?" || texts[4] == "?" => {
                return refuse(
                    "six fields start with seconds, but its ? stands where AWS has a day field",
                    "Write an AWS schedule as cron(0 12 * * ? *).",
                );
            }
            6 | 7 => refuse_numbered_quartz_weekday(&texts)?,
            count => {
                return refuse(
                    format!(
                        "it has {count} field{}, and a cron pattern has 5, 6 or 7",
                        if count == 1 { "" } else { "s" }
                    ),
                    "Five fields are minute, hour, day of month, month and day of week. For an interval, write 'every 5 minutes'.",
                );
            }
        }
        texts.resize(7, "*".into());
        Self::of_texts(&texts, spread)
    }

    /// From all seven fields, in upper case.
    pub(super) fn of_texts(texts: &[String], spread: &Spread) -> Result<Self, Refusal> {
        let mut fields: [Field; 7] = Default::default();
        for ((field, unit), text) in fields.iter_mut().zip(UNITS).zip(texts) {
            let text = text.strip_prefix('+').filter(|_| unit == Unit::Weekday).unwrap_or(text);
            *field = Field::parse(unit, text, spread)?;
        }
        let (day, weekday) = (&texts[Unit::Day as usize], &texts[Unit::Weekday as usize]);
        let needs_both_days = day.starts_with(['*', '?']) || weekday.starts_with(['*', '?', '+']);
        if !needs_both_days && texts.iter().any(|text| text.split(',').any(Spread::is_in)) {
            return refuse(
                "with H, two day fields are ambiguous: Jenkins needs both to match, and cron either",
                "Write +FRI to ask for both, or join two patterns with a semicolon.",
            );
        }
        let repeats = |text: &String| text.starts_with('*') || text.starts_with("H/");
        Self::new(fields, needs_both_days, !texts[..3].iter().any(repeats))
    }

    pub(super) fn new(
        fields: [Field; 7],
        needs_both_days: bool,
        is_fixed_time: bool,
    ) -> Result<Self, Refusal> {
        let evaluator = |unit: Unit| {
            let field = &fields[unit as usize];
            let list = if field.is_all(unit) { String::new() } else { field.for_croner() };
            if list.is_empty() {
                return Ok(None);
            }
            let pattern =
                if unit == Unit::Day { format!("0 0 {list} * *") } else { format!("0 0 * * {list}") };
            match CronParser::new().parse(&pattern) {
                Ok(cron) => Ok(Some(cron.into())),
                Err(cause) => refuse(format!("in the {} field, {cause}", unit.name()), "Simplify the field."),
            }
        };
        let evaluators = [evaluator(Unit::Day)?, evaluator(Unit::Weekday)?];
        let [seconds, minutes, hours] =
            [0, 1, 2].map(|place| fields[place].values.iter().fold(0, |mask, value| mask | 1 << value));
        Ok(Self {
            fields,
            needs_both_days,
            is_fixed_time,
            seconds,
            minutes,
            hours,
            evaluators,
            days: Default::default(),
        })
    }

    pub(super) fn every_second() -> Self {
        thread_local!(static PATTERN: Pattern = Pattern::parse("* * * * * *", &Spread::default()).expect("a valid pattern"));
        PATTERN.with(Self::clone)
    }

    pub(super) fn field(&self, unit: Unit) -> &Field {
        &self.fields[unit as usize]
    }

    /// The last year that it can match, if there is one.
    pub(super) fn last_year(&self) -> Option<i32> {
        let years = self.field(Unit::Year);
        years.values.last().filter(|_| !years.is_all(Unit::Year)).map(|year| i32::from(*year))
    }

    /// Bit `n` is set if day `n + 1` matches in the month that starts on `first`.
    pub(super) fn days_of(&self, first: NaiveDate) -> u32 {
        let has = |unit: Unit, value: i64| {
            self.field(unit).is_all(unit) || self.field(unit).values.binary_search(&(value as u16)).is_ok()
        };
        if !has(Unit::Month, first.month().into()) || !has(Unit::Year, first.year().into()) {
            return 0;
        }
        let (length, first_weekday) =
            (u32::from(first.num_days_in_month()), first.weekday().num_days_from_sunday());
        let matches = |index: &u32| {
            let place = Place { day: index + 1, length, weekday: (first_weekday + index) % 7 };
            let named = croner::Weekday::from_days_from_sunday(place.weekday);
            let [day, weekday] = [(Unit::Day, 0), (Unit::Weekday, 1)].map(|(unit, evaluator)| {
                self.field(unit).is_all(unit)
                    || self.field(unit).specials.iter().any(|special| special.matches_without_croner(place))
                    || self.evaluators[evaluator].as_ref().is_some_and(|cron| {
                        cron.pattern.day_match(first.year(), first.month(), place.day, named).unwrap_or(false)
                    })
            });
            if self.needs_both_days { day && weekday } else { day || weekday }
        };
        *self.days[length as usize - 28][first_weekday as usize]
            .get_or_init(|| (0..length).filter(matches).fold(0, |mask, index| mask | 1 << index))
    }
}
