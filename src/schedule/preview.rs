//! Looking at an expression without registering it.

use super::holidays;
use super::timing::{ServerCalendar, Timing};
use crate::calendar::{self, Expression};
use crate::pg::{Result, Text, Time};
use crate::{check, error, record, sql_functions};

const MOST_RUNS: i32 = 10_000;

/// Refuses an expression that matches no date at all, as opposed to one whose dates have passed.
pub(super) fn require_some_fire(text: &Text, calendar: &ServerCalendar) -> Result<()> {
    let fires = |calendar: &ServerCalendar| match &*calendar.expression {
        Expression::Cron(_) | Expression::Rules(_) => calendar.next(-1).is_some(),
        Expression::Every(_) => calendar.next(calendar.anchor).is_some(),
        _ => calendar.first_allowed(calendar.anchor).is_some(),
    };
    if fires(calendar) {
        return Ok(());
    }
    let is_excluded = || fires(&ServerCalendar { exclusion: Default::default(), ..calendar.clone() });
    let (cause, hint) = match &*calendar.expression {
        _ if !calendar.exclusion.is_empty() && is_excluded() => (
            "exclude or its calendar leaves out all of its times",
            "Narrow exclude, or shorten the calendar.",
        ),
        Expression::Rules(_) => (
            "no time from its DTSTART to its end matches all parts of the rule",
            "Check that the BY parts agree with each other and with INTERVAL, and that EXDATE leaves a time.",
        ),
        _ => (
            "no date matches its day of month, month, day of week and year",
            "Check that the month has that day. The last day of any month is L in cron, and ~01 for systemd.",
        ),
    };
    Err(error!(BadArgument, "schedule {text} never fires: {cause}").hint(hint))
}

record! {
    struct Fire { at: Time }
}

sql_functions!(
    fn next_runs(
        schedule: Text,
        timezone: Option<Text>,
        count: Option<i32>,
        after: Option<Time>,
        exclude: Option<Text>,
        calendar: Option<Text>,
        name: Option<Text>,
    ) -> Result<Vec<Fire>> {
        let count = check::count("count", count.unwrap_or(5), MOST_RUNS)?;
        check::time("after", after)?;
        let after = after.unwrap_or_else(Time::now);
        check::optional_name("name", &name)?;
        let (timezone, holidays) = (
            timezone.unwrap_or_else(|| Text::new("UTC")),
            calendar.as_ref().map(holidays::usable).transpose()?,
        );
        let timing = Timing {
            name: name.as_ref(),
            schedule: &schedule,
            timezone: &timezone,
            exclude: &exclude,
            holidays: holidays.as_ref(),
        };
        let (calendar, _) = timing.read(after)?;
        let fires: Vec<_> = match &*calendar.expression {
            Expression::After(_) => Vec::from_iter(calendar.following(after.unix())),
            _ => calendar.fires(after.unix()).take(count).collect(),
        };
        if fires.is_empty() {
            require_some_fire(&schedule, &calendar)?;
        }
        Ok(fires.into_iter().map(|fire| Fire { at: Time::from_unix(fire) }).collect())
    }

    fn is_reboot(schedule: Text) -> Result<bool> {
        Ok(super::state::is_reboot(&schedule))
    }

    fn describe(schedule: Text) -> Result<Text> {
        let timezone = &Text::new("UTC");
        let timing = Timing { name: None, schedule: &schedule, timezone, exclude: &None, holidays: None };
        let (calendar, parsed) = timing.read(Time::now())?;
        require_some_fire(&schedule, &calendar)?;
        Ok(Text::new(&calendar::describe(&parsed)))
    }
);
