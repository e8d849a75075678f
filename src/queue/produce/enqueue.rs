//! Adding jobs.

use crate::pg::role::Role;
use crate::pg::{Array, Error, Interval, Json, JsonKind, Result, Text, Time};
use crate::queue::Batch;
use crate::queue::live::sql_queue_name;
use crate::queue::transition::unique::{self, Placement};
use crate::queue::transition::{Parent, holds};
use crate::store::*;
use crate::{arguments, check, error, record, sql_functions};

const MOST_PARENTS: usize = 10_000;
/// Whether the job replaces one that has its key. The first is the default.
const ON_CONFLICT: [(bool, &str); 2] = [(false, "keep"), (true, "replace")];
/// Whether each parent must complete, and whether one must not. The first is the default.
const RUN_IF: [((bool, RunsOn), &str); 3] = [
    ((true, RunsOn::Any), "succeeded"),
    ((false, RunsOn::Any), "finished"),
    ((false, RunsOn::Failure), "failed"),
];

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
    /// Whose turns and limits a job uses, and how much of them.
    #[derive(Clone, Default)]
    pub struct Share { group_key: Option<Text>, cost: Option<i32> }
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
        share: Share,
        unique_for: Option<Interval>,
        max_delay: Option<Interval>,
        batch: Option<i64>,
    }
}

/// A checked request.
#[derive(Clone)]
pub struct Draft {
    pub job: Job,
    pub queue: Text,
    role: Role,
    replaces: bool,
    /// How long the key is held.
    unique_for: Option<i64>,
    pub(super) needs_success: bool,
    pub(super) parents: Vec<Parent>,
}

impl Request {
    pub fn check(mut self, role: Role, now: Time) -> Result<Draft> {
        let queue = match (self.queue.take(), &self.command) {
            (Some(queue), _) => queue,
            (None, Some(_)) => sql_queue_name(role)?,
            (None, None) => {
                return Err(error!(BadArgument, "queue must not be NULL unless command is given"));
            }
        };
        check::name("queue", &queue)?;
        check::json("payload", &self.payload)?;
        self.payload.as_ref().inspect(|payload| check::warn_if_encoded_twice(payload));
        let job = Job::new(self.payload.take().unwrap_or_else(Json::empty_object), now);
        let mut draft = Draft {
            job,
            queue,
            role,
            replaces: false,
            unique_for: None,
            needs_success: true,
            parents: Vec::new(),
        };
        if !self.is_plain() {
            self.apply_options(&mut draft, now)?;
        }
        Ok(draft)
    }

    /// Whether every option has its default. Most jobs then pass by the code that checks them.
    fn is_plain(&self) -> bool {
        let is = |word: &Option<Text>, default| word.as_ref().is_none_or(|word| word.is(default));
        matches!(self, Self {
            queue: _,
            payload: _,
            options: Options {
                run_at: None, delay: None, priority: None | Some(0), max_attempts: None, timeout: None, expires_in: None,
            },
            unique_key: None, on_conflict, serial_key: None, depends_on: None, run_if, tags: None, metadata: None,
            command: None, share: Share { group_key: None, cost: None | Some(1) }, unique_for: None, max_delay: None,
            batch: None,
        } if is(on_conflict, ON_CONFLICT[0].1) && is(run_if, RUN_IF[0].1))
    }

