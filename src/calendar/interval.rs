//! Intervals in words, in Go's spelling and in ISO 8601.

use super::{END_OF_TIME, MICROS, Refusal, Zone, refuse, zone};
use chrono::{DateTime, Months};

const DAY: i64 = zone::DAY * MICROS;
const AVERAGE_MONTH: i64 = 2_629_746 * MICROS;
const SHORTEST: i64 = 10_000;
const LONGEST: i64 = 1_200 * AVERAGE_MONTH;
const EXAMPLES: &str = "Write it as '90 seconds', '1h30m', '3 days and 4 hours' or 'PT5M'.";

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Span {
    pub(super) months: i64,
    pub(super) days: i64,
    pub(super) micros: i64,
}

const fn fixed(micros: i64) -> Span {
    Span { months: 0, days: 0, micros }
}

/// Each unit's name, its other spellings, and its length.
pub(super) const UNITS: [(&str, &[&str], Span); 8] = [
    ("year", &["y", "yr", "yrs"], Span { months: 12, days: 0, micros: 0 }),
    ("month", &["mo", "mos", "mons"], Span { months: 1, days: 0, micros: 0 }),
    ("week", &["w", "wk", "wks"], Span { months: 0, days: 7, micros: 0 }),
    ("day", &["d"], Span { months: 0, days: 1, micros: 0 }),
    ("hour", &["h", "hr", "hrs"], fixed(3_600 * MICROS)),
    ("minute", &["m", "min", "mins"], fixed(60 * MICROS)),
    ("second", &["s", "sec", "secs"], fixed(MICROS)),
    ("millisecond", &["ms", "msec", "msecs"], fixed(1_000)),
];

fn unit_named(word: &str) -> Result<usize, Refusal> {
    if word == "M" {
        return refuse("M could mean minutes or months", "Write the unit out.");
    }
    let lower = word.to_ascii_lowercase();
    let is_it = |(name, others, _): &(&str, &[&str], Span)| {
        lower.strip_suffix('s').unwrap_or(&lower) == *name || others.contains(&&*lower)
    };
    UNITS
        .iter()
        .position(is_it)
        .map_or_else(|| refuse(format!("\"{word}\" is not a unit of time"), EXAMPLES), Ok)
}

/// Splits "1h 30.5m" into its numbers and the words after them.
fn terms(text: &str) -> Result<Vec<(&str, &str)>, Refusal> {
    fn split_run(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
        text.split_at(text.find(|letter| !belongs(letter)).unwrap_or(text.len()))
    }
    let (mut rest, mut terms) = (text, Vec::new());
    loop {
        let (number, after_number) = split_run(rest, |letter| letter.is_ascii_digit() || letter == '.');
        let (word, after_word) = split_run(after_number.trim_start(), |letter| letter.is_ascii_alphabetic());
        match (number, word) {
            ("", _) => return refuse(format!("a positive number was expected at \"{rest}\""), EXAMPLES),
            (_, "") => return refuse(format!("the number {number} has no unit"), EXAMPLES),
            _ => terms.push((number, word)),
        }
        rest = after_word.trim_start_matches([' ', ',']);
        if rest.is_empty() {
            return Ok(terms);
        }
        rest = rest.get(..4).filter(|word| word.eq_ignore_ascii_case("and ")).map_or(rest, |_| &rest[4..]);
    }
}

fn iso_terms(text: &str) -> Result<Vec<(&str, usize)>, Refusal> {
    let (date, time) = text.split_once('T').unwrap_or((text, ""));
    let mut found = Vec::new();
    for (part, letters, first_unit) in
        [(date, "YMWD", 0), (time, "HMS", 4)].into_iter().filter(|(part, ..)| !part.is_empty())
    {
        for (number, letter) in terms(part)? {
            let Some(place) = letters.find(letter).filter(|_| letter.len() == 1) else {
                return refuse(
                    format!("{letter} is out of place in an ISO 8601 duration"),
                    "Hours, minutes and seconds follow a T, as in P1DT2H.",
                );
            };
            found.push((number, first_unit + place));
        }
    }
    Ok(found)
}

