//! Tells the kinds of expression apart, after undoing what typing and pasting do to them.

use super::cron::Pattern;
use super::interval::Span;
use super::{MICROS, Refusal, Zone, refuse, zone};
use chrono::{DateTime, Datelike, NaiveDateTime};

const MOST_PATTERNS: usize = 100;
const EXAMPLES: &str =
    "Write cron such as '0 9 * * MON-FRI', an interval such as 'every 5 minutes', or '@at 2030-01-01 09:00'.";

pub enum Expression {
    Cron(Vec<Pattern>),
    Every(Span),
    After(Span),
    At(Moment),
    Reboot,
}

#[derive(Default)]
pub struct Exclusion(pub(super) Vec<Pattern>);

#[derive(PartialEq)]
pub struct Moment {
    pub(super) local: NaiveDateTime,
    /// Seconds east of UTC, if the expression says.
    pub(super) offset: Option<i32>,
}

impl Moment {
    fn parse(text: &str) -> Result<Self, Refusal> {
        let text = text.to_ascii_uppercase().replace("UTC", "Z").replacen('T', " ", 1);
        let text = if text.contains(':') { text } else { format!("{text} 00:00") };
        let read = |format: &str| match DateTime::parse_from_str(&text, &format!("{format} %#z")) {
            Ok(time) => {
                Some(Self { local: time.naive_local(), offset: Some(time.offset().local_minus_utc()) })
            }
            Err(_) => {
                NaiveDateTime::parse_from_str(&text, format).ok().map(|local| Self { local, offset: None })
            }
        };
        match ["%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M"].into_iter().find_map(read) {
            Some(moment) if (1970..=9999).contains(&moment.local.year()) => Ok(moment),
            _ => refuse(
                "@at needs a valid date and time",
                "Write it as '@at 2030-01-31 09:00', with an offset such as +02:00 if you want one.",
            ),
        }
    }

    pub(super) fn in_zone(&self, zone: &impl Zone) -> i64 {
        let local = self.local.and_utc().timestamp_micros();
        self.offset.map_or_else(|| zone::to_utc(zone, local), |offset| local - i64::from(offset) * MICROS)
    }
}

fn clean(text: &str) -> String {
    let plain = text.chars().filter_map(|letter| match letter {
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => None,
        '\u{2010}'..='\u{2014}' | '\u{2212}' => Some('-'),
        '\'' | '`' | '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => Some('"'),
        other => Some(other),
    });
    let plain: String = plain.collect();
    let plain = plain.trim();
    let unquoted = plain.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(plain);
    unquoted.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The rest of `text`, if it begins with the word.
fn after_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
    first.eq_ignore_ascii_case(word).then_some(rest)
}

/// The first two fields of a cron pattern never hold a letter.
fn looks_like_interval(text: &str) -> bool {
    let has_unit =
        text.split(' ').take(2).any(|word| word.contains(|letter: char| letter.is_ascii_alphabetic()));
    let is_iso = text.starts_with(['P', 'p']) && !text.contains(' ');
    is_iso
        || (has_unit
            && !text.contains('*')
            && text.starts_with(|letter: char| letter.is_ascii_digit() || ".-".contains(letter)))
}

fn patterns(text: &str) -> Result<Vec<Pattern>, Refusal> {
    let parts: Vec<_> = text.strip_suffix(';').unwrap_or(text).split(';').map(str::trim).collect();
    if parts.len() > MOST_PATTERNS {
        return refuse(
            format!("it joins more than {MOST_PATTERNS} patterns"),
            "Use lists such as 1,15 within a field.",
        );
    }
    parts.into_iter().map(Pattern::parse).collect()
}

impl Expression {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let text = &clean(text);
        if text.is_empty() {
            refuse("it is empty", EXAMPLES)
        } else if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
            refuse("a bare number has no unit", "Add one, as in '30 seconds' or '30 minutes'.")
        } else if text.to_ascii_uppercase().contains("TZ=") {
            refuse("it names a time zone", "Pass the zone as the timezone argument.")
        } else if text.eq_ignore_ascii_case("@reboot") {
            Ok(Self::Reboot)
        } else if let Some(rest) = after_word(text, "@at") {
            Moment::parse(rest).map(Self::At)
        } else if let Some(rest) = after_word(text, "@after") {
            Span::parse(rest).map(Self::After)
        } else if let Some(rest) = after_word(text, "every").or(after_word(text, "@every")) {
            Span::parse_after_every(rest).map(Self::Every)
        } else if looks_like_interval(text) {
            Span::parse(text).map(Self::Every)
        } else {
            patterns(text).map(Self::Cron)
        }
    }

    /// Whether two expressions are the same but for spelling.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Cron(these), Self::Cron(those)) => these == those,
            (Self::Every(this), Self::Every(that)) | (Self::After(this), Self::After(that)) => this == that,
            (Self::At(this), Self::At(that)) => this == that,
            (Self::Reboot, Self::Reboot) => true,
            _ => false,
        }
    }
}

impl Exclusion {
    pub fn parse(text: &str) -> Result<Self, Refusal> {
        let patterns = patterns(&clean(text))?;
        if patterns.iter().any(|pattern| pattern.seconds != 1 && pattern.seconds.count_ones() != 60) {
            return refuse(
                "its second field picks seconds, but whole minutes are excluded",
                "Write it with five fields.",
            );
        }
        Ok(Self(patterns))
    }

    pub fn is_like(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}
