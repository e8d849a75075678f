//! The properties around a rule: `DTSTART`, `RRULE`, `RDATE` and `EXDATE`.

use super::super::moment::Moment;
use super::super::zone_name::{ZoneName, is_utc};
use super::super::{Refusal, refuse};
use super::Recurrence;
use super::instances::Rule;
use super::parts::Parts;
use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};

pub(super) const EXAMPLE: &str =
    "Write it as 'DTSTART;TZID=Europe/Berlin:20300101T090000 RRULE:FREQ=WEEKLY;INTERVAL=2;BYDAY=TU'.";
const MOST_RULES: usize = 5;
const TIMING: &str = "DTSTART RRULE RDATE EXDATE EXRULE";
/// What else a pasted event may have. None of it says when the event starts.
const IGNORED: &str = "BEGIN END DTEND DURATION DTSTAMP UID SUMMARY DESCRIPTION LOCATION STATUS SEQUENCE \
    CREATED LAST-MODIFIED TRANSP CLASS CATEGORIES ORGANIZER ATTENDEE URL PRIORITY VERSION PRODID CALSCALE METHOD";

fn is_among(names: &str, word: &str) -> bool {
    word.split_once([':', ';'])
        .is_some_and(|(name, _)| names.split(' ').any(|it| it.eq_ignore_ascii_case(name)))
}

pub fn is_one(text: &str) -> bool {
    is_among(TIMING, text) || is_among("BEGIN", text) || text.to_ascii_uppercase().contains("FREQ=")
}

/// Line breaks have become spaces by now. A word that starts no property continues one, as a folded line does.
fn properties(text: &str) -> Vec<String> {
    let text = text.replace("\\r", " ").replace("\\n", " ").replace(";RRULE:", " RRULE:");
    let mut found: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        let is_named = is_among(TIMING, word) || is_among(IGNORED, word) || word.starts_with("X-");
        let has_frequency = |text: &str| text.to_ascii_uppercase().contains("FREQ=");
        let is_in_rule = |last: &str| is_among("RRULE", last) && !has_frequency(last);
        match found.last_mut() {
            _ if is_named => found.push(word.into()),
            Some(last) if !has_frequency(word) || is_in_rule(last) => *last += word,
            _ => found.push(format!("RRULE:{word}")),
        }
    }
    found
}

/// A date, or a date and time.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    pub date: NaiveDate,
    pub time: Option<NaiveTime>,
    pub is_utc: bool,
}

impl Stamp {
    pub fn parse(name: &str, text: &str) -> Result<Self, Refusal> {
        let (local, is_utc) = text.strip_suffix('Z').map_or((text, false), |local| (local, true));
        let (date, time) = local.split_once('T').map_or((local, None), |(date, time)| (date, Some(time)));
        let date = NaiveDate::parse_from_str(date, "%Y%m%d").ok().filter(|_| date.len() == 8);
        let clock = |time: &str| {
            let read = NaiveTime::parse_from_str(time, "%H%M%S").ok();
            read.filter(|read| time.len() == 6 && read.nanosecond() == 0)
        };
        match (date.filter(|date| date.year() >= 1900), time.map(clock)) {
            (Some(date), None | Some(Some(_))) => Ok(Self { date, time: time.and_then(clock), is_utc }),
            _ => refuse(
                format!("{name} \"{text}\" is not a valid date or time from the year 1900 on"),
                "Write it as 20300131, 20300131T090000, or 20300131T090000Z for UTC.",
            ),
        }
    }

    /// `time` stands in if it has none.
    pub fn at(self, time: NaiveTime) -> Moment {
        let local = NaiveDateTime::new(self.date, self.time.unwrap_or(time));
        Moment { local, offset: (self.is_utc && self.time.is_some()).then_some(0) }
    }
}

/// The values of a property, after the parameters that `head` has behind its name.
fn stamps(name: &str, head: &str, values: &str, zone: &mut ZoneName) -> Result<Vec<Stamp>, Refusal> {
    let mut in_utc = false;
    for parameter in head.split(';').skip(1) {
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        match (key.to_ascii_uppercase().as_str(), value.trim_matches('"')) {
            ("TZID", named) if is_utc(named) && name != "DTSTART" => in_utc = true,
            ("TZID", named) => zone.set(named)?,
            ("VALUE", kind) if ["DATE", "DATE-TIME", "PERIOD"].contains(&&*kind.to_ascii_uppercase()) => {}
            _ => return refuse(format!("{name} has the unknown parameter \"{parameter}\""), EXAMPLE),
        }
    }
    let stamp = |value: &str| {
        let start = value.split_once('/').filter(|_| name == "RDATE").map_or(value, |(start, _)| start);
        Stamp::parse(name, start).map(|stamp| Stamp { is_utc: stamp.is_utc || in_utc, ..stamp })
    };
    values.trim_end_matches(';').split(',').map(stamp).collect()
}

impl Recurrence {
    pub(in crate::calendar) fn parse(text: &str, zone: &mut ZoneName) -> Result<Self, Refusal> {
        let (mut starts, mut rules, mut added, mut removed) = (vec![], vec![], vec![], vec![]);
        for property in properties(text).iter().filter(|property| is_among(TIMING, property)) {
            let Some((head, value)) = property.split_once(':') else {
                return refuse(format!("\"{property}\" has no colon before its value"), EXAMPLE);
            };
            let (name, value) = (head.split(';').next().unwrap_or(head), value.to_ascii_uppercase());
            match name.to_ascii_uppercase().as_str() {
                "DTSTART" => starts.extend(stamps("DTSTART", head, &value, zone)?),
                "RDATE" => added.extend(stamps("RDATE", head, &value, zone)?),
                "EXDATE" => removed.extend(stamps("EXDATE", head, &value, zone)?),
                "RRULE" => rules.push(Parts::parse(&value, &mut starts)?),
                _ => return refuse("RFC 5545 has no EXRULE", "Use EXDATE, or the exclude argument."),
            }
        }
        let start = match starts[..] {
            [_, _, ..] => {
                return refuse("it has more than one DTSTART", "Paste one event, without VTIMEZONE.");
            }
            _ if rules.len() > MOST_RULES => {
                return refuse(
                    format!("it has more than {MOST_RULES} RRULEs"),
                    "Register several schedules.",
                );
            }
            _ if rules.is_empty() && added.is_empty() => {
                return refuse("it has neither RRULE nor RDATE", EXAMPLE);
            }
            _ => starts.first().copied(),
        };
        if start.is_some_and(|start| start.is_utc) {
            zone.set("UTC")?;
        }
        added.extend(start.filter(|_| rules.is_empty()));
        let time = start.and_then(|start| start.time).unwrap_or_default();
        let (removed, days): (Vec<_>, Vec<_>) = removed.into_iter().partition(|stamp| stamp.time.is_some());
        Ok(Self {
            rules: rules.into_iter().map(|parts| Rule::new(parts, start)).collect::<Result<_, _>>()?,
            added: added.into_iter().map(|stamp| stamp.at(time)).collect(),
            removed: removed.into_iter().map(|stamp| stamp.at(time)).collect(),
            removed_days: days.into_iter().map(|stamp| stamp.date.to_epoch_days().into()).collect(),
        })
    }
}
