//! Turning one due schedule into jobs.

use super::timing::ServerCalendar;
use crate::calendar::Expression;
use crate::calendar::due::{self, Missed, Policy};
use crate::pg::role::Role;
use crate::pg::{Interval, Result, Text, Time};
use crate::queue::enqueue::{Draft, Options, Request};
use crate::queue::flow::Flow;
use crate::queue::{Batch, manage};
use crate::store::*;
use crate::{access, error, record};

record! {
    pub struct Fired { schedule: Text, scheduled_for: Time, job_id: i64 }
}

pub(super) fn owner(schedule: &Schedule) -> Result<Role> {
    access::role_of(schedule.owner).filter(|role| role.name().is_some()).ok_or_else(|| {
        error!(NotFound, "the owner of schedule {} was dropped", schedule.name)
            .hint("A superuser can pass it on with scheduler.reassign_owned.")
    })
}

/// What each fire of a schedule enqueues.
pub(super) struct Work {
    role: Role,
    jobs: Jobs,
}

enum Jobs {
    One(Box<Draft>),
    Flow(Flow),
}

impl Work {
    pub fn of(schedule: &Schedule, role: Role, now: Time) -> Result<Self> {
        let Schedule { priority, max_attempts, timeout, expires_in, .. } = *schedule;
        let request = Request {
            queue: schedule.queue.clone(),
            payload: Some(schedule.payload.clone()),
            options: Options {
                priority: Some(priority),
                max_attempts,
                timeout,
                expires_in,
                ..Options::default()
            },
            tags: schedule.tags.clone(),
            metadata: schedule.metadata.clone(),
            command: schedule.command.clone(),
            ..Request::default()
        };
        let jobs = match &schedule.flow {
            Some(flow) => Jobs::Flow(Flow::check(flow, &request, role, now)?),
            None => Jobs::One(request.check(role, now)?.into()),
        };
        Ok(Self { role, jobs })
    }

    fn queues(&self) -> Vec<&Text> {
        match &self.jobs {
            Jobs::One(draft) => vec![&draft.queue],
            Jobs::Flow(flow) => flow.queues().collect(),
        }
    }

    pub fn open_queues(&self, batch: &mut Batch) -> Result<()> {
        self.queues().into_iter().try_for_each(|name| batch.target(self.role, name).map(drop))
    }

    /// Enqueues one run, to start `delay` after its fire time, and returns its first job.
    pub fn enqueue(&self, batch: &mut Batch, schedule: &mut Schedule, fire: Time, delay: i64) -> Result<i64> {
        let now = batch.now;
        let shift = fire + delay - now;
        let stamp = |job: &mut Job| {
            (job.schedule_id, job.schedule, job.scheduled_for) =
                (Some(schedule.id), Some(schedule.name.clone()), Some(fire));
            // A late job keeps its place in the queue, but not less time than `expires_in` to start.
            (job.run_at, job.expires_at) =
                (job.run_at + shift, job.expires_at.map(|expiry| expiry + delay + (fire - now).max(0)));
        };
        let takes_turns = schedule.overlap() == Overlap::Queue;
        let first_job = match &self.jobs {
            Jobs::One(draft) => {
                let mut draft = Draft::clone(draft);
                stamp(&mut draft.job);
                draft.job.serial_key = takes_turns.then(|| schedule.name.prefixed("schedule:"));
                draft.add(batch)?.0
            }
            Jobs::Flow(flow) => {
                let held = takes_turns && RUN_BY_SCHEDULE.eq(schedule.id).backward().first().is_some();
                let run = JOB_IDS.next();
                let jobs = flow.add(batch, |draft| {
                    stamp(&mut draft.job);
                    (draft.job.run_id, draft.job.awaits_parents) = (Some(run), held.then_some(true));
                })?;
                // With unique keys, a run may consist only of jobs that were there before it.
                if jobs.iter().any(|job| job.id > run) {
                    RUNS.insert(Run { schedule_id: schedule.id, id: run, held });
                }
                jobs[0].id
            }
        };
        schedule.runs += 1;
        schedule.last_run_at = Some(fire);
        Ok(first_job)
    }

    fn report_missed(&self, batch: &mut Batch, schedule: &Schedule, count: i64) -> Result<()> {
        let queue = batch.target(self.role, self.queues()[0])?;
        queue.emit(
            "missed",
            || schedule.name.clone(),
            |event| event.text("schedule", Some(&schedule.name)).number("count", count),
        );
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Enqueue,
    /// Its queue is full, so every due fire counts as missed.
    Drop,
}

/// Enqueues what is due at `now` and advances the row, which the caller holds and then saves.
pub(super) fn fire(
    batch: &mut Batch,
    schedule: &mut Schedule,
    (role, calendar): (Role, &ServerCalendar),
    now: Time,
    mode: Mode,
) -> Result<Vec<Fired>> {
    let Some(first) = schedule.next_run_at else { return Ok(Vec::new()) };
    let missed = match schedule.catch_up {
        CatchUp::Latest => Missed::Latest,
        CatchUp::All => Missed::All,
        CatchUp::None => Missed::Drop,
    };
    let policy = Policy {
        missed,
        grace: schedule.grace.map(Interval::length),
        ends_at: schedule.ends_at.map(Time::unix),
    };
    let mut due = due::due(calendar, first.unix(), now.unix(), policy);
    if mode == Mode::Drop {
        due.dropped += std::mem::take(&mut due.fires).len() as i64;
    }
    let work = Work::of(schedule, role, batch.now)?;
    let mut fired = Vec::new();
    for time in due.fires.into_iter().map(Time::from_unix) {
        match schedule.overlap() {
            _ if schedule.runs_left() == 0 => break,
            Overlap::Skip if !fired.is_empty() || schedule.has_unfinished_job() => {
                schedule.skipped += 1;
                continue;
            }
            Overlap::Replace => manage::cancel_all(batch, &JOB_BY_RUN.eq(schedule.id)),
            _ => {}
        }
        let jitter = schedule.jitter.map_or(0, |jitter| fastrand::i64(0..=jitter.length()));
        let job_id = work.enqueue(batch, schedule, time, jitter)?;
        schedule.fires += 1;
        fired.push(Fired { schedule: schedule.name.clone(), scheduled_for: time, job_id });
    }
    if due.dropped > 0 {
        schedule.missed += due.dropped;
        work.report_missed(batch, schedule, due.dropped)?;
    }
    match &*calendar.expression {
        Expression::After(_) if fired.is_empty() => schedule.plan(calendar, now),
        Expression::After(_) | Expression::Reboot => schedule.expect(None, true, now),
        _ => schedule.expect(due.next, false, now),
    }
    schedule.planned_at = batch.now;
    Ok(fired)
}
