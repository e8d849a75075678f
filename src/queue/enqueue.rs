//! Adding jobs.

use super::settle::JobId;
use super::{Batch, LiveQueue, depend, find_job, limits, no_such_job, sql_queue_name};
use crate::access::Right;
use crate::pg::role::Role;
use crate::pg::{Array, Found, Interval, Json, Result, Stored, Text, Time, Wait};
use crate::store::*;
use crate::{arguments, check, error, sql_functions};

const MOST_PARENTS: usize = 10_000;

arguments! {
    /// The options that a batch of jobs can share, in the order that both functions take them.
    #[derive(Clone, Default)]
    pub struct Options {
        run_at: Option<Time>,
        delay: Option<Interval>,
        priority: Option<i32>,
        max_attempts: Option<i32>,
        timeout: Option<Interval>,
        expires_in: Option<Interval>,
    }
}

arguments! {
    #[derive(Clone, Default)]
    pub struct Request {
        queue: Option<Text>,
        payload: Option<Json>,
        options: Options,
        unique_key: Option<Text>,
        on_conflict: Option<Text>,
        serial_key: Option<Text>,
        depends_on: Option<Array<i64>>,
        run_if: Option<Text>,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
        command: Option<Text>,
    }
}

#[derive(Clone)]
pub(super) struct Parent {
    pub id: i64,
    pub input: Text,
    /// This call created it, so it is unfinished and nobody else can see it.
    pub is_new: bool,
}

/// A checked request.
#[derive(Clone)]
pub struct Draft {
    pub job: Job,
    pub queue: Text,
    role: Role,
    replaces: bool,
    needs_success: bool,
    pub(super) parents: Vec<Parent>,
}

impl Request {
    pub fn check(self, role: Role, now: Time) -> Result<Draft> {
        let Self { options, unique_key, serial_key, tags, metadata, command, .. } = self;
        let queue = match (self.queue, &command) {
            (Some(queue), _) => queue,
            (None, Some(_)) => sql_queue_name(role)?,
            (None, None) => {
                return Err(error!(BadArgument, "queue must not be NULL unless command is given"));
            }
        };
        check::name("queue", &queue)?;
        check::json("payload", &self.payload)?;
        check::json("metadata", &metadata)?;
        check::time("run_at", options.run_at)?;
        check::span("delay", options.delay)?;
        check::at_least("max_attempts", options.max_attempts, 1)?;
        check::optional_name("unique_key", &unique_key)?;
        check::optional_name("serial_key", &serial_key)?;
        check::tags(&tags)?;
        check::command(&command)?;
        let run_at = match (options.run_at, options.delay) {
            (Some(_), Some(_)) => return Err(error!(BadArgument, "run_at and delay cannot both be given")),
            (run_at, delay) => run_at.or(delay.map(|delay| now.plus_interval(delay))).unwrap_or(now),
        };
        let flag = |argument, word: &Option<Text>, words: [&str; 2]| {
            word.as_ref().map_or(Ok(false), |word| {
                check::one_of(argument, word, &[(false, words[0]), (true, words[1])])
            })
        };
        let replaces = flag("on_conflict", &self.on_conflict, ["keep", "replace"])?;
        if replaces && unique_key.is_none() {
            return Err(error!(BadArgument, "on_conflict => 'replace' needs a unique_key"));
        }
        let parents =
            self.depends_on.map(|ids| check::elements("depends_on", &ids, MOST_PARENTS)).transpose()?;
        let by_id = |id: i64| Parent { id, input: Text::new(&id.to_string()), is_new: false };
        let job = Job {
            run_at,
            priority: options.priority.unwrap_or(0),
            max_attempts: options.max_attempts,
            timeout: check::duration("timeout", options.timeout)?,
            expires_at: check::duration("expires_in", options.expires_in)?.map(|life| run_at + life),
            unique_key,
            serial_key,
            tags,
            metadata,
            command,
            ..Job::new(self.payload.unwrap_or_else(Json::empty_object), now)
        };
        let needs_success = !flag("run_if", &self.run_if, ["succeeded", "finished"])?;
        Ok(Draft {
            job,
            queue,
            role,
            replaces,
            needs_success,
            parents: parents.into_iter().flatten().map(by_id).collect(),
        })
    }
}

