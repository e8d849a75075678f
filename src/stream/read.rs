//! Reading a stream, and saved positions.

use crate::access::{self, Right};
use crate::hints::databases::Database;
use crate::hints::waiters::Bell;
use crate::pg::function::{MayCommit, OneRow};
use crate::pg::role::Role;
use crate::pg::{
    Interval, Json, MILLISECOND, Result, SECOND, Standing, Text, Time, process, transaction, warn,
};
use crate::sleep::{Look, sleep_until};
use crate::store::*;
use crate::{check, error, record, sql_functions};
use std::sync::atomic::Ordering::SeqCst;

/// Bounds one read's memory, however large the events are.
const MOST_EVENTS: i32 = 10_000;

record! {
    struct Delivered { seq: i64, key: Option<Text>, payload: Json, published_at: Time }
}

/// Returns whether the ticker got there in time.
fn await_ticker(longest: i64, is_behind: impl Fn() -> bool) -> bool {
    let deadline = Time::now() + longest;
    while is_behind() {
        if Time::now() >= deadline {
            return false;
        }
        Bell::streams().listen();
        if is_behind() {
            process::sleep(deadline - Time::now());
        }
    }
    true
}

/// Gives the ticker a moment to number what has been committed, so that a reader sees its own events.
fn await_sequencer(topic: &Topic) {
    let Some(database) = Database::current().filter(|_| !transaction::is_standby()) else { return };
    let published = database.published.load(SeqCst);
    let is_behind = || database.sequenced.load(SeqCst) < published;
    // A longer wait may be for other topics, which the outbox can tell.
    if !await_ticker(10 * MILLISECOND, is_behind)
        && let Some(newest) = OUTBOX_BY_TOPIC.eq(topic.id).backward().first()
    {
        await_ticker(2 * SECOND, || is_behind() && OUTBOX.standing(&newest) != Standing::Gone);
    }
}

fn head(topic: &Topic) -> (i64, i64) {
    HEAD_BY_TOPIC.get(topic.id).map_or((0, 0), |head| (head.last_seq, head.pruned_through))
}

fn saved_position(topic: &Topic, consumer: &Option<Text>) -> Option<i64> {
    Some(POSITION_BY_TOPIC.eq(topic.id).named(consumer.as_ref()?).only()?.seq)
}

record! {
    struct Awaited { seq: Option<i64> }
}

sql_functions!(
    fn wait_stream(
        may_commit: MayCommit,
        topic: Text,
        consumer: Option<Text>,
        after: Option<i64>,
        timeout: Option<Interval>,
    ) -> Result<OneRow<Awaited>> {
        check::name("topic", &topic)?;
        check::optional_name("consumer", &consumer)?;
        check::at_least("after", after, 0)?;
        let (name, consumer) = (topic.detached(), consumer.as_ref().map(Text::detached));
        let seq = sleep_until(may_commit, timeout, &[Bell::streams()], |_| {
            let Some(topic) = TOPIC_BY_NAME.named(&name).first() else { return Ok(Look::AgainAt(Time::MAX)) };
            access::require(Role::current(), Right::Read, &*topic.row)?;
            let (last, pruned_through) = head(&topic);
            let after = after.or_else(|| saved_position(&topic, &consumer)).unwrap_or(0).max(pruned_through);
            Ok(if last > after { Look::Found(after + 1) } else { Look::AgainAt(Time::MAX) })
        })?;
        Ok(OneRow(Awaited { seq }))
    }

    fn read_stream(
        topic: Text,
        consumer: Option<Text>,
        after: Option<i64>,
        max_events: Option<i32>,
    ) -> Result<Vec<Delivered>> {
        check::name("topic", &topic)?;
        check::optional_name("consumer", &consumer)?;
        check::at_least("after", after, 0)?;
        let max_events = check::count("max_events", max_events.unwrap_or(100), MOST_EVENTS)?;
        let Some(topic) = TOPIC_BY_NAME.named(&topic).first() else { return Ok(Vec::new()) };
        access::require(Role::current(), Right::Read, &*topic.row)?;
        let after = after.or_else(|| saved_position(&topic, &consumer));
        let (last, pruned_through) = head(&topic);
        let start = after.unwrap_or(0).max(pruned_through);
        if last - start < max_events as i64 {
            await_sequencer(&topic);
        }
        let events: Vec<_> = EVENT_BY_TOPIC.eq(topic.id).above(start).rows().take(max_events).collect();
        let lost_through = events.first().map_or_else(|| head(&topic).1, |event| event.seq - 1);
        if let Some(after) = after.filter(|after| *after < lost_through) {
            let (first, name) = (after + 1, &topic.name);
            warn(&format!(
                "events {first} to {lost_through} of topic {name} were pruned before they were read"
            ));
        }
        let deliver =
            |Event { seq, key, payload, published_at, .. }| Delivered { seq, key, payload, published_at };
        Ok(events.into_iter().map(|event| deliver(*event.row)).collect())
    }

    fn save_position(topic: Text, consumer: Text, seq: i64) -> Result<()> {
        check::name("consumer", &consumer)?;
        check::at_least("seq", Some(seq), 0)?;
        let topic = super::find_or_create(&topic)?;
        access::require(Role::current(), Right::Read, &*topic.row)?;
        if seq > head(&topic).0 {
            await_sequencer(&topic);
        }
        let (last, _) = head(&topic);
        if seq > last {
            return Err(error!(
                BadArgument,
                "seq {seq} is past the last event of topic {}, which is {last}", topic.name
            ));
        }
        let position = POSITION_BY_TOPIC.eq(topic.id).named(&consumer);
        position
            .find_or_insert(|| Ok(SavedPosition { topic_id: topic.id, seq, consumer: consumer.clone() }))?;
        position.update_only(|position| Ok(std::mem::replace(&mut position.seq, seq) != seq)).map(drop)
    }
);
