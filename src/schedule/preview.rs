//! Looking at an expression without registering it.

use super::timing::{self, ServerCalendar};
use crate::calendar::{self, Expression};
use crate::pg::{Result, Text, Time};
use crate::{check, error, record, sql_functions};

const MOST_RUNS: i32 = 10_000;

/// Refuses a pattern that matches no date at all, as opposed to one whose dates have passed.
pub(super) fn require_some_fire(text: &Text, calendar: &ServerCalendar) -> Result<()> {
    let fires = match &*calendar.expression {
        Expression::Cron(_) => calendar.next(-1).is_some(),
        Expression::Every(_) => calendar.next(calendar.anchor).is_some(),
        _ => calendar.first_allowed(calendar.anchor).is_some(),
    };
    if fires {
        return Ok(());
    }
    let unrestricted = ServerCalendar { exclusion: Default::default(), ..calendar.clone() };
    Err(match unrestricted.next(-1).is_none() && matches!(*calendar.expression, Expression::Cron(_)) {
        true => error!(
            BadArgument,
            "schedule {text} never fires: no date matches its day of month, month, day of week and year"
        )
        .hint("Check that the month has that day. L is the last day of any month."),
        false => error!(BadArgument, "schedule {text} never fires: exclude leaves out all of its times")
            .hint("Narrow exclude."),
    })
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
    ) -> Result<Vec<Fire>> {
        let count = check::count("count", count.unwrap_or(5), MOST_RUNS)?;
        check::time("after", after)?;
        let after = after.unwrap_or_else(Time::now);
        let calendar =
            timing::calendar(&schedule, &timezone.unwrap_or_else(|| Text::new("UTC")), &exclude, after)?;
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
        let calendar = timing::calendar(&schedule, &Text::new("UTC"), &None, Time::now())?;
        require_some_fire(&schedule, &calendar)?;
        Ok(Text::new(&calendar::describe(&calendar.expression)))
    }
);
