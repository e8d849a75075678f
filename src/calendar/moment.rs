//! One date and time.

use super::{MICROS, Refusal, Zone, refuse, zone};
use chrono::{DateTime, Datelike, NaiveDateTime};

#[derive(Clone, Copy, PartialEq)]
pub struct Moment {
    pub(super) local: NaiveDateTime,
    /// Seconds east of UTC, if the expression says.
    pub(super) offset: Option<i32>,
}

impl Moment {
    pub(super) fn parse(text: &str) -> Result<Self, Refusal> {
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
