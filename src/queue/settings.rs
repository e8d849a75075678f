//! Configuring, pausing, sharing and dropping a queue.

use super::{Batch, LiveQueue, limits, manage};
use crate::access::{self, Right};
use crate::hints::databases::{Duty, Mark};
use crate::hints::lines::Room;
use crate::hints::pending;
use crate::pg::lock::{Mode, Subject};
use crate::pg::role::{Name, Role};
use crate::pg::{Array, HOUR, Interval, MINUTE, Result, SECOND, Text};
use crate::store::*;
use crate::{apply_changes, arguments, check, error, sql_functions, stream};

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
    }
}

arguments! {
    struct Settings {
        lease: Option<Interval>,
        max_attempts: Option<i32>,
        timeout: Option<Interval>,
        backoff: Option<Text>,
        backoff_base: Option<Interval>,
        backoff_max: Option<Interval>,
        keep_completed: Option<Interval>,
        keep_dead: Option<Interval>,
        concurrency: Option<i32>,
        rate_limit: Option<i32>,
        rate_period: Option<Interval>,
        max_pending: Option<i64>,
        events_topic: Option<Text>,
        reset: Option<Array<Text>>,
    }
}

impl Settings {
    fn check(&self) -> Result<()> {
        check::duration("lease", self.lease)?;
        check::duration("timeout", self.timeout)?;
        check::duration("rate_period", self.rate_period)?;
        check::span("backoff_base", self.backoff_base)?;
        check::span("backoff_max", self.backoff_max)?;
        check::span("keep_completed", self.keep_completed)?;
        check::span("keep_dead", self.keep_dead)?;
        check::at_least("max_attempts", self.max_attempts, 1)?;
        check::at_least("concurrency", self.concurrency, 1)?;
        check::at_least("rate_limit", self.rate_limit, 1)?;
        check::at_least("max_pending", self.max_pending, 1)?;
        check::optional_name("events_topic", &self.events_topic)
    }

    fn events_topic_id(&self) -> Result<Option<i64>> {
        let Some(name) = &self.events_topic else { return Ok(None) };
        let topic = stream::find_or_create(name)?;
        access::require(Role::current(), Right::Enqueue, &*topic.row)?;
        Ok(Some(topic.id))
    }

    fn apply(&self, queue: &mut Queue) -> Result<()> {
        let (given, defaults) = (self, defaults(queue.id, queue.owner, &queue.name));
        let mut changes = check::Changes::new(&self.reset)?;
        apply_changes!(changes, queue, given, defaults: lease, max_attempts, timeout, backoff_base, backoff_max,
            keep_completed, keep_dead, concurrency, rate_limit, rate_period, max_pending);
        changes.apply(
            "backoff",
            &mut queue.backoff,
            check::choice::<Backoff>("backoff", &self.backoff)?,
            defaults.backoff,
        )?;
        changes.apply("events_topic", &mut queue.events_topic_id, self.events_topic_id()?, None)?;
        changes.finish()
    }
}

fn set_paused(name: &Text, paused: bool) -> Result<bool> {
    let queue = LiveQueue::existing(name)?;
    queue.require(Role::current(), Right::Manage)?;
    queue.stir();
    let changed = QUEUE_BY_ID
        .eq(queue.id)
        .update_all(|queue| Ok(std::mem::replace(&mut queue.paused, paused) != paused))?;
    QUEUES.announce_change();
    Ok(changed > 0)
}

fn require_unused(queue: &LiveQueue) -> Result<()> {
    let obstacle = if limits::unfinished(queue.id).iter().any(|jobs| jobs.first().is_some()) {
        "it has unfinished jobs"
    } else if DONE_BY_SHELF.eq(queue.id).eq(Shelf::Dead).first().is_some() {
        "it has dead letters"
    } else if SCHEDULE_BY_ID
        .all()
        .rows()
        .any(|schedule| !schedule.finished && schedule.queue.as_ref() == Some(&queue.name))
    {
        "a schedule enqueues to it"
    } else {
        return Ok(());
    };
    Err(error!(WrongState, "queue {} cannot be dropped without force: {obstacle}", queue.name)
        .hint("Pass force => true to drop it with its jobs."))
}

sql_functions!(
    fn configure_queue(queue: Text, settings: Settings) -> Result<()> {
        settings.check()?;
        let queue = LiveQueue::find_or_create(Role::current(), &queue)?;
        queue.require(Role::current(), Right::Manage)?;
        // Events tell what the jobs did, which takes the right to read them.
        if settings.events_topic.is_some() {
            queue.require(Role::current(), Right::Read)?;
        }
        QUEUE_BY_ID.eq(queue.id).update_all(|queue| settings.apply(queue).map(|()| true))?;
        QUEUES.announce_change();
        queue.stir();
        queue.line(CONSUMERS).with_room(|room| *room = Room::default());
        pending::mark(Duty::Prune, Mark::EVERYTHING);
        Ok(())
    }

    fn pause_queue(queue: Text) -> Result<bool> {
        set_paused(&queue, true)
    }

    fn resume_queue(queue: Text) -> Result<bool> {
        set_paused(&queue, false)
    }

    fn drop_queue(queue: Text, force: Option<bool>) -> Result<bool> {
        let find = || {
            let found = LiveQueue::find(&queue)?;
            found.map(|found| access::require_owner("queue", &queue, found.owner).map(|()| found)).transpose()
        };
        // Checked before the lock, so that a stranger cannot hold it, and after, when nothing can change.
        if find()?.is_none() {
            return Ok(false);
        }
        Subject::AllQueues.lock(Mode::Observe);
        Subject::Queue(queue.digest()).lock(Mode::Exclusive);
        let Some(queue) = find()? else { return Ok(false) };
        if force != Some(true) {
            require_unused(&queue)?;
        }
        // A job can change state between the three scans.
        while let Some(jobs) = limits::unfinished(queue.id).iter().find(|jobs| jobs.first().is_some()) {
            let mut batch = Batch::new();
            manage::cancel_all(&mut batch, jobs);
            batch.close();
        }
        QUEUE_BY_ID.eq(queue.id).delete_all();
        QUEUES.announce_change();
        GRANT_BY_OBJECT.eq(queue.id).delete_all();
        Chore::leave(ChoreKind::ForgetQueue, queue.id, None);
        Ok(true)
    }

    fn grant_queue(queue: Text, role: Name, rights: Array<Text>) -> Result<()> {
        access::grant(&LiveQueue::existing(&queue)?.row, &role, &rights)
    }

    fn revoke_queue(queue: Text, role: Name, rights: Option<Array<Text>>) -> Result<()> {
        access::revoke(&LiveQueue::existing(&queue)?.row, &role, &rights)
    }
);
