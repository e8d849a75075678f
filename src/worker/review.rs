//! A look at every schedule after the server has started or its clock has gone back.

use crate::access;
use crate::calendar::Expression;
use crate::pg::{HOUR, Text, Time, Wait, warn};
use crate::queue::Batch;
use crate::schedule;
use crate::schedule::timing::{self, Calendars};
use crate::store::*;
use std::collections::HashMap;

/// After a smaller step back, schedules wait for the clock to catch up, so that nothing fires twice.
const CORRECTION: i64 = 3 * HOUR;

/// Jobs that a schedule enqueued by the wrong clock are due now, not then.
fn bring_forward(batch: &mut Batch, schedule: i64) {
    let now = batch.now;
    for mut job in JOB_BY_RUN
        .eq(schedule)
        .rows()
        .filter(|job| job.created_at > now + CORRECTION && job.state != State::Running)
    {
        batch.queue(job.queue_id).map(|queue| queue.update(&mut job, Wait::Skip, |job| job.run_at = now));
    }
}

pub fn review(now: Time) {
    let (mut batch, mut calendars, mut corrected) = (Batch::new(), Calendars::default(), 0);
    // Looked up after the schedule was read, because a new owner commits together with its first one.
    let mut is_known = HashMap::new();
    let mut has_owner = |schedule: &Schedule| {
        *is_known.entry(schedule.owner).or_insert_with(|| access::role_of(schedule.owner).is_some())
    };
    let is_one_off = |schedule: &Schedule| {
        timing::expression(&schedule.expression)
            .is_ok_and(|expression| matches!(*expression, Expression::At(_) | Expression::Reboot))
    };
    for mut schedule in SCHEDULE_BY_ID.all().rows() {
        if schedule.is_active() && !has_owner(&schedule) {
            schedule.mark_broken(&Text::new("its owner was dropped before the database was dumped"));
        } else if schedule.awaits_this_start() {
            schedule.expect(Some(now.unix()), false, now);
        } else if schedule.planned_at > now + CORRECTION && !is_one_off(&schedule) {
            schedule.anchor = schedule.starts_at.unwrap_or(schedule.anchor.min(now));
            schedule.plan_or_break(&mut calendars, now);
            bring_forward(&mut batch, schedule.id);
            corrected += 1;
        } else {
            continue;
        }
        // Whoever holds it is changing it, by the present clock.
        let _ = schedule::save(&mut schedule, Wait::Skip);
    }
    batch.close();
    if corrected > 0 {
        warn(&format!(
            "the clock has gone back: pg_scheduler counts {corrected} schedules from the present time again"
        ));
    }
}
