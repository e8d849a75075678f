//! Between a schedule's row and the calendar.

use crate::calendar::{Calendar, Exclusion, Expression, Refusal, Zone};
use crate::pg::{self, Result, ServerZone, Text, Time};
use crate::store::Schedule;
use crate::{check, error};
use std::collections::HashMap;
use std::rc::Rc;

const LONGEST_EXPRESSION: usize = 1_000;

pub type ServerCalendar = Calendar<ServerZone>;

impl Zone for ServerZone {
    fn offset_until(&self, second: i64) -> (i64, Option<i64>) {
        ServerZone::offset_until(*self, second)
    }

    fn check_interrupts(&self) {
        pg::check_interrupts();
    }
}

fn parse<T>(
    argument: &str,
    text: &Text,
    parse: fn(&str) -> std::result::Result<T, Refusal>,
) -> Result<Rc<T>> {
    check::size(argument, text.size(), LONGEST_EXPRESSION)?;
    let refused = |refusal: Refusal| {
        error!(BadArgument, "invalid {argument} {text}: {}", refusal.cause).hint(refusal.hint)
    };
    parse(&text.to_utf8()).map(Rc::new).map_err(refused)
}

pub fn expression(text: &Text) -> Result<Rc<Expression>> {
    parse("schedule", text, Expression::parse)
}

fn zone(name: &Text) -> Result<ServerZone> {
    check::name("timezone", name)?;
    let written = name.to_utf8();
    ServerZone::named(written.trim()).ok_or_else(|| {
        let is_offset =
            written.contains(['+', '-']) && written.contains(|letter: char| letter.is_ascii_digit());
        let cause = if is_offset {
            "is an offset, and POSIX and ISO disagree on its sign"
        } else {
            "is not a zone that the server knows"
        };
        error!(BadArgument, "timezone {name} {cause}")
            .hint("Use a name from pg_timezone_names, such as Europe/Berlin.")
    })
}

pub(super) fn calendar(
    schedule: &Text,
    timezone: &Text,
    exclude: &Option<Text>,
    anchor: Time,
) -> Result<ServerCalendar> {
    let exclusion = exclude.as_ref().map(|text| parse("exclude", text, Exclusion::parse)).transpose()?;
    Ok(Calendar {
        expression: expression(schedule)?,
        exclusion: exclusion.unwrap_or_default(),
        zone: zone(timezone)?,
        anchor: anchor.unix(),
    })
}

/// Parses each distinct timing once, for as many schedules as share it.
#[derive(Default)]
pub struct Calendars(HashMap<(Text, Text, Option<Text>), ServerCalendar>);

impl Calendars {
    pub fn of(&mut self, schedule: &Schedule) -> Result<ServerCalendar> {
        let key = (schedule.expression.clone(), schedule.timezone.clone(), schedule.exclude.clone());
        let known = self.0.get(&key).cloned();
        let known = known.map_or_else(
            || schedule.calendar().inspect(|calendar| drop(self.0.insert(key, calendar.clone()))),
            Ok,
        )?;
        Ok(Calendar { anchor: schedule.anchor.unix(), ..known })
    }
}

impl Schedule {
    pub(super) fn calendar(&self) -> Result<ServerCalendar> {
        calendar(&self.expression, &self.timezone, &self.exclude, self.anchor)
    }
}
