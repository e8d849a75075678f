//! Configuring, pausing and sharing a queue.

use crate::access::{self, Right};
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::hints::rota::Limits;
use crate::pg::role::{Name, Role};
use crate::pg::{Array, Interval, Result, Text, warn};
use crate::queue::LiveQueue;
use crate::queue::limits::capacity;
use crate::queue::live::defaults;
use crate::store::*;
use crate::{apply_changes, arguments, check, sql_functions, stream};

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
        group_concurrency: Option<i32>,
        group_rate_limit: Option<i32>,
        schedule_events: Option<bool>,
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
        check::at_least("group_concurrency", self.group_concurrency, 1)?;
        check::at_least("group_rate_limit", self.group_rate_limit, 1)?;
        check::at_least("max_pending", self.max_pending, 1)?;
        check::optional_name("events_topic", &self.events_topic)
    }

    fn events_topic_id(&self) -> Result<Option<i64>> {
        let Some(name) = &self.events_topic else { return Ok(None) };
        let topic = stream::find_or_create(name)?;
        access::require(Role::current(), Right::Enqueue, &*topic.row)?;
        Ok(Some(topic.id))
    }

    fn warn_of_conflicts(&self, queue: &Queue) {
        let is_capped =
            queue.backoff != Backoff::Fixed && queue.backoff_max.length() < queue.backoff_base.length();
        if is_capped && self.backoff_max.or(self.backoff_base).is_some() {
            warn(&format!(
                "the backoff of queue {} never grows: backoff_max is less than backoff_base",
                queue.name
            ));
        }
    }

    fn apply(&self, queue: &mut Queue) -> Result<()> {
        let (given, defaults) = (self, defaults(queue.id, queue.owner, &queue.name));
        let mut changes = check::Changes::new(&self.reset)?;
        apply_changes!(changes, queue, given, defaults: lease, max_attempts, timeout, backoff_base, backoff_max,
            keep_completed, keep_dead, concurrency, rate_limit, rate_period, max_pending, group_concurrency,
            group_rate_limit, schedule_events);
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

sql_functions!(
    fn configure_queue(queue: Text, settings: Settings) -> Result<()> {
        settings.check()?;
        let queue = LiveQueue::find_or_create(Role::current(), &queue)?;
        queue.require(Role::current(), Right::Manage)?;
        // Events tell what the jobs did, which takes the right to read them.
        if settings.events_topic.is_some() {
            queue.require(Role::current(), Right::Read)?;
        }
        let for_groups =
            |row: &Queue| (row.group_concurrency, row.group_rate_limit, row.rate_period.length());
        QUEUE_BY_ID.eq(queue.id).update_all(|row| {
            let before = row.clone();
            settings.apply(row)?;
            // Each has the next call read many jobs.
            if for_groups(row) != for_groups(&before) {
                queue.note_new_limits(Limits::OfAll);
            }
            if row.max_pending != before.max_pending {
                capacity::recount(&queue);
            }
            Ok(true)
        })?;
        QUEUES.announce_change();
        queue.stir();
        for duty in [Duty::PruneKept, Duty::PruneDead, Duty::PruneStarts] {
            pending::mark(duty, queue.id, Mark::whole_lane());
        }
        LiveQueue::with_id(queue.id).inspect(|queue| settings.warn_of_conflicts(queue));
        Ok(())
    }

    fn pause_queue(queue: Text) -> Result<bool> {
        set_paused(&queue, true)
    }

    fn resume_queue(queue: Text) -> Result<bool> {
        set_paused(&queue, false)
    }

    fn grant_queue(queue: Text, role: Name, rights: Array<Text>) -> Result<()> {
        access::grant(&**LiveQueue::existing(&queue)?, &role, &rights)
    }

    fn revoke_queue(queue: Text, role: Name, rights: Option<Array<Text>>) -> Result<()> {
        access::revoke(&**LiveQueue::existing(&queue)?, &role, &rights)
    }
);
