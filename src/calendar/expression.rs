//! Tells the dialects apart, after undoing what typing and pasting do to them.

use super::cron::Pattern;
use super::interval::Span;
use super::moment::Moment;
use super::rrule::{self, Recurrence};
use super::spread::Spread;
use super::zone_name::ZoneName;
use super::{Refusal, aws, english, refuse, systemd};
use std::rc::Rc;

const MOST_PATTERNS: usize = 100;
const EXAMPLES: &str =
    "Write cron such as '0 9 * * MON-FRI', an interval such as 'every 5 minutes', or '@at 2030-01-01 09:00'.";

pub enum Expression {
    Cron(Vec<Pattern>),
    Rules(Recurrence),
    Every(Span),
    After(Span),
    At(Moment),
    Reboot,
}

pub struct Parsed {
    pub expression: Rc<Expression>,
    /// The zone that it names, which nobody has looked up yet.
    pub zone: Option<String>,
    /// Whether it has an `H`, and so depends on the schedule's name.
    pub is_spread: bool,
}

pub(super) fn clean(text: &str) -> String {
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

/// The first two fields of a cron pattern hold no letter but H.
fn looks_like_interval(text: &str) -> bool {
    let has_unit =
        text.split(' ').take(2).any(|word| word.contains(|letter: char| letter.is_ascii_alphabetic()));
    let is_iso = text.starts_with(['P', 'p']) && !text.contains(' ');
    is_iso
        || (has_unit
            && !text.contains('*')
            && text.starts_with(|letter: char| letter.is_ascii_digit() || ".-".contains(letter)))
}

fn looks_like_cron(text: &str) -> bool {
    let is_numeric = |item: &str| {
        let item = item.strip_prefix(['H', 'h']).unwrap_or(item);
        !item.contains(|letter: char| letter.is_alphabetic() || letter == ':')
    };
    text.starts_with('@')
        || text.contains('*')
        || text.split(' ').take(2).all(|word| word.split(',').all(is_numeric))
}

pub(super) fn limit_patterns(count: usize) -> Result<(), Refusal> {
    if count > MOST_PATTERNS {
        return refuse(
            format!("it joins more than {MOST_PATTERNS} patterns"),
            "Use lists such as 1,15 within a field.",
        );
    }
    Ok(())
}

/// The members of a union.
pub(super) fn parts(text: &str) -> Result<Vec<&str>, Refusal> {
    let parts: Vec<_> = text.strip_suffix(';').unwrap_or(text).split(';').map(str::trim).collect();
    limit_patterns(parts.len()).map(|()| parts)
}

fn single(text: &str, zone: &mut ZoneName, spread: &Spread) -> Result<Expression, Refusal> {
    let text = zone.take_prefix(text)?;
    if let Some(rest) = after_word(text, "@at") {
        // There, UTC is an offset, which may stand beside any zone.
        let in_zone = |refusal| zone.take_suffix(rest).map_or(Err(refusal), Moment::parse);
        return Moment::parse(rest).or_else(in_zone).map(Expression::At);
    }
    let text = zone.take_suffix(text)?;
    if text.is_empty() {
        return refuse("it is empty", EXAMPLES);
    } else if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return refuse("a bare number has no unit", "Add one, as in '30 seconds' or '30 minutes'.");
    } else if text.eq_ignore_ascii_case("@reboot") {
        return Ok(Expression::Reboot);
    } else if let Some(rest) = after_word(text, "@after") {
        return Span::parse(rest).map(Expression::After);
    } else if let Some(rest) = after_word(text, "@every") {
        return Span::parse_after_every(rest).map(Expression::Every);
    }
    let interval = match after_word(text, "every") {
        Some(rest) => Some(Span::parse_after_every(rest)),
        None => looks_like_interval(text).then(|| Span::parse(text)),
    };
    if let Some(Ok(span)) = interval {
        Ok(Expression::Every(span))
    } else if let Some(expression) = aws::parse(text).or_else(|| systemd::parse(text)) {
        expression
    } else if looks_like_cron(text) {
        Pattern::parse(text, spread).map(|pattern| Expression::Cron(vec![pattern]))
    } else if let Some(Err(refusal)) = interval.filter(|_| !english::has_own_words(text)) {
        Err(refusal)
    } else {
        english::parse(text)
    }
}

fn union(text: &str, zone: &mut ZoneName, spread: &Spread) -> Result<Expression, Refusal> {
    let text = systemd::settings_as_union(text);
    let (parts, mut patterns) = (parts(&text)?, Vec::new());
    for part in &parts {
        match single(part, zone, spread)? {
            Expression::Cron(more) => patterns.extend(more),
            other if parts.len() == 1 => return Ok(other),
            _ => {
                return refuse(
                    format!("\"{part}\" cannot be joined to another expression"),
                    "An interval, @at, @after and @reboot stand alone. Register a schedule for each.",
                );
            }
        }
        limit_patterns(patterns.len())?;
    }
    Ok(Expression::Cron(patterns))
}

impl Parsed {
    /// `name` is the schedule's.
    pub fn new(text: &str, name: &str) -> Result<Self, Refusal> {
        let (text, mut zone, spread) = (clean(text), ZoneName::default(), Spread::by(name));
        let text = zone.take_prefix(&text)?;
        let expression = match rrule::is_one(text) {
            true => Expression::Rules(Recurrence::parse(zone.take_suffix(text)?, &mut zone)?),
            false => union(text, &mut zone, &spread)?,
        };
        Ok(Self { expression: expression.into(), zone: zone.into_name(), is_spread: spread.was_used() })
    }
}

impl Expression {
    /// Whether two expressions are the same but for spelling.
    pub fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Cron(these), Self::Cron(those)) => these == those,
            (Self::Every(this), Self::Every(that)) | (Self::After(this), Self::After(that)) => this == that,
            (Self::Rules(these), Self::Rules(those)) => these == those,
            (Self::At(this), Self::At(that)) => this == that,
            (Self::Reboot, Self::Reboot) => true,
            _ => false,
        }
    }
}
