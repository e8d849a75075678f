//! Queues and the life of a job.

mod batch;
mod cache;
pub mod claim;
pub mod depend;
pub mod enqueue;
pub mod flow;
pub mod handover;
pub mod limits;
mod locks;
pub mod manage;
pub mod ready;
mod rows;
mod search;
pub mod serial;
mod settings;
pub mod settle;
mod wait;

pub use batch::{Batch, TOMBSTONE_LIFE};
pub use rows::RENEWAL_LEAD;

use crate::access::{self, Right};
use crate::hints::databases::{Duty, Mark};
use crate::hints::lines::Line;
use crate::hints::pending;
use crate::hints::waiters::Bell;
use crate::pg::lock::{Mode, Subject};
use crate::pg::role::Role;
use crate::pg::{Error, JsonObject, Result, Stored, Text, process};
use crate::store::*;
use crate::{check, error, stream};
use std::rc::Rc;

const SQL_QUEUE_PREFIX: &str = "sql:";

/// A queue's settings as just read, with its addresses in shared memory.
pub struct LiveQueue {
    row: Queue,
    bell: Bell,
    consumers: Line,
    owner_role: Option<Role>,
}

impl std::ops::Deref for LiveQueue {
    type Target = Queue;
    fn deref(&self) -> &Queue {
        &self.row
    }
}

impl From<Stored<Queue>> for LiveQueue {
    fn from(queue: Stored<Queue>) -> Self {
        let consumers = Line {
            database: process::database().to_u32(),
            table: JOBS.oid().to_u32(),
            queue: queue.id,
            runner: CONSUMERS,
        };
        Self {
            bell: Bell::queue(&queue.name),
            owner_role: access::role_of(queue.owner),
            row: *queue.row,
            consumers,
        }
    }
}

impl LiveQueue {
    pub fn find(name: &Text) -> Result<Option<Rc<Self>>> {
        check::name("queue", name)?;
        Ok(cache::by_name(name))
    }

    /// `None` once the queue has been dropped.
    pub fn with_id(id: i64) -> Option<Rc<Self>> {
        cache::by_id(id)
    }

    fn existing(name: &Text) -> Result<Rc<Self>> {
        Self::find(name)?.ok_or_else(|| error!(NotFound, "queue {name} does not exist"))
    }

    /// Also keeps the queue from being dropped until the transaction ends.
    pub fn find_or_create(role: Role, name: &Text) -> Result<Rc<Self>> {
        check::name("queue", name)?;
        keep_from_dropping(name);
        JOBS.expect_write();
        if let Some(queue) = cache::by_name(name) {
            return Ok(queue);
        }
        let create =
            || Ok(settings::defaults(IDS.next(), access::owner_id(rightful_owner(role, name)?)?, name));
        let queue = QUEUE_BY_NAME.named(name).find_or_insert(create)?;
        QUEUES.announce_change();
        pending::mark(Duty::Announce, Mark::EVERYTHING);
        Ok(Rc::new(queue.into()))
    }

    /// The usual case of `require`, which reads no table.
    fn belongs_to(&self, role: Role) -> bool {
        self.owner_role.is_some_and(|owner| role.acts_for(owner))
    }

    pub fn require(&self, role: Role, right: Right) -> Result<()> {
        if self.belongs_to(role) {
            return Ok(());
        }
        access::require(role, right, &self.row)
    }

    pub fn line(&self, runner: i64) -> Line {
        Line { runner, ..self.consumers }
    }

    /// Has sleepers and the ticker look again at commit.
    fn stir(&self) {
        pending::freed(self.consumers, self.bell);
    }

    pub fn ring(&self) {
        self.bell.ring();
    }

    /// Publishes to `events_topic`, if there is one.
    pub fn emit(
        &self,
        event: &str,
        key: impl FnOnce() -> Text,
        details: impl FnOnce(JsonObject) -> JsonObject,
    ) {
        if let Some(topic) = self.events_topic_id {
            let object =
                JsonObject::default().text("event", Some(&Text::new(event))).text("queue", Some(&self.name));
            stream::append(topic, details(object).build(), Some(key()));
        }
    }

    fn emit_about(&self, event: &str, job: &Job) {
        let error = job.last_error.as_ref().filter(|_| matches!(event, "failed" | "dead"));
        self.emit(
            event,
            || Text::new(&job.id.to_string()),
            |object| {
                let object = object.number("job_id", job.id).number("attempt", job.attempt.into());
                object
                    .text("schedule", job.schedule.as_ref())
                    .text("worker", job.worker.as_ref())
                    .text("error", error)
            },
        );
    }
}

fn keep_from_dropping(name: &Text) {
    // The server's lock table is small, so a transaction gets only so many entries in it.
    let digest = name.digest();
    let subject =
        if pending::is_among_first_queues(digest, 256) { Subject::Queue(digest) } else { Subject::AllQueues };
    subject.lock(Mode::Use);
}

pub fn sql_queue_name(role: Role) -> Result<Text> {
    Ok(role.name().ok_or_else(|| error!(NotFound, "the role was dropped"))?.prefixed(SQL_QUEUE_PREFIX))
}

/// Nobody may take the queue that another role's commands go to by default.
fn rightful_owner(creator: Role, name: &Text) -> Result<Role> {
    let Some(role_name) = name.bytes().strip_prefix(SQL_QUEUE_PREFIX.as_bytes()) else { return Ok(creator) };
    Role::named(&Text::from_bytes(role_name)).filter(|role| creator.acts_for(*role)).ok_or_else(|| {
        error!(NotAllowed, "permission denied to create queue {name}")
            .hint("A queue named sql:ROLE is reserved for that role.")
    })
}

/// Finds a job, finished or not.
pub fn find_job(id: i64) -> Option<Stored<Job>> {
    // The third look finds a job that was redriven between the first two.
    JOB_BY_ID.get(id).or_else(|| DONE_BY_ID.get(id)).or_else(|| JOB_BY_ID.get(id))
}

fn no_such_job(id: i64) -> Error {
    error!(NotFound, "job {id} does not exist")
}

/// Tells a job that retention has removed from an id that no job ever had.
fn require_issued(id: i64) -> Result<()> {
    if (1..=JOB_IDS.last()).contains(&id) { Ok(()) } else { Err(no_such_job(id)) }
}
