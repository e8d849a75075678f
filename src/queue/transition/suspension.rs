//! A job that waits for a signal, a batch or a time, and holds no consumer.
//!
//! Each side writes first and looks afterwards, and leaves a `CheckWait` chore unless it woke the job. The
//! chore runs after the commit and repeats while the job or the batch is being changed, so no wake is lost.
//! Whoever takes a signal holds its job's row.

use super::rules::Transition;
use super::{Batch, members, unique};
use crate::pg::{Change, Json, JsonObject, Standing, Stored, Text, Time, Wait};
use crate::queue::LiveQueue;
use crate::store::*;

pub struct Awaited {
    pub signal: Option<Text>,
    pub batch: Option<i64>,
    pub until: Option<Time>,
    pub checkpoint: Option<Json>,
}

impl Job {
    pub(super) fn end_suspension(&mut self) {
        if self.state == State::Suspended {
            (self.awaited_signal, self.awaited_batch, self.expires_at) = (None, None, None);
        }
    }
}

fn by(cause: &str) -> JsonObject {
    JsonObject::default().text("by", Some(&Text::new(cause)))
}

fn by_signal(name: &Text, payload: &Json) -> JsonObject {
    by("signal").text("name", Some(name)).json(Text::new("payload"), Some(payload.clone()))
}

/// It goes to the back, as a retry does. At its old place, claims would pass all that has run since.
fn wake(queue: &LiveQueue, job: &mut Stored<Job>, cause: JsonObject) -> Change {
    queue.update(job, Transition::Wake, Wait::Skip, |job| {
        job.end_suspension();
        (job.state, job.run_at, job.wake) = (State::Ready, Time::now(), Some(cause.build()));
    })
}

/// Wakes a job that waits for this very signal, which then needs no row. Returns whether it did.
pub fn deliver(queue: &LiveQueue, job: &Stored<Job>, name: &Text, payload: &Json) -> bool {
    job.awaited_signal.as_ref() == Some(name)
        && SIGNAL_BY_JOB.eq(job.id).named(name).first().is_none()
        && wake(queue, &mut job.clone(), by_signal(name, payload)).done()
}

/// What a look at a suspended job found.
#[derive(Clone, Copy, PartialEq)]
pub enum Waking {
    Woken,
    Sleeps,
    /// It depends on an open transaction.
    Unsure,
}

pub fn wake_if_due(queue: &LiveQueue, mut job: Stored<Job>) -> Waking {
    let signal = job.awaited_signal.as_ref().and_then(|name| SIGNAL_BY_JOB.eq(job.id).named(name).first());
    let batch = job.awaited_batch.and_then(|id| BATCH_BY_ID.get(id));
    let finished =
        batch.as_ref().filter(|batch| batch.finished_at.is_some()).map(|batch| members::up_to_date(batch));
    let is_unsure = batch.is_some_and(|batch| BATCHES.standing(&batch) != Standing::Stable);
    let cause = match (&signal, finished.filter(|batch| !is_unsure && batch.has_nothing_left())) {
        (Some(signal), _) => by_signal(&signal.name, &signal.payload),
        (None, Some(batch)) => batch.describe(by("batch")),
        _ if job.expires_at.is_some_and(|until| until <= Time::now()) => by("timeout"),
        _ if is_unsure || JOBS.standing(&job) != Standing::Stable => return Waking::Unsure,
        _ => return Waking::Sleeps,
    };
    if !wake(queue, &mut job, cause).done() {
        return Waking::Unsure;
    }
    signal.map(|signal| SIGNALS.delete(&signal, Wait::Block));
    Waking::Woken
}

/// Wakes the job now if it can, and otherwise has the ticker look after the commit.
pub fn wake_now_or_later(batch: &mut Batch, job: Stored<Job>) {
    let (id, lane) = (job.id, job.queue_id);
    let queue = batch.queue(lane).filter(|_| job.state == State::Suspended && !batch.is_out_of_time());
    if queue.is_none_or(|queue| wake_if_due(&queue, job) != Waking::Woken) {
        Chore::new(ChoreKind::CheckWait, lane, id).leave();
    }
}

/// The `CheckWait` chore. Returns false if it must be repeated.
pub fn check_wait(batch: &mut Batch, id: i64) -> bool {
    batch.write_buffered();
    match find_job(id) {
        Some(job) if job.state == State::Suspended => {
            batch.queue(job.queue_id).is_none_or(|queue| wake_if_due(&queue, job) != Waking::Unsure)
        }
        Some(job) => job.table().standing(&job) == Standing::Stable,
        // It was erased before the signal committed.
        None => SIGNAL_BY_JOB.eq(id).rows().all(|signal| SIGNALS.delete(&signal, Wait::Skip).done()),
    }
}

impl Batch {
    /// Ends a claim without spending its attempt.
    pub fn suspend(&mut self, queue: &LiveQueue, mut job: Stored<Job>, awaited: &Awaited) -> Change {
        job.attempt -= 1;
        if unique::is_superseded(&job) {
            return self.finish(queue, job, Transition::Yield, Wait::Block);
        }
        let change = queue.update(&mut job, Transition::Suspend, Wait::Block, |job| {
            job.end_claim();
            (job.state, job.wake, job.expires_at) = (State::Suspended, None, awaited.until);
            (job.awaited_signal, job.awaited_batch) = (awaited.signal.clone(), awaited.batch);
            job.checkpoint = awaited.checkpoint.clone().or(job.checkpoint.take());
        });
        if change.done() {
            queue.emit_about("suspended", &job);
            // A signal that has yet to commit leaves a chore of its own.
            match awaited.batch {
                Some(_) => wake_now_or_later(self, job),
                None => _ = wake_if_due(queue, job),
            }
        }
        change
    }
}
