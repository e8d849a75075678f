//! When a job that came from pg_cron fires, where no option of a schedule says the same.

use crate::calendar::Expression;
use crate::calendar::due::{Missed, ON_TIME, Policy};
use crate::pg::{JsonKind, Time};
use crate::schedule::timing::ServerCalendar;
use crate::store::*;

const MOST_KEYS: usize = 100;

fn is_from_pg_cron(schedule: &Schedule) -> bool {
    let metadata = schedule.metadata.as_ref().filter(|_| schedule.command.is_some());
    matches!(
        metadata.and_then(|metadata| metadata.kind(MOST_KEYS)),
        Some(JsonKind::Object(members)) if members.iter().any(|(key, _)| key.is("pg_cron"))
    )
}

/// pg_cron starts a run however late it is, but knows nothing of the time when the server was down.
pub(in crate::schedule) fn policy(schedule: &Schedule, policy: Policy, now: Time) -> Policy {
    let is_late = schedule.next_run_at.is_some_and(|first| now - first > ON_TIME);
    if !is_late || policy.missed != Missed::Drop || !is_from_pg_cron(schedule) {
        return policy;
    }
    let uptime = (now - Time::server_start()).max(ON_TIME);
    Policy {
        missed: Missed::Latest,
        grace: Some(policy.grace.map_or(uptime, |grace| grace.min(uptime))),
        ..policy
    }
}

/// Behind a slow run, pg_cron queues every fire of a pattern, and only one of an interval.
pub(in crate::schedule) fn has_enough_waiting(schedule: &Schedule, calendar: &ServerCalendar) -> bool {
    let newest = || Keyed::Scheduled(schedule.id).search(|scope| (scope.all().backward().first(), 1));
    matches!(*calendar.expression, Expression::Every(_))
        && is_from_pg_cron(schedule)
        && newest().is_some_and(|job| job.state != State::Running)
}
