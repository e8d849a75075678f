//! Handing due jobs to a consumer.

use super::ungrouped::{self, Step};
use super::{grouped, ready, recent};
use crate::access::Right;
use crate::hints::offers::Claim;
use crate::hints::stretch::Stretch;
use crate::pg::role::Role;
use crate::pg::{Change, Interval, Json, Result, Stored, Text, Time, Wait, settings};
use crate::queue::limits::starts::Allowance;
use crate::queue::transition::{stats, unique};
use crate::queue::{Batch, LiveQueue, Transition};
use crate::store::*;
use crate::{arguments, check, record, sql_functions};

pub struct Claimant {
    pub runner: i64,
    pub worker: Text,
    pub lease: i64,
}

/// A claim takes one number from the sequence, and counts its jobs in the bits below it.
#[derive(Default)]
struct Tokens(Option<i64>);

impl Tokens {
    fn for_job(&mut self, place: usize) -> i64 {
        const PER_CLAIM: i64 = (check::MOST_IN_CLAIM as u32).next_power_of_two() as i64;
        *self.0.get_or_insert_with(|| IDS.next_times(PER_CLAIM)) + place as i64
    }
}

fn start(job: &mut Job, queue: &LiveQueue, claimant: &Claimant, token: i64, now: Time) {
    job.state = State::Running;
    job.attempt = job.attempt.saturating_add(1);
    job.token = Some(token);
    job.started_at = Some(now);
    job.deadline = job.timeout.or(queue.timeout.map(Interval::length)).map(|timeout| now + timeout);
    job.worker = Some(claimant.worker.clone());
    (job.expires_at, job.progress, job.message, job.ready_at) = (None, None, None, None);
    extend_lease(job, Some(claimant.lease), now);
}

/// Without a `lease`, it is as long as the last one.
pub fn extend_lease(job: &mut Job, lease: Option<i64>, now: Time) {
    let since_start = |job: &Job| Some(job.lease_until? - job.started_at?);
    let lease = lease.or(job.lease).or(since_start(job)).unwrap_or(0);
    // A command's timeout is enforced by its executor, which must keep the job while it stops it.
    let deadline = job.deadline.filter(|_| job.runner == CONSUMERS);
    job.lease_until = Some((now + lease).min(deadline.unwrap_or(Time::MAX)));
    job.lease = Some(lease).filter(|lease| Some(*lease) != since_start(job));
}

/// One call's claims.
struct Taker<'a> {
    queue: &'a LiveQueue,
    claimant: &'a Claimant,
    most: usize,
    allowance: Allowance<'a>,
    tokens: Tokens,
    claimed: Vec<Stored<Job>>,
    /// The walk has passed these, which share a page. They are cheaper to claim together.
    put_off: Vec<Stored<Job>>,
    may_put_off: bool,
}

impl Taker<'_> {
    fn claim(&mut self, mut job: Stored<Job>) -> Change {
        // The walk sees what has committed since the clock was read, and no job starts before its cause.
        if self.claimed.is_empty() || stats::due_since(&job) > self.allowance.now {
            self.allowance.now = Time::now();
        }
        let token = self.tokens.for_job(self.claimed.len());
        let edit = |job: &mut Job| start(job, self.queue, self.claimant, token, self.allowance.now);
        let change = match self.most {
            1 => self.queue.update(&mut job, Transition::Claim, Wait::Skip, edit),
            _ => self.queue.begin_claim(&mut job, edit),
        };
        if change.done() {
            self.allowance.count(&job);
            self.claimed.push(job);
        }
        change
    }

    fn claim_put_off(&mut self) {
        if self.put_off.is_empty() {
            return;
        }
        let (line, mut jobs) =
            (self.queue.line(self.claimant.runner), std::mem::take(&mut self.put_off).into_iter());
        self.claimed.reserve(jobs.len());
        while let Some(job) = jobs.next() {
            let (trace, priority, point) = (job.trace(), job.priority, job.point());
            match self.claim(job) {
                Change::Done => JOBS.delete_followers(trace, jobs.as_mut_slice().iter_mut()),
                // It still waits, behind the walk, and a consumer may have gone to sleep without it.
                Change::Locked => {
                    line.cover(|frontier| frontier.cover(priority, Stretch::only(point)), None);
                    self.queue.bell.ring();
                }
                Change::Busy | Change::Stale => {}
            }
        }
    }

    /// For a job that may start.
    fn take(&mut self, job: Stored<Job>) -> Change {
        let can_wait =
            self.may_put_off && job.is_plain() && job.group_id.is_none() && !self.allowance.has_met_limit();
        if !can_wait || self.put_off.last().is_some_and(|last| last.trace().page() != job.trace().page()) {
            self.claim_put_off();
        }
        if !can_wait {
            return self.claim(job);
        }
        self.queue.note_departure(&job);
        self.put_off.push(job);
        if self.claimed.len() + self.put_off.len() == self.most {
            self.claim_put_off();
        }
        Change::Done
    }
}

pub fn take(batch: &mut Batch, queue: &LiveQueue, claimant: &Claimant, most: usize) -> Vec<Stored<Job>> {
    take_if(batch, queue, claimant, most, |_| true)
}

