//! How a job begins.

use super::{Batch, depend, payload};
use crate::access::Right;
use crate::error;
use crate::pg::role::Role;
use crate::pg::{Array, Json, Result, Text, Wait};
use crate::queue::limits::capacity;
use crate::queue::{LiveQueue, no_such_job};
use crate::store::*;

#[derive(Clone)]
pub struct Parent {
    pub id: i64,
    pub input: Text,
    /// The child is skipped unless the parent completes.
    pub is_required: bool,
    /// Its queue, if this call created it. It is then unfinished, and nobody else can see it.
    pub created_in: Option<i64>,
    /// It stands for a step, through a key that can outlast it.
    pub may_be_gone: bool,
}

impl Job {
    pub fn require_parents(&self, count: usize) -> Result<()> {
        if self.runs_on_failure == RunsOn::Failure && count == 0 {
            return Err(error!(BadArgument, "run_if => 'failed' needs a job to depend on"));
        }
        Ok(())
    }
}

impl Batch {
    /// Gives the job its id, and may buffer it. If it has a `unique_key`, the caller holds that key's gate.
    pub fn add(
        &mut self,
        role: Role,
        queue: &LiveQueue,
        job: &mut Job,
        mut parents: Vec<Parent>,
    ) -> Result<i64> {
        job.require_parents(parents.len())?;
        self.members.add(role, job.batch_id, 1)?;
        let reservation = capacity::reserve(queue, 1)?;
        let id = JOB_IDS.next();
        (job.id, job.run_id) = (id, job.run_id.or(job.schedule_id.and(Some(id))));
        parents.sort_by_key(|parent| parent.id);
        parents.dedup_by_key(|parent| parent.id);
        if !parents.is_empty() {
            job.awaits_parents = Parents::Awaited;
            job.depends_on = Some(Array::new(&parents.iter().map(|parent| parent.id).collect::<Vec<_>>()));
        }
        job.set_large_payload_apart();
        job.begin_waiting();
        self.advance_key_at_close(job);
        let is_plain = job.state == State::Ready && job.unique_key.is_none() && !reservation.is_needed();
        if is_plain && !self.is_for_one_job {
            queue.note_arrival(job);
            self.buffer_new(job);
            return Ok(id);
        }
        queue.insert(job);
        drop(reservation);
        let mut is_certain = true;
        for parent in parents {
            is_certain &= self.link(role, (id, queue.id), parent)?;
        }
        if !is_certain {
            Chore::new(ChoreKind::CheckParents, queue.id, id).leave();
        }
        Ok(id)
    }

    /// Returns false if the parent may finish without seeing the new edge.
    #[inline(never)]
    fn link(&mut self, role: Role, (child, lane): (i64, i64), parent: Parent) -> Result<bool> {
        let Parent { id, input, is_required: required, created_in, may_be_gone } = parent;
        let lingers = Ancestors::Finished;
        // The edge comes first: once the pruner can see it, the parent stays.
        let mut edge =
            EDGES.insert(Edge { child, parent: id, outcome: None, required, input, result: None, lingers });
        let missing = || no_such_job(id).within("depends_on");
        let existing = created_in.is_none().then(|| find_job(id).filter(|_| id != child)).flatten();
        if may_be_gone && created_in.is_none() && existing.is_none() {
            edge.outcome = Some(State::Completed);
            self.reconsider_at_close(child, lane);
            return Ok(EDGES.update(&mut edge, Wait::Block).done());
        }
        let queue = created_in.or(existing.as_ref().map(|parent| parent.queue_id));
        let queue = queue.and_then(|queue| self.queue(queue)).ok_or_else(missing)?;
        self.require(role, &queue, Right::Read)?;
        let Some(parent) = existing else { return Ok(true) };
        if depend::copy_outcome(&mut edge, &parent) {
            self.reconsider_at_close(child, lane);
        }
        Ok(!edge.is_open())
    }

    /// Writes jobs that differ only in their payloads, and have no keys or parents.
    pub fn add_copies(&mut self, queue: &LiveQueue, template: Job, payloads: Vec<Json>) -> Result<Vec<i64>> {
        self.members.add(Role::current(), template.batch_id, payloads.len() as i64)?;
        let _reservation = capacity::reserve(queue, payloads.len())?;
        let (ids, template) = (JOB_IDS.take(payloads.len()), Job { queue_id: queue.id, ..template });
        let (large, small): (Vec<_>, Vec<_>) =
            ids.iter().copied().zip(payloads).partition(|(_, payload)| payload::is_large(payload));
        if !large.is_empty() {
            let emptied: Vec<_> = large.iter().map(|(id, _)| (*id, template.payload.clone())).collect();
            PAYLOADS.insert_many(&Vec::from_iter(
                large.into_iter().map(|(job_id, payload)| Payload { job_id, payload }),
            ));
            queue.insert_copies(Job { payload_is_apart: PayloadPlace::Apart, ..template.clone() }, &emptied);
        }
        queue.insert_copies(template, &small);
        Ok(ids)
    }
}
