//! Between a schedule's row and the calendar.

use crate::calendar::{Calendar, Exclusion, Expression, Parsed, Refusal, Zone, is_utc};
use crate::pg::{self, Result, ServerZone, Text, Time};
use crate::store::{Date, Holidays, Schedule};
use crate::{check, error};
use std::collections::HashMap;
use std::fmt::Display;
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
    parse: impl Fn(&str) -> std::result::Result<T, Refusal>,
) -> Result<T> {
    check::size(argument, text.size(), LONGEST_EXPRESSION)?;
    let refused = |refusal: Refusal| {
        error!(BadArgument, "invalid {argument} {text}: {}", refusal.cause).hint(refusal.hint)
    };
    parse(&text.to_utf8()).map_err(refused)
}

/// `name` is the schedule's, which `H` goes by.
pub(super) fn parsed(text: &Text, name: Option<&Text>) -> Result<Parsed> {
    let name = name.map(Text::to_utf8).unwrap_or_default();
    parse("schedule", text, |text| Parsed::new(text, &name))
}

/// For telling the kinds apart. Its fire times may depend on the schedule's name.
pub fn expression(text: &Text) -> Result<Rc<Expression>> {
    Ok(parsed(text, None)?.expression)
}

pub(super) fn names_zone(text: &Text) -> bool {
    parsed(text, None).is_ok_and(|parsed| parsed.zone.is_some())
}

/// `subject` is how an error calls the name.
fn find_zone(name: &str, subject: impl Display) -> Result<ServerZone> {
    ServerZone::named(name.trim()).ok_or_else(|| {
        let is_offset = name.contains(['+', '-']) && name.contains(|letter: char| letter.is_ascii_digit());
        let cause = if is_offset {
            "is an offset, and POSIX and ISO disagree on its sign"
        } else {
            "is not a zone that the server knows"
        };
        error!(BadArgument, "{subject} {cause}")
            .hint("Use a name from pg_timezone_names, such as Europe/Berlin.")
    })
}

/// All that a schedule's fire times depend on, but for its anchor.
#[derive(Clone, Copy)]
pub(super) struct Timing<'a> {
    pub name: Option<&'a Text>,
    pub schedule: &'a Text,
    pub timezone: &'a Text,
    pub exclude: &'a Option<Text>,
    pub holidays: Option<&'a Holidays>,
}

impl Timing<'_> {
    /// The expression's own zone wins over UTC, the default.
    fn zone(&self, named: Option<&str>) -> Result<ServerZone> {
        let Self { schedule, timezone, .. } = self;
        check::name("timezone", timezone)?;
        let given = find_zone(&timezone.to_utf8(), format_args!("timezone {timezone}"))?;
        let Some(named) = named else { return Ok(given) };
        let own = find_zone(named, format_args!("invalid schedule {schedule}: \"{named}\""))?;
        if is_utc(&given.name()) || given.name() == own.name() {
            return Ok(own);
        }
        Err(error!(
            BadArgument,
            "schedule {schedule} is in the zone {}, but timezone is {timezone}",
            own.name()
        )
        .hint("Name only one of the two zones. In a rule, a DTSTART that ends with Z names UTC."))
    }

    /// With the expression as it was read.
    pub fn read(&self, anchor: Time) -> Result<(ServerCalendar, Parsed)> {
        let exclusion =
            self.exclude.as_ref().map(|text| parse("exclude", text, Exclusion::parse)).transpose()?;
        let dates = self.holidays.iter().flat_map(|holidays| holidays.dates.elements()).flatten();
        let exclusion =
            exclusion.unwrap_or_default().with_holidays(dates.map(Date::days_since_1970).collect());
        let parsed = parsed(self.schedule, self.name)?;
        let (expression, zone) = (parsed.expression.clone(), self.zone(parsed.zone.as_deref())?);
        Ok((Calendar { expression, exclusion: exclusion.into(), zone, anchor: anchor.unix() }, parsed))
    }
}

/// Parses each distinct timing once, for as many schedules as share it.
#[derive(Default)]
pub struct Calendars(HashMap<(Text, Text, Option<Text>, Option<i64>), ServerCalendar>);

impl Calendars {
    pub fn of(&mut self, schedule: &Schedule) -> Result<ServerCalendar> {
        let holidays = schedule.holidays()?;
        let version = holidays.as_ref().map(|holidays| holidays.version);
        let key = (schedule.expression.clone(), schedule.timezone.clone(), schedule.exclude.clone(), version);
        if let Some(known) = self.0.get(&key) {
            return Ok(Calendar { anchor: schedule.anchor.unix(), ..known.clone() });
        }
        let (calendar, parsed) = schedule.timing(holidays.as_ref()).read(schedule.anchor)?;
        if !parsed.is_spread {
            self.0.insert(key, calendar.clone());
        }
        Ok(calendar)
    }
}

impl Schedule {
    fn holidays(&self) -> Result<Option<Holidays>> {
        self.calendar.as_ref().map(super::holidays::existing).transpose()
    }

    fn timing<'a>(&'a self, holidays: Option<&'a Holidays>) -> Timing<'a> {
        let Self { name, expression: schedule, timezone, exclude, .. } = self;
        Timing { name: Some(name), schedule, timezone, exclude, holidays }
    }

    pub(super) fn calendar(&self) -> Result<ServerCalendar> {
        Ok(self.timing(self.holidays()?.as_ref()).read(self.anchor)?.0)
    }
}