    #[inline(never)]
    fn apply_options(self, draft: &mut Draft, now: Time) -> Result<()> {
        let Self { options, unique_key, serial_key, tags, metadata, command, share, .. } = self;
        check::json("metadata", &metadata)?;
        check::time("run_at", options.run_at)?;
        check::span("delay", options.delay)?;
        check::at_least("max_attempts", options.max_attempts, 1)?;
        check::optional_name("unique_key", &unique_key)?;
        check::optional_name("serial_key", &serial_key)?;
        check::optional_name("group_key", &share.group_key)?;
        check::at_least("cost", share.cost, 1)?;
        check::tags(&tags)?;
        check::command(&command)?;
        let run_at = match (options.run_at, options.delay) {
            (Some(_), Some(_)) => return Err(error!(BadArgument, "run_at and delay cannot both be given")),
            (run_at, delay) => run_at.or(delay.map(|delay| now.plus_interval(delay))).unwrap_or(now),
        };
        let due_by = check::span("max_delay", self.max_delay)?.map(|most| now + most);
        let run_at = run_at.min(due_by.unwrap_or(Time::MAX));
        let replaces = self
            .on_conflict
            .as_ref()
            .map_or(Ok(false), |word| check::one_of("on_conflict", word, &ON_CONFLICT))?;
        if replaces && unique_key.is_none() {
            return Err(error!(BadArgument, "on_conflict => 'replace' needs a unique_key"));
        }
        if due_by.is_some() && !replaces {
            return Err(error!(BadArgument, "max_delay needs on_conflict => 'replace'"));
        }
        let unique_for = check::duration("unique_for", self.unique_for)?;
        if unique_for.is_some() && unique_key.is_none() {
            return Err(error!(BadArgument, "unique_for needs a unique_key"));
        }
        let parents =
            self.depends_on.map(|ids| check::elements("depends_on", &ids, MOST_PARENTS)).transpose()?;
        let (needs_success, runs_on_failure) =
            self.run_if.as_ref().map_or(Ok(RUN_IF[0].0), |word| check::one_of("run_if", word, &RUN_IF))?;
        let by_id = |id: i64| Parent {
            id,
            input: Text::new(&id.to_string()),
            is_required: needs_success,
            created_in: None,
            may_be_gone: false,
        };
        let job = &mut draft.job;
        (job.run_at, job.due_by, job.priority) = (run_at, due_by, options.priority.unwrap_or(0));
        (job.max_attempts, job.timeout) =
            (options.max_attempts, check::duration("timeout", options.timeout)?);
        job.expires_at = check::duration("expires_in", options.expires_in)?.map(|life| run_at + life);
        (job.unique_key, job.serial_key) = (unique_key, serial_key);
        (job.tags, job.metadata, job.command) = (tags, metadata, command);
        (job.group_id, job.group_key) = (share.group_key.as_ref().map(group_id), share.group_key);
        job.cost = share.cost.filter(|cost| *cost != 1);
        (job.batch_id, job.runs_on_failure) = (self.batch, runs_on_failure);
        (draft.replaces, draft.unique_for, draft.needs_success) = (replaces, unique_for, needs_success);
        draft.parents = parents.into_iter().flatten().map(by_id).collect();
        Ok(())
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
    /// The job may be buffered. A draft is added once, and in place because it is large.
    pub fn add(&mut self, batch: &mut Batch) -> Result<Added> {
        let (job, role) = (&mut self.job, self.role);
        let queue = batch.target(role, &self.queue)?;
        job.queue_id = queue.id;
        if job.command.is_some() {
            job.runner = batch.runner(role)?;
        }
        let place = |key| match self.replaces {
            true => unique::place_replacing(&queue, key, job),
            false => Ok(unique::place_keeping(&queue, key)),
        };
        let placement = job
            .unique_key
            .as_ref()
            .map(|key| holds::unless_held(queue.id, key, || place(key)))
            .transpose()?;
        if let Some(Placement::Existing(id)) = placement {
            return Ok(Added { id, created_in: None });
        }
        let hold = self.unique_for.and_then(|length| Some((job.unique_key.clone()?, batch.now + length)));
        let id = batch.add(role, &queue, job, std::mem::take(&mut self.parents))?;
        if let Some((key, until)) = hold {
            holds::add(KeyHold { queue_id: queue.id, until, job_id: id, key });
        }
        if let Some(Placement::New(key)) = placement {
            key.taken_by(id);
        }
        Ok(Added { id, created_in: Some(queue.id) })
    }
}

record! {
    struct Enqueued { id: i64, duplicate: bool }
}

sql_functions!(
    fn enqueue_jobs(jobs: Json) -> Result<Vec<Enqueued>> {
        let jobs = match jobs.kind(check::MOST_IN_BATCH) {
            Some(JsonKind::Array(jobs)) => jobs,
            Some(_) => return Err(error!(BadArgument, "jobs must be a JSON array of objects")),
            None => return Err(error!(PastLimit, "jobs has more than {} elements", check::MOST_IN_BATCH)),
        };
        Batch::run(|batch| {
            let mut add = |job| {
                let added = Request::from_json(job)?.check(Role::current(), batch.now)?.add(batch)?;
                Ok(Enqueued { id: added.id, duplicate: added.created_in.is_none() })
            };
            let within = |place: usize| move |error: Error| error.within(format!("job {}", place + 1));
            jobs.iter().enumerate().map(|(place, job)| add(job).map_err(within(place))).collect()
        })
    }

    fn enqueue(request: Request) -> Result<i64> {
        Batch::run(|batch| {
            batch.is_for_one_job = true;
            Ok(request.check(Role::current(), batch.now)?.add(batch)?.id)
        })
    }

    fn enqueue_many(
        queue: Text,
        payloads: Array<Json>,
        options: Options,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
        share: Share,
        batch: Option<i64>,
    ) -> Result<Vec<JobId>> {
        if payloads.dimensions() > 1 {
            return Err(error!(BadArgument, "payloads must have one dimension, not {}", payloads.dimensions())
                .hint("A driver may send a payload that is an array as another dimension. Encode each as JSON text."));
        }
        let payloads = check::elements("payloads", &payloads, check::MOST_IN_BATCH)?;
        payloads.iter().try_for_each(|payload| check::json("an element of payloads", payload))?;
        payloads.first().inspect(|payload| check::warn_if_encoded_twice(payload));
        let request =
            Request { queue: Some(queue), options, tags, metadata, share, batch, ..Request::default() };
        Batch::run(|batch| {
            let draft = request.check(Role::current(), batch.now)?;
            let queue = batch.target(draft.role, &draft.queue)?;
            Ok(batch.add_copies(&queue, draft.job, payloads)?.into_iter().map(|id| JobId { id }).collect())
        })
    }
);