/// As `take`, passing over the jobs that are not wanted.
pub fn take_if(
    batch: &mut Batch,
    queue: &LiveQueue,
    claimant: &Claimant,
    most: usize,
    is_wanted: impl Fn(&Job) -> bool,
) -> Vec<Stored<Job>> {
    let allowance = (!queue.paused).then(|| Allowance::for_claim(queue, batch.now));
    let Some(allowance) = allowance.filter(|allowance| !allowance.is_queue_full()) else { return Vec::new() };
    let (now, (tokens, claimed, put_off)) = (allowance.now, Default::default());
    // A walk that takes turns comes back to the same jobs.
    let may_put_off = most > 1 && !grouped::has_groups(queue, claimant.runner);
    let mut taker = Taker { queue, claimant, most, allowance, tokens, claimed, put_off, may_put_off };
    ready::walk(queue, claimant.runner, now, |job| {
        let change = if job.expires_at.is_some_and(|expiry| expiry <= now) {
            batch.finish(queue, job, Transition::Expire, Wait::Skip)
        } else if unique::is_superseded(&job) {
            batch.finish(queue, job, Transition::Yield, Wait::Skip)
        } else if !is_wanted(&job) {
            return Step::Hold;
        } else if let Some(obstacle) = taker.allowance.obstacle(&job) {
            return obstacle.into();
        } else {
            taker.take(job)
        };
        match change {
            Change::Locked => Step::Hold,
            _ if taker.claimed.len() == most || taker.allowance.is_queue_full() => Step::PassAndStop,
            _ => Step::Pass,
        }
    });
    taker.claim_put_off();
    let Taker { allowance, mut claimed, .. } = taker;
    queue.finish_claims(&mut claimed);
    allowance.close();
    claimed.iter().for_each(|job| queue.emit_about("started", job));
    claimed
}

/// Claims the job if it is the next in line. One that can expire is left, as its claim could not be undone.
pub(super) fn take_if_first(queue: &LiveQueue, claimant: &Claimant, id: i64) -> Option<Claim> {
    let (now, mut claim) = (Time::now(), None);
    if grouped::has_groups(queue, claimant.runner) {
        return None;
    }
    ungrouped::walk(queue, claimant.runner, now, |mut job| {
        if job.id == id && job.expires_at.is_none() && !unique::is_superseded(&job) {
            let token = Tokens::default().for_job(0);
            let change = queue.update(&mut job, Transition::Claim, Wait::Skip, |job| {
                start(job, queue, claimant, token, now)
            });
            claim = change.done().then_some((id, token));
        }
        if claim.is_some() { Step::PassAndStop } else { Step::HoldAndStop }
    });
    stats::spill();
    claim
}

record! {
    /// Every column can be NULL, because `wait_claim` returns a row of NULLs at its timeout.
    #[derive(Default)]
    pub struct Claimed {
        id: Option<i64>,
        token: Option<i64>,
        queue: Option<Text>,
        payload: Option<Json>,
        attempt: Option<i32>,
        max_attempts: Option<i32>,
        lease_until: Option<Time>,
        schedule: Option<Text>,
        scheduled_for: Option<Time>,
        metadata: Option<Json>,
        checkpoint: Option<Json>,
        inputs: Option<Json>,
    }
}

impl Claimed {
    pub fn new(queue: &LiveQueue, job: Stored<Job>) -> Self {
        let (inputs, payload, job) = (job.whole_inputs(), job.whole_payload(), job.row);
        let Job { token, lease_until, schedule, scheduled_for, metadata, checkpoint, .. } = *job;
        Self {
            id: Some(job.id),
            queue: Some(queue.name.clone()),
            payload: Some(payload),
            attempt: Some(job.attempt),
            max_attempts: job.max_attempts.or(Some(queue.max_attempts)),
            token,
            lease_until,
            schedule,
            scheduled_for,
            metadata,
            checkpoint,
            inputs,
        }
    }

    /// A copy that can be read without a snapshot.
    pub(super) fn detached(mut self) -> Self {
        for json in [&mut self.payload, &mut self.metadata, &mut self.checkpoint, &mut self.inputs] {
            *json = json.as_ref().map(Json::detached);
        }
        Self { schedule: self.schedule.as_ref().map(Text::detached), ..self }
    }
}

arguments! {
    pub(super) struct Terms { lease: Option<Interval>, worker: Option<Text> }
}

impl Terms {
    pub(super) fn check(self) -> Result<Self> {
        check::duration("lease", self.lease)?;
        check::optional_name("worker", &self.worker)?;
        Ok(self)
    }

    pub(super) fn worker(&self) -> Text {
        self.worker.clone().unwrap_or_else(settings::session_label)
    }

    /// The caller has checked the right to consume.
    pub(super) fn claim(&self, queue: &LiveQueue, most: usize) -> Result<Vec<Claimed>> {
        let worker = self.worker();
        let claimant =
            Claimant { runner: CONSUMERS, worker, lease: self.lease.unwrap_or(queue.lease).length() };
        let jobs = Batch::run(|batch| Ok(take(batch, queue, &claimant, most)))?;
        recent::remember(&jobs);
        Ok(jobs.into_iter().map(|job| Claimed::new(queue, job)).collect())
    }
}

sql_functions!(
    fn claim(queue: Text, max_jobs: Option<i32>, terms: Terms) -> Result<Vec<Claimed>> {
        let (max_jobs, terms) =
            (check::count("max_jobs", max_jobs.unwrap_or(1), check::MOST_IN_CLAIM)?, terms.check()?);
        JOBS.expect_write();
        let Some(queue) = LiveQueue::find(&queue)? else { return Ok(Vec::new()) };
        queue.require(Role::current(), Right::Consume)?;
        terms.claim(&queue, max_jobs)
    }
);
