//! Turning one due schedule into jobs.

use super::events;
use super::pg_cron::pace;
use super::state::Next;
use super::timing::ServerCalendar;
use crate::calendar::Expression;
use crate::calendar::due::{self, Missed, Policy};
use crate::pg::role::Role;
use crate::pg::{Interval, Result, Text, Time};
use crate::queue::limits::capacity;
use crate::queue::produce::enqueue::{Draft, Options, Request, Share};
use crate::queue::produce::flow::Flow;
use crate::queue::transition::run;
use crate::queue::{Batch, LiveQueue};
use crate::store::*;
use crate::{access, error, record};
use std::collections::BTreeMap;
use std::rc::Rc;

record! {
    pub struct Fired { schedule: Text, scheduled_for: Time, job_id: i64 }
}

pub(super) fn owner(schedule: &Schedule) -> Result<Role> {
    access::role_of(schedule.owner).filter(|role| role.name().is_some()).ok_or_else(|| {
        error!(NotFound, "the owner of schedule {} was dropped", schedule.name)
            .hint("A superuser can pass it on with scheduler.reassign_owned.")
    })
}

/// The occasion of one run.
pub(super) struct Fire {
    pub time: Time,
    /// When its jobs fall due.
    pub start: Time,
    pub trigger: Option<Trigger>,
    /// Whether it waits for the earlier runs.
    pub takes_turn: bool,
}

impl Fire {
    pub fn new(schedule: &Schedule, time: Time, start: Time, trigger: Option<Trigger>) -> Self {
        Self { time, start, trigger, takes_turn: schedule.takes_turns(trigger) }
    }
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
            share: Share { group_key: schedule.group_key.clone(), cost: schedule.cost },
            ..Request::default()
        };
        let jobs = match &schedule.flow {
            Some(flow) => Jobs::Flow(Flow::check(flow, &request, role, now)?),
            None => Jobs::One(request.check(role, now)?.into()),
        };
        Ok(Self { role, jobs })
    }

    fn drafts(&self) -> Vec<&Draft> {
        match &self.jobs {
            Jobs::One(draft) => vec![draft],
            Jobs::Flow(flow) => flow.drafts().collect(),
        }
    }

    pub fn open_queues(&self, batch: &mut Batch) -> Result<()> {
        match &self.jobs {
            Jobs::One(draft) => batch.target(self.role, &draft.queue).map(drop),
            Jobs::Flow(flow) => flow.open_queues(batch, self.role),
        }
    }

    /// The queues that have a `max_pending`, and the fewest jobs that a run adds to each.
    pub fn limited_queues(&self) -> impl Iterator<Item = (Rc<LiveQueue>, usize)> {
        let mut limited = BTreeMap::new();
        for draft in self.drafts().into_iter().filter(|draft| draft.job.unique_key.is_none()) {
            if let Some(queue) =
                LiveQueue::find(&draft.queue).ok().flatten().filter(|queue| queue.max_pending.is_some())
            {
                limited.entry(queue.id).or_insert((queue, 0)).1 += 1;
            }
        }
        limited.into_values()
    }

    /// Enqueues one run, and returns its first job.
    pub fn enqueue(&self, batch: &mut Batch, schedule: &mut Schedule, fire: &Fire) -> Result<i64> {
        let shift = fire.start - batch.now;
        let (is_backfill, takes_turn) = (fire.trigger == Some(Trigger::Backfill), fire.takes_turn);
        let reprieve = if is_backfill { 0 } else { fire.start - fire.time.min(batch.now) };
        let stamp = |job: &mut Job| {
            (job.schedule_id, job.schedule, job.scheduled_for) =
                (Some(schedule.id), Some(schedule.name.clone()), Some(fire.time));
            (job.database, job.trigger) = (schedule.database.clone(), fire.trigger);
            job.run_at = job.run_at + shift;
            // A late job keeps its place in the queue, but not less time than `expires_in` to start.
            // A backfill's line may be of any length, and none of it is to be lost.
            let expiry = job.expires_at.filter(|_| !(is_backfill && takes_turn));
            job.expires_at = expiry.map(|expiry| expiry + reprieve);
        };
        let awaits = |is_held| if is_held { Parents::Awaited } else { Parents::Passed };
        let first_job = match &self.jobs {
            Jobs::One(draft) => {
                let (mut draft, mut is_held) = (Draft::clone(draft), false);
                stamp(&mut draft.job);
                if takes_turn {
                    draft.job.serial_key = Some(schedule.name.prefixed("schedule:"));
                    draft.job.queue_id = batch.target(self.role, &draft.queue)?.id;
                    is_held = run::must_wait(schedule, Some(&draft.job));
                }
                draft.job.awaits_parents = awaits(is_held);
                let id = draft.add(batch)?.id;
                if is_held {
                    run::list(schedule.id, id, is_held);
                }
                id
            }
            Jobs::Flow(flow) => {
                let (is_held, id) = (takes_turn && run::must_wait(schedule, None), JOB_IDS.next());
                let jobs = flow.add(batch, |draft| {
                    stamp(&mut draft.job);
                    (draft.job.run_id, draft.job.awaits_parents) = (Some(id), awaits(is_held));
                })?;
                // With unique keys, a run may consist only of jobs that were there before it.
                if jobs.iter().any(|(_, added)| added.created_in.is_some()) {
                    run::list(schedule.id, id, is_held);
                }
                jobs[0].1.id
            }
        };
        schedule.runs += 1;
        if !is_backfill {
            schedule.last_run_at = Some(fire.time);
        }
        Ok(first_job)
    }

    /// The queue of its first job, whose stream gets the schedule's events.
    pub fn first_queue(&self) -> &Text {
        &self.drafts()[0].queue
    }

    fn report_missed(&self, batch: &mut Batch, schedule: &Schedule, count: i64) -> Result<()> {
        let queue = batch.target(self.role, self.first_queue())?;
        events::emit(&queue, "missed", schedule, |event| event.number("count", count));
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Enqueue,
    /// A queue turned out to be full, or a key to be taken, so every due fire counts as missed.
    Drop,
}

