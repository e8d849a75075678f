//! Durable streams.
//!
//! Producers write to an outbox. The ticker moves what has committed to its topic and numbers it,
//! so positions follow commit order and an open transaction holds nobody back.

mod read;

use crate::access::{self, Right};
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::role::{Name, Role};
use crate::pg::{Array, Interval, Json, Result, Stored, Text, Time};
use crate::store::*;
use crate::{check, error, sql_functions};

const DEFAULT_KEEP: Interval = Interval { micros: 0, days: 7, months: 0 };

pub fn find_or_create(name: &Text) -> Result<Stored<Topic>> {
    check::name("topic", name)?;
    TOPIC_BY_NAME.named(name).find_or_insert(|| {
        Ok(Topic {
            id: IDS.next(),
            owner: access::owner_id(Role::current())?,
            keep: DEFAULT_KEEP,
            name: name.clone(),
        })
    })
}

fn existing(name: &Text) -> Result<Stored<Topic>> {
    check::name("topic", name)?;
    TOPIC_BY_NAME.named(name).first().ok_or_else(|| error!(NotFound, "topic {name} does not exist"))
}

pub fn append(topic_id: i64, payload: Json, key: Option<Text>) {
    let event = OUTBOX.insert(Event { topic_id, seq: IDS.next(), published_at: Time::now(), payload, key });
    pending::mark(Duty::Sequence, topic_id, Mark::now_from(event.seq));
}

sql_functions!(
    fn publish(topic: Text, payload: Json, key: Option<Text>) -> Result<()> {
        check::json("payload", &payload)?;
        check::optional_name("key", &key)?;
        let topic = find_or_create(&topic)?;
        access::require(Role::current(), Right::Enqueue, &*topic.row)?;
        append(topic.id, payload, key);
        Ok(())
    }

    fn configure_topic(topic: Text, keep: Option<Interval>) -> Result<()> {
        check::span("keep", keep)?;
        let topic = find_or_create(&topic)?;
        access::require_owner("topic", &topic.name, topic.owner)?;
        let keep = keep.unwrap_or(topic.keep);
        TOPIC_BY_ID.eq(topic.id).update_all(|topic| Ok(std::mem::replace(&mut topic.keep, keep) != keep))?;
        pending::mark(Duty::PruneEvents, topic.id, Mark::whole_lane());
        Ok(())
    }

    fn grant_topic(topic: Text, role: Name, rights: Array<Text>) -> Result<()> {
        access::grant(&*find_or_create(&topic)?.row, &role, &rights)
    }

    fn revoke_topic(topic: Text, role: Name, rights: Option<Array<Text>>) -> Result<()> {
        access::revoke(&*existing(&topic)?.row, &role, &rights)
    }
);
