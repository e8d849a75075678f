//! One call's worth of changes to jobs, and all that follows from them.
//!
//! Consequences are worked off a list, never by recursion, and never wait for another transaction:
//! what cannot be done now is left to the ticker as a chore.

use super::{LiveQueue, depend, serial};
use crate::access::{self, Right};
use crate::hints::databases::{Duty, Mark};
use crate::hints::pending;
use crate::hints::waiters::Bell;
use crate::pg::role::Role;
use crate::pg::{Change, Json, MILLISECOND, Result, SECOND, Stored, Text, Time, Wait};
use crate::store::*;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::rc::Rc;

pub const TOMBSTONE_LIFE: i64 = 5 * SECOND;
const FLUSH_EVERY: usize = 1_000;

#[must_use = "a batch must be closed"]
pub struct Batch {
    pub now: Time,
    /// Each queue keeps the settings that it had when this call first looked.
    queues: BTreeMap<i64, Option<Rc<LiveQueue>>>,
    allowed: BTreeSet<(u32, i64, i32)>,
    runners: BTreeMap<u32, i64>,
    added: Vec<Job>,
    #[expect(clippy::vec_box, reason = "rows are read into boxes, and are too large to move cheaply")]
    finished: Vec<Box<Job>>,
    tallies: Vec<Tally>,
    /// Blocked jobs to look at again. Parents have lower ids, so each is looked at once.
    pub(super) children: BTreeSet<i64>,
    pub(super) keys: HashSet<(i64, Text)>,
}

impl Batch {
    pub fn new() -> Self {
        Self {
            now: Time::now(),
            queues: BTreeMap::new(),
            allowed: BTreeSet::new(),
            runners: BTreeMap::new(),
            added: Vec::new(),
            finished: Vec::new(),
            tallies: Vec::new(),
            children: BTreeSet::new(),
            keys: HashSet::new(),
        }
    }

    /// Runs `work` and closes the batch. After an error the caller's transaction is rolled back.
    pub fn run<T>(work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut batch = Self::new();
        let result = work(&mut batch)?;
        batch.close();
        Ok(result)
    }

    /// `None` once the queue has been dropped.
    pub fn queue(&mut self, id: i64) -> Option<Rc<LiveQueue>> {
        self.queues.entry(id).or_insert_with(|| LiveQueue::with_id(id)).clone()
    }

    /// A job's queue, if the caller has the right on it.
    pub(super) fn guarded_queue(&mut self, job: &Job, right: Right) -> Result<Option<Rc<LiveQueue>>> {
        let Some(queue) = self.queue(job.queue_id) else { return Ok(None) };
        self.require(Role::current(), &queue, right).map(|()| Some(queue))
    }

    /// Reads a queue's grants at most once.
    fn require(&mut self, role: Role, queue: &LiveQueue, right: Right) -> Result<()> {
        let question = (role.number(), queue.id, right as i32);
        if !queue.belongs_to(role) && !self.allowed.contains(&question) {
            queue.require(role, right)?;
            self.allowed.insert(question);
        }
        Ok(())
    }

    /// The queue of that name, created if need be, if the role may add jobs to it.
    pub fn target(&mut self, role: Role, name: &Text) -> Result<Rc<LiveQueue>> {
        let queue = LiveQueue::find_or_create(role, name)?;
        self.require(role, &queue, Right::Enqueue).map(|()| queue)
    }

    /// The `runner` of a role's commands.
    pub(super) fn runner(&mut self, role: Role) -> Result<i64> {
        let id = self.runners.get(&role.number()).map_or_else(|| access::owner_id(role), |id| Ok(*id))?;
        self.runners.insert(role.number(), id);
        Ok(id)
    }

    /// Adds a job without keys or parents. It is written along with others, by the next flush.
    pub(super) fn add_plain(&mut self, queue: &LiveQueue, job: Job) {
        queue.note_arrival(&job);
        if self.added.is_empty() {
            // Room for the usual four is too large for the allocator's quick path.
            self.added.reserve_exact(1);
        }
        self.added.push(job);
        if self.added.len() >= FLUSH_EVERY {
            self.flush();
        }
    }