/// Enqueues what is due at `now`, or as much as the batch has time for, and advances the row. The caller
/// holds that, and then saves it.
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
        starts_at: schedule.starts_at.map(Time::unix),
        ends_at: schedule.ends_at.map(Time::unix),
    };
    let mut due = due::due(calendar, first.unix(), now.unix(), pace::policy(schedule, policy, now));
    if mode == Mode::Drop {
        due.dropped += std::mem::take(&mut due.fires).len() as i64;
    }
    let work = Work::of(schedule, role, batch.now)?;
    let mut fired = Vec::new();
    for (place, time) in due.fires.into_iter().map(Time::from_unix).enumerate() {
        if place > 0 && batch.is_out_of_time() {
            due.next = Some(time.unix());
            break;
        }
        if place > 0 && schedule.overlap() != Overlap::Allow {
            batch.write_buffered();
        }
        match schedule.overlap() {
            _ if schedule.runs_left() == 0 => break,
            Overlap::Skip if schedule.has_unfinished_job() => {
                schedule.skipped += 1;
                events::skipped(schedule, work.first_queue());
                continue;
            }
            Overlap::Queue if pace::has_enough_waiting(schedule, calendar) => {
                schedule.skipped += 1;
                events::skipped(schedule, work.first_queue());
                continue;
            }
            _ => {}
        }
        let replaced = if schedule.overlap() == Overlap::Replace {
            schedule.replaceable_jobs()
        } else {
            BTreeMap::new()
        };
        let leaving = |queue: &LiveQueue| replaced.values().filter(|other| **other == queue.id).count();
        if !work.limited_queues().all(|(queue, jobs)| capacity::would_fit(&queue, jobs, leaving(&queue))) {
            due.dropped += 1;
            continue;
        }
        batch.cancel_all(replaced.into_keys().collect());
        let jitter = schedule.jitter.map_or(0, |jitter| fastrand::i64(0..=jitter.length()));
        let mut fire = Fire::new(schedule, time, time + jitter, None);
        // It does not replace a backfill, and so must wait for it.
        fire.takes_turn |= schedule.overlap() == Overlap::Replace && schedule.has_backfill();
        let job_id = work.enqueue(batch, schedule, &fire)?;
        schedule.fires += 1;
        fired.push(Fired { schedule: schedule.name.clone(), scheduled_for: time, job_id });
    }
    if due.dropped > 0 {
        schedule.missed += due.dropped;
        work.report_missed(batch, schedule, due.dropped)?;
    }
    match &*calendar.expression {
        Expression::After(_) => {
            batch.write_buffered();
            schedule.plan(calendar, now);
        }
        Expression::Reboot => schedule.expect(Next::AfterEvent, now),
        _ => schedule.expect(due.next.into(), now),
    }
    schedule.planned_at = batch.now;
    Ok(fired)
}
