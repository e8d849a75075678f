//! Finds the zone that an expression names. It goes by the look of a word, so that a misspelt zone is
//! reported as a zone.

use super::field::Unit;
use super::{Refusal, refuse};

const USE_A_NAME: &str = "Use a name from pg_timezone_names, such as America/Chicago.";
const UTC: &str = "UTC GMT UCT Zulu Universal Greenwich GMT0 GMT+0 GMT-0";
/// The other names in the time zone database that have no slash.
const PLAIN_NAMES: &str = "CET CST6CDT Cuba EET EST5EDT Egypt Eire GB GB-Eire HST Hongkong Iceland Iran \
    Israel Jamaica Japan Kwajalein Libya MET MST7MDT NZ NZ-CHAT Navajo PRC PST8PDT Poland Portugal ROC ROK \
    Singapore Turkey W-SU WET";
/// The database has EST and MST, but without the daylight saving that most writers mean.
const ABBREVIATIONS: &str = "ET EST EDT CT CST CDT MT MST MDT PT PST PDT AKST AKDT AST ADT NST NDT BRT ART \
    BST IST CEST EEST WEST MSK SAST WAT EAT GST PKT ICT WIB SGT HKT PHT JST KST AEST AEDT ACST ACDT AWST \
    NZST NZDT Eastern Central Mountain Pacific";

fn is_among(names: &str, word: &str) -> bool {
    names.split(' ').any(|name| name.eq_ignore_ascii_case(word))
}

pub fn is_utc(name: &str) -> bool {
    let is_etc = name.get(..4).is_some_and(|area| area.eq_ignore_ascii_case("Etc/"));
    is_among(UTC, if is_etc { &name[4..] } else { name })
}

fn looks_like_zone(word: &str) -> bool {
    let Some((area, place)) = word.split_once('/') else {
        return is_utc(word) || is_among(PLAIN_NAMES, word);
    };
    area.len() > 1
        && area.chars().all(char::is_alphabetic)
        && Unit::Weekday.named(area).or(Unit::Month.named(area)).is_none()
        && place.starts_with(char::is_alphabetic)
        && !place.contains([':', ';', '='])
}

fn looks_like_offset(word: &str) -> bool {
    word.split_once(['+', '-']).is_some_and(|(base, hours)| {
        hours.starts_with(|letter: char| letter.is_ascii_digit())
            && (is_utc(base) || base.is_empty() && hours.contains(':'))
    })
}

/// The rest of `text`, if it ends with the word.
fn before_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    text.rsplit_once(' ').filter(|(_, last)| last.eq_ignore_ascii_case(word)).map(|(rest, _)| rest)
}

#[derive(Default)]
pub(super) struct ZoneName(Option<String>);

impl ZoneName {
    pub fn set(&mut self, name: &str) -> Result<(), Refusal> {
        match self.0.get_or_insert_with(|| name.into()) {
            known if known.eq_ignore_ascii_case(name) || is_utc(known) && is_utc(name) => Ok(()),
            known => refuse(format!("it names two zones, {known} and {name}"), "A schedule has one zone."),
        }
    }

    /// Takes `CRON_TZ=` or `TZ=` off the front.
    pub fn take_prefix<'a>(&mut self, mut text: &'a str) -> Result<&'a str, Refusal> {
        while let Some((_, rest)) = text.split_once('=').filter(|(key, _)| is_among("CRON_TZ TZ", key.trim()))
        {
            let (name, rest) = rest.trim_start().split_once([' ', ';']).unwrap_or((rest.trim_start(), ""));
            self.set(name.trim_matches('"'))?;
            text = rest.trim_start();
        }
        Ok(text)
    }

    /// Takes a zone off the end, also as "in Asia/Tokyo", "(UTC)" or "Asia/Tokyo time".
    pub fn take_suffix<'a>(&mut self, text: &'a str) -> Result<&'a str, Refusal> {
        let Some((rest, word)) = before_word(text, "time").unwrap_or(text).rsplit_once(' ') else {
            return Ok(text);
        };
        let word = word.trim_end_matches('.').trim_matches(['(', ')']);
        if looks_like_zone(word) {
            self.set(word)?;
            self.take_suffix(before_word(rest, "in").unwrap_or(rest).trim_end_matches(','))
        } else if is_among(ABBREVIATIONS, word) {
            refuse(
                format!("the zone {word} is ambiguous: it names neither a place nor its daylight saving"),
                USE_A_NAME,
            )
        } else if looks_like_offset(word) {
            refuse(
                format!("the zone {word} is an offset, and POSIX and ISO disagree on its sign"),
                USE_A_NAME,
            )
        } else if word.split_once('=').is_some_and(|(key, _)| is_among("CRON_TZ TZ", key)) {
            refuse(
                format!("{word} is at the end"),
                "Put it in front, or end with the name of the zone alone.",
            )
        } else {
            Ok(text)
        }
    }

    pub fn into_name(self) -> Option<String> {
        self.0
    }
}
