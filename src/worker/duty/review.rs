//! A look at every schedule after the server has started or its clock has gone back.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::calendar::Expression;
use crate::hints::duties::Subject;
use crate::pg::{HOUR, Result, Stored, Text, Wait, warn};
use crate::queue::{Batch, Transition as JobTransition};
use crate::schedule::state::{Next, Transition};
use crate::schedule::timing::{self, Calendars};
use crate::store::*;
use crate::{access, schedule};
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
        batch
            .queue(job.queue_id)
            .map(|queue| queue.update(&mut job, JobTransition::Amend, Wait::Skip, |job| job.run_at = now));
    }
}

fn is_one_off(schedule: &Schedule) -> bool {
    timing::expression(&schedule.expression)
        .is_ok_and(|expression| matches!(*expression, Expression::At(_) | Expression::Reboot))
}

struct Review {
    batch: Batch,
    calendars: Calendars,
    known_owners: HashMap<i64, bool>,
    corrected: usize,
}

impl Gather for Review {
    fn begin(terms: Terms) -> Self {
        Self {
            batch: Batch::begin(terms),
            calendars: Calendars::default(),
            known_owners: HashMap::new(),
            corrected: 0,
        }
    }

    fn end(self) {
        self.batch.close();
        if let corrected @ 1.. = self.corrected {
            warn(&format!(
                "the clock has gone back: pg_scheduler counts {corrected} schedules from the present time again"
            ));
        }
    }
}

impl Review {
    fn look_at(&mut self, mut schedule: Stored<Schedule>) -> Step {
        let (now, owner) = (self.batch.now, schedule.owner);
        // Looked up after the schedule was read, because a new owner commits together with its first one.
        let has_owner = *self.known_owners.entry(owner).or_insert_with(|| access::role_of(owner).is_some());
        if schedule.is_active() && !has_owner {
            let reason = Text::new("its owner was dropped before the database was dumped");
            schedule.transition(Transition::Break, |schedule| schedule.mark_broken(&reason));
        } else if schedule.awaits_this_start() {
            let is_holiday =
                self.calendars.of(&schedule).is_ok_and(|calendar| calendar.is_holiday(now.unix()));
            let next = if is_holiday { Next::AfterEvent } else { Next::At(now) };
            schedule.transition(Transition::Restart, |schedule| schedule.expect(next, now));
        } else if schedule.planned_at > now + CORRECTION && !is_one_off(&schedule) {
            schedule.anchor = schedule.starts_at.unwrap_or(schedule.anchor.min(now));
            schedule.transition(Transition::CorrectClock, |schedule| {
                schedule.plan_or_break(&mut self.calendars, now)
            });
            bring_forward(&mut self.batch, schedule.id);
            self.corrected += 1;
        } else {
            return Step::Done;
        }
        schedule::save(&mut schedule, Wait::Skip).into()
    }
}

pub fn review(turn: &mut Turn) -> Result<()> {
    turn.each(
        SCHEDULE_BY_ID.all().at_least(turn.from().key).rows(),
        |schedule| Sight::due(schedule.id, Subject::Schedule(schedule.id)),
        |review: &mut Review, schedule| Ok(review.look_at(schedule)),
    )
}

/// The data may be a dump of an earlier release.
pub fn repair() -> Result<()> {
    crate::repair::repair();
    schedule::pg_cron::mirror::catch_up();
    Ok(())
}