    /// Moves a job to the history.
    pub fn finish(&mut self, queue: &LiveQueue, job: Stored<Job>, state: State, wait: Wait) -> Change {
        let change = queue.delete(&job, wait);
        if !change.done() {
            return change;
        }
        let mut job = job.row;
        if job.state == State::Running && job.runner != CONSUMERS && state == State::Cancelled {
            // The rescuer stops a command whose job is gone.
            pending::mark(Duty::Rescue, Mark::at(self.now));
        }
        let (shelf, keep) = match (state, queue.keep_completed.length()) {
            (State::Dead, _) => (Shelf::Dead, queue.keep_dead.map(|keep| keep.length())),
            (_, 0) if job.schedule_id.is_none() && !job.is_awaiting_parents() => {
                (Shelf::Tombstone, Some(TOMBSTONE_LIFE))
            }
            (_, keep) => (Shelf::Kept, Some(keep)),
        };
        (job.state, job.shelf, job.finished_at) = (state, Some(shelf), Some(self.now));
        (job.token, job.lease, job.lease_until, job.deadline) = (None, None, None, None);
        job.max_attempts = job.max_attempts.or(Some(queue.max_attempts));
        if shelf == Shelf::Tombstone {
            (job.payload, job.checkpoint, job.inputs, job.metadata) =
                (Json::empty_object(), None, None, None);
        }
        if let Some(keep) = keep {
            pending::mark(Duty::Prune, Mark { due: self.now + keep, from: self.now.0 });
        }
        pending::ring(Bell::job(job.id));
        if state != State::Skipped {
            queue.emit_about(state.word(), &job);
        }
        self.keys.extend(job.serial_key.clone().map(|key| (queue.id, key)));
        self.count(&job, i64::from(state == State::Completed), i64::from(state == State::Dead));
        self.finished.push(job);
        if self.finished.len() >= FLUSH_EVERY {
            self.flush();
        }
        change
    }

    pub(super) fn count(&mut self, job: &Job, completed: i64, failed: i64) {
        let schedule_id = job.schedule_id.filter(|_| job.is_finished());
        let worker = job.worker.as_ref().filter(|_| completed + failed > 0);
        let is_alike = |tally: &&mut Tally| {
            tally.queue_id == job.queue_id
                && tally.worker.as_ref() == worker
                && tally.schedule_id.or(schedule_id).is_none()
        };
        if let Some(tally) = self.tallies.last_mut().filter(is_alike) {
            tally.completed += completed;
            tally.failed += failed;
        } else if schedule_id.is_some() || completed + failed > 0 {
            self.tallies.push(Tally {
                id: 0,
                queue_id: job.queue_id,
                at: self.now,
                completed,
                failed,
                worker: worker.cloned(),
                schedule_id,
                flow_run_id: job.run_id.filter(|_| schedule_id.is_some() && job.step.is_some()),
                duration: schedule_id.and(job.started_at).map(|start| self.now - start),
                outcome: schedule_id.map(|_| job.state),
                error: job.last_error.clone().filter(|_| schedule_id.is_some() && job.state == State::Dead),
            });
        }
    }

    /// Writes the jobs that were added or finished so far, so that scans find them.
    pub fn flush(&mut self) {
        JOBS.insert_many(&std::mem::take(&mut self.added));
        if self.finished.is_empty() {
            return;
        }
        let finished = std::mem::take(&mut self.finished);
        DONE.insert_many(&finished);
        depend::pass_on_outcomes(self, &finished);
    }

    pub fn close(mut self) {
        self.flush();
        while let Some(child) = self.children.pop_first() {
            if !depend::reconsider(&mut self, child) {
                Chore::leave(ChoreKind::CheckParents, child, None);
            }
            self.flush();
        }
        for (queue_id, key) in std::mem::take(&mut self.keys) {
            if self.queue(queue_id).is_some_and(|queue| !serial::advance(&queue, &key)) {
                Chore::leave(ChoreKind::AdvanceKey, queue_id, Some(key));
            }
        }
        for tally in &mut self.tallies {
            tally.id = IDS.next();
            // An `@after` schedule or a queued flow may be waiting for this run to be counted.
            let delay = if tally.schedule_id.is_some() { 20 * MILLISECOND } else { SECOND };
            pending::mark(Duty::Tally, Mark { due: self.now + delay, from: tally.id });
        }
        TALLIES.insert_many(&self.tallies);
    }
}
