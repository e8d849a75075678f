//! One call's worth of changes to jobs. Consequences are worked off a list, never by recursion.
//!
//! **A batch buffers.** New jobs without keys or parents, and the history rows of finished jobs, are
//! written in bulk. Until `write_buffered` or `close`, no scan finds them: a job that has just finished is
//! in neither table. The methods that buffer say so.

use super::members::Members;
use super::rules::Transition;
use super::tally::Tallies;
use super::{depend, rows, serial};
use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Result, Text, Time};
use crate::queue::LiveQueue;
use crate::store::*;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::rc::Rc;

#[must_use = "a batch must be closed"]
pub struct Batch {
    pub now: Time,
    /// Consequences that remain at this time are left as chores.
    deadline: Option<Time>,
    /// It then buffers no new job.
    pub is_for_one_job: bool,
    /// Each queue keeps the settings that it had when this call first looked.
    queues: BTreeMap<i64, Option<Rc<LiveQueue>>>,
    allowed: BTreeSet<(u32, i64, i32)>,
    runners: BTreeMap<u32, i64>,
    buffered_new: Vec<Job>,
    #[expect(clippy::vec_box, reason = "rows are read into boxes, and are too large to move cheaply")]
    buffered_finished: Vec<Box<Job>>,
    pub(super) tallies: Tallies,
    pub(super) members: Members,
    /// Jobs whose parents have changed, and the lane of a chore for each. Parents have lower ids, so each
    /// is looked at once.
    children: BTreeMap<i64, i64>,
    keys: HashSet<(i64, Text)>,
}

impl Batch {
    pub const MOST_BUFFERED: usize = 1_000;

    pub fn new() -> Self {
        Self {
            now: Time::now(),
            deadline: None,
            is_for_one_job: false,
            queues: BTreeMap::new(),
            allowed: BTreeSet::new(),
            runners: BTreeMap::new(),
            buffered_new: Vec::new(),
            buffered_finished: Vec::new(),
            tallies: Tallies::default(),
            members: Members::default(),
            children: BTreeMap::new(),
            keys: HashSet::new(),
        }
    }

    pub fn until(deadline: Time) -> Self {
        Self { deadline: Some(deadline), ..Self::new() }
    }

    /// Runs `work` and closes the batch. After an error the caller's transaction is rolled back.
    pub fn run<T>(work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut batch = Self::new();
        let result = work(&mut batch)?;
        batch.close();
        Ok(result)
    }

    pub fn is_out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Time::now() > deadline)
    }

    /// Reads the clock again. Call it after seeing what others did, to date what follows from that.
    pub fn catch_up(&mut self) {
        self.now = Time::now();
    }

    /// As `catch_up`, if the job has changed since the clock was read.
    pub(super) fn catch_up_with(&mut self, job: &Job) {
        if job.started_at.max(job.ready_at).unwrap_or(job.created_at) > self.now {
            self.catch_up();
        }
    }

    /// `None` once the queue has been dropped.
    pub fn queue(&mut self, id: i64) -> Option<Rc<LiveQueue>> {
        self.queues.entry(id).or_insert_with(|| LiveQueue::with_id(id)).clone()
    }

    /// A job's queue, if the transition applies to the job. It is an error if the caller may not ask for it.
    pub fn permit(&mut self, job: &Job, transition: Transition) -> Result<Option<Rc<LiveQueue>>> {
        let (Some(queue), role) = (self.queue(job.queue_id), Role::current()) else { return Ok(None) };
        self.require(role, &queue, transition.right())?;
        transition.applies_to(job).then(|| transition.require_runner(role, job).map(|()| queue)).transpose()
    }

    /// Reads a queue's grants at most once.
    pub fn require(&mut self, role: Role, queue: &LiveQueue, right: Right) -> Result<()> {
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
    pub fn runner(&mut self, role: Role) -> Result<i64> {
        let id = self.runners.get(&role.number()).map_or_else(|| access::owner_id(role), |id| Ok(*id))?;
        self.runners.insert(role.number(), id);
        Ok(id)
    }

    /// Has `depend::reconsider` look at the job when the batch closes.
    pub(super) fn reconsider_at_close(&mut self, id: i64, lane: i64) {
        self.children.insert(id, lane);
    }

    /// Has `serial::advance` look at the job's key, if it has one, when the batch closes.
    pub(super) fn advance_key_at_close(&mut self, job: &Job) {
        self.keys.extend(job.serial_key.clone().map(|key| (job.queue_id, key)));
    }

    pub(super) fn buffer_new(&mut self, job: &Job) {
        self.buffered_new.push(job.clone());
        if self.buffered_new.len() >= Self::MOST_BUFFERED {
            self.write_buffered();
        }
    }

    pub(super) fn buffer_finished(&mut self, job: Box<Job>) {
        self.buffered_finished.push(job);
        if self.buffered_finished.len() >= Self::MOST_BUFFERED {
            self.write_buffered();
        }
    }

    /// Call before a scan that must find the jobs that this batch has added or finished.
    pub fn write_buffered(&mut self) {
        JOBS.insert_many(&self.buffered_new);
        self.buffered_new.drain(..).for_each(|job| rows::cover(&job, false));
        if self.buffered_finished.is_empty() {
            return;
        }
        let finished = std::mem::take(&mut self.buffered_finished);
        DONE.insert_many(&finished);
        finished.iter().for_each(|job| Track::cover(job));
        depend::pass_on_outcomes(self, &finished);
    }

    pub fn close(mut self) {
        let is_all_written = self.buffered_new.is_empty() && self.buffered_finished.is_empty();
        if !(is_all_written && self.children.is_empty() && self.keys.is_empty()) {
            self.work_off();
        }
        self.tallies.write();
        self.members.write();
        super::stats::spill();
    }

    #[inline(never)]
    fn work_off(&mut self) {
        let joining = self.tallies.join_open(&mut self.buffered_finished);
        self.write_buffered();
        if joining.is_some_and(|joining| joining.confirm(self.now)) {
            self.tallies = Tallies::default();
        }
        while let Some((child, lane)) = self.children.pop_first() {
            if self.is_out_of_time() || !depend::reconsider(self, child) {
                Chore::new(ChoreKind::CheckParents, lane, child).leave();
            }
            self.write_buffered();
        }
        for (id, key) in std::mem::take(&mut self.keys) {
            if self.queue(id).is_some_and(|queue| self.is_out_of_time() || !serial::advance(&queue, &key)) {
                Chore { key: Some(key), ..Chore::new(ChoreKind::AdvanceKey, id, id) }.leave();
            }
        }
    }
}