/// The number in millionths.
fn amount(number: &str) -> Result<i128, Refusal> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{:0<6}", fraction.trim_end_matches('0'));
    match digits.parse::<i64>() {
        Ok(amount) if digits.len() == whole.len() + 6 && number != "." => Ok(amount.into()),
        _ => refuse(format!("the number {number} is malformed, too large or too precise"), EXAMPLES),
    }
}

impl Span {
    pub(super) fn parse_after_every(text: &str) -> Result<Self, Refusal> {
        let alone = UNITS.iter().any(|(name, ..)| text.eq_ignore_ascii_case(name));
        if alone { Self::parse(&format!("1 {text}")) } else { Self::parse(text) }
    }

    pub(super) fn parse(text: &str) -> Result<Self, Refusal> {
        let upper = text.to_ascii_uppercase();
        let terms = match upper.strip_prefix('P') {
            Some(iso) => iso_terms(iso)?,
            None => terms(text)?
                .into_iter()
                .map(|(number, word)| Ok((number, unit_named(word)?)))
                .collect::<Result<_, _>>()?,
        };
        let (mut months, mut days, mut micros, mut seen) = (0, 0, 0, [false; UNITS.len()]);
        for (number, place) in terms {
            let (amount, (name, _, unit)) = (amount(number)?, UNITS[place]);
            if std::mem::replace(&mut seen[place], true) {
                return refuse(format!("it has {name}s twice"), EXAMPLES);
            }
            months += amount * i128::from(unit.months);
            days += amount * i128::from(unit.days);
            micros += amount * i128::from(unit.micros);
        }
        let one = i128::from(MICROS);
        if months % one != 0 {
            return refuse("a fraction of a month has no fixed length", "Use weeks or days.");
        }
        let (months, micros, days) =
            (months / one, (micros + days % one * i128::from(DAY)) / one, days / one);
        match months * i128::from(AVERAGE_MONTH) + days * i128::from(DAY) + micros {
            length if length < SHORTEST.into() => refuse("it is shorter than 10 milliseconds", EXAMPLES),
            length if length > LONGEST.into() => {
                refuse("it is longer than 100 years", "Use @at for a single run.")
            }
            _ => Ok(Self { months: months as i64, days: days as i64, micros: micros as i64 }),
        }
    }

    pub(super) fn is_fixed(&self) -> bool {
        self.months == 0 && self.days == 0
    }

    /// Every fire counts from the anchor, so the 31st comes back after a shorter month.
    pub(super) fn nth(&self, zone: &impl Zone, anchor: i64, index: i64) -> Option<i64> {
        let mut time = anchor;
        if !self.is_fixed() && index != 0 {
            let local = DateTime::from_timestamp_micros(
                anchor + zone.offset_until(anchor.div_euclid(MICROS)).0 * MICROS,
            )?;
            let months = Months::new(u32::try_from(self.months * index.abs()).ok()?);
            let local = if index > 0 {
                local.checked_add_months(months)?
            } else {
                local.checked_sub_months(months)?
            };
            time = zone::to_utc(
                zone,
                Some(local.timestamp_micros() + self.days * index * DAY)
                    .filter(|local| *local < END_OF_TIME)?,
            );
        }
        Some(time + self.micros * index)
    }

    /// The index of the first fire later than `time`. It is negative for one before the anchor.
    pub(super) fn index_after(&self, zone: &impl Zone, anchor: i64, time: i64) -> i64 {
        let estimate =
            (time - anchor).div_euclid(self.months * AVERAGE_MONTH + self.days * DAY + self.micros);
        if self.is_fixed() {
            return estimate + 1;
        }
        let mut index = estimate - 2;
        while self.nth(zone, anchor, index).is_some_and(|fire| fire <= time) {
            index += 1;
        }
        index
    }

    /// How many fires there are from the anchor, itself included, up to `time`.
    pub(super) fn fires_until(&self, zone: &impl Zone, anchor: i64, time: i64) -> i64 {
        if time < anchor { 0 } else { self.index_after(zone, anchor, time).max(0) }
    }
}