impl Draft {
    /// Returns the id of the job that will run, and whether this call created it.
    pub fn add(mut self, batch: &mut Batch) -> Result<(i64, bool)> {
        let queue = batch.target(self.role, &self.queue)?;
        self.job.queue_id = queue.id;
        if self.job.command.is_some() {
            self.job.runner = batch.runner(self.role)?;
        }
        let _reservation = loop {
            let Some(key) = &self.job.unique_key else { break None };
            match UNIQUE.eq(queue.id).named(key).find_or_reserve() {
                Found::Absent(gate) => break Some(gate),
                Found::Row(holder) if !self.replaces => return Ok((holder.id, false)),
                Found::Row(mut holder) => {
                    if self.replace(&queue, &mut holder)? {
                        return Ok((holder.id, false));
                    }
                }
            }
        };
        limits::make_room(&queue, 1)?;
        self.insert(batch, &queue).map(|id| (id, true))
    }

    /// Returns false if the key must be looked up again.
    fn replace(&self, queue: &LiveQueue, holder: &mut Stored<Job>) -> Result<bool> {
        if holder.runner != self.job.runner {
            return Err(error!(
                NotAllowed,
                "permission denied to replace job {}, which has this unique_key", holder.id
            )
            .hint(
                "Only a command of the same role can replace a command, and only a plain job a plain job.",
            ));
        }
        let is_running = holder.state == State::Running;
        let change = queue.update(holder, Wait::Block, |holder| {
            if is_running {
                holder.unique_key = None;
            } else {
                (holder.payload, holder.command) = (self.job.payload.clone(), self.job.command.clone());
                holder.expires_at = self
                    .job
                    .expires_at
                    .or(holder.expires_at.map(|expiry| self.job.run_at + (expiry - holder.run_at)));
                holder.run_at = self.job.run_at;
            }
        });
        Ok(change.done() && !is_running)
    }

    fn insert(self, batch: &mut Batch, queue: &LiveQueue) -> Result<i64> {
        let Self { mut job, mut parents, .. } = self;
        let id = JOB_IDS.next();
        job.id = id;
        job.run_id = job.run_id.or(job.schedule_id.and(Some(id)));
        parents.sort_by_key(|parent| parent.id);
        parents.dedup_by_key(|parent| parent.id);
        if !parents.is_empty() {
            job.awaits_parents = Some(true);
            job.depends_on = Some(Array::new(&parents.iter().map(|parent| parent.id).collect::<Vec<_>>()));
        }
        batch.keys.extend(job.serial_key.clone().map(|key| (queue.id, key)));
        if job.is_awaiting_parents() || job.serial_key.is_some() {
            job.state = State::Blocked;
        }
        if job.state == State::Ready && job.unique_key.is_none() {
            batch.add_plain(queue, job);
            return Ok(id);
        }
        queue.insert(job);
        let mut has_live_parent = false;
        for Parent { id: parent, input, is_new } in parents {
            // The edge comes first: once the pruner can see it, the parent stays.
            let mut edge = EDGES.insert(Edge {
                child: id,
                parent,
                outcome: None,
                required: self.needs_success,
                input,
                result: None,
            });
            if is_new {
                continue;
            }
            let missing = || no_such_job(parent).within("depends_on");
            let parent = find_job(parent).filter(|parent| parent.id != id).ok_or_else(missing)?;
            batch.queue(parent.queue_id).ok_or_else(missing)?.require(self.role, Right::Read)?;
            if parent.is_finished() && depend::record_outcome(&mut edge, &parent, Wait::Skip).done() {
                batch.children.insert(id);
            } else {
                has_live_parent = true;
            }
        }
        if has_live_parent {
            Chore::leave(ChoreKind::CheckParents, id, None);
        }
        Ok(id)
    }
}

sql_functions!(
    fn enqueue(request: Request) -> Result<i64> {
        Batch::run(|batch| Ok(request.check(Role::current(), batch.now)?.add(batch)?.0))
    }

    fn enqueue_many(
        queue: Text,
        payloads: Array<Json>,
        options: Options,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
    ) -> Result<Vec<JobId>> {
        let payloads = check::elements("payloads", &payloads, check::MOST_IN_BATCH)?;
        payloads.iter().try_for_each(|payload| check::json("an element of payloads", payload))?;
        Batch::run(|batch| {
            let request = Request { queue: Some(queue), options, tags, metadata, ..Request::default() };
            let draft = request.check(Role::current(), batch.now)?;
            let queue = batch.target(draft.role, &draft.queue)?;
            limits::make_room(&queue, payloads.len())?;
            let jobs: Vec<_> = JOB_IDS.take(payloads.len()).into_iter().zip(payloads).collect();
            queue.insert_copies(Job { queue_id: queue.id, ..draft.job }, &jobs);
            Ok(jobs.into_iter().map(|(id, _)| JobId { id }).collect())
        })
    }
);
