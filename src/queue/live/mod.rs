//! A queue as every call needs it: its settings, its rights, and its addresses in shared memory.

mod cache;
mod groups;
pub mod locking;

use crate::access::{self, Right};
use crate::hints::lines::Line;
use crate::hints::pending;
use crate::hints::rota::Limits;
use crate::hints::waiters::Bell;
use crate::pg::role::Role;
use crate::pg::{HOUR, Interval, JsonObject, MINUTE, Result, SECOND, Stored, Text, Time, process};
use crate::store::*;
use crate::{check, error, stream};
use std::rc::Rc;

const SQL_QUEUE_PREFIX: &str = "sql:";

/// A queue's settings as just read, with its addresses in shared memory.
pub struct LiveQueue {
    row: Queue,
    pub(super) bell: Bell,
    pub(super) consumers: Line,
    pub(super) read_at: Time,
    owner_role: Option<Role>,
    groups: groups::Cache,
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
            read_at: Time::now(),
            groups: groups::Cache::default(),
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

    pub(super) fn existing(name: &Text) -> Result<Rc<Self>> {
        Self::find(name)?.ok_or_else(|| error!(NotFound, "queue {name} does not exist"))
    }

    /// Also keeps the queue from being dropped until the transaction ends.
    pub fn find_or_create(role: Role, name: &Text) -> Result<Rc<Self>> {
        check::name("queue", name)?;
        locking::keep_from_dropping(name);
        JOBS.expect_write();
        if let Some(queue) = cache::by_name(name) {
            return Ok(queue);
        }
        let create = || Ok(defaults(IDS.next(), access::owner_id(rightful_owner(role, name)?)?, name));
        let queue = QUEUE_BY_NAME.named(name).find_or_insert(create)?;
        QUEUES.announce_change();
        Ok(Rc::new(queue.into()))
    }

    /// The usual case of `require`, which reads no table.
    pub(super) fn belongs_to(&self, role: Role) -> bool {
        self.owner_role.is_some_and(|owner| role.acts_for(owner))
    }

    pub fn require(&self, role: Role, right: Right) -> Result<()> {
        if self.belongs_to(role) {
            return Ok(());
        }
        access::require(role, right, &self.row).map_err(|refusal| match sql_queue_name(role) {
            // It has another role's history, so the name alone gives no right to it.
            Ok(name) if name == self.name => refusal.hint(
                "The queue was reassigned, or an earlier role of this name made it. \
                 Name another queue, or have its owner call scheduler.grant_queue or scheduler.drop_queue.",
            ),
            _ => refusal,
        })
    }

    pub fn line(&self, runner: i64) -> Line {
        Line { runner, ..self.consumers }
    }

    /// Has sleepers and the ticker look again at commit.
    pub(super) fn stir(&self) {
        pending::freed(self.consumers, self.bell);
    }

    /// As `stir`, and has those limits looked at again.
    pub(super) fn note_new_limits(&self, limits: Limits) {
        pending::changed_limits(self.consumers, self.bell, limits);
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

    pub(super) fn emit_about(&self, event: &str, job: &Job) {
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

pub(super) fn defaults(id: i64, owner: i64, name: &Text) -> Queue {
    Queue {
        id,
        owner,
        name: name.clone(),
        paused: false,
        lease: Interval::from_micros(5 * MINUTE),
        max_attempts: 10,
        timeout: None,
        backoff: Backoff::Exponential,
        backoff_base: Interval::from_micros(2 * SECOND),
        backoff_max: Interval::from_micros(HOUR),
        keep_completed: Interval { days: 1, ..Interval::default() },
        keep_dead: None,
        concurrency: None,
        rate_limit: None,
        rate_period: Interval::from_micros(SECOND),
        max_pending: None,
        events_topic_id: None,
        group_concurrency: None,
        group_rate_limit: None,
        schedule_events: None,
    }
}
