//! Adding jobs.

use crate::pg::role::Role;
use crate::pg::{Array, Interval, Json, Result, Text, Time};
use crate::queue::Batch;
use crate::queue::live::sql_queue_name;
use crate::queue::transition::Parent;
use crate::queue::transition::unique::{self, Placement};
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

/// A checked request.
#[derive(Clone)]
pub struct Draft {
    pub job: Job,
    pub queue: Text,
    role: Role,
    replaces: bool,
    pub(super) needs_success: bool,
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
        let needs_success = !flag("run_if", &self.run_if, ["succeeded", "finished"])?;
        let by_id = |id: i64| Parent {
            id,
            input: Text::new(&id.to_string()),
            is_required: needs_success,
            created_in: None,
        };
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

/// The job that will run.
#[derive(Clone, Copy, Default)]
pub struct Added {
    pub id: i64,
    /// Its queue, unless it was there before and holds the `unique_key`.
    pub created_in: Option<i64>,
}

impl Draft {
    /// The job may be buffered.
    pub fn add(self, batch: &mut Batch) -> Result<Added> {
        let Self { mut job, role, parents, .. } = self;
        let queue = batch.target(role, &self.queue)?;
        job.queue_id = queue.id;
        if job.command.is_some() {
            job.runner = batch.runner(role)?;
        }
        let placement = match &job.unique_key {
            Some(key) if self.replaces => Some(unique::place_replacing(&queue, key, &job)?),
            key => key.as_ref().map(|key| unique::place_keeping(&queue, key)),
        };
        if let Some(Placement::Existing(id)) = placement {
            return Ok(Added { id, created_in: None });
        }
        let id = batch.add(role, &queue, job, parents)?;
        if let Some(Placement::New(key)) = placement {
            key.taken_by(id);
        }
        Ok(Added { id, created_in: Some(queue.id) })
    }
}

sql_functions!(
    fn enqueue(request: Request) -> Result<i64> {
        Batch::run(|batch| Ok(request.check(Role::current(), batch.now)?.add(batch)?.id))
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
            Ok(batch.add_copies(&queue, draft.job, payloads)?.into_iter().map(|id| JobId { id }).collect())
        })
    }
);
