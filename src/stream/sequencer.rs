//! The ticker's part in streams: numbering events and pruning them.

use crate::hints::databases::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{Stored, Time, Wait, transaction};
use crate::store::*;
use std::collections::BTreeMap;

const BATCH: usize = 2_000;
/// Bounds a batch's time when events are large.
const BATCH_BYTES: usize = 64 << 20;

fn head(topic_id: i64) -> Stored<TopicHead> {
    HEAD_BY_TOPIC
        .get(topic_id)
        .unwrap_or_else(|| HEADS.insert(TopicHead { topic_id, last_seq: 0, pruned_through: 0 }))
}

fn save(head: &mut Stored<TopicHead>) {
    assert!(HEADS.update(head, Wait::Block).done(), "another process numbered the same topic");
}

/// Moves a batch from the outbox to its topics. Returns where to go on, if more waits.
pub fn sequence(outbox: impl Iterator<Item = Stored<Event>>) -> Option<i64> {
    let (mut heads, mut events, mut bytes) = (BTreeMap::new(), Vec::new(), 0);
    let mut reached = None;
    for event in outbox {
        if events.len() == BATCH || bytes > BATCH_BYTES {
            reached = Some(event.seq);
            break;
        }
        assert!(OUTBOX.delete(&event, Wait::Block).done(), "another process emptied the outbox");
        let head = heads.entry(event.topic_id).or_insert_with(|| head(event.topic_id));
        head.last_seq += 1;
        bytes += event.payload.size();
        events.push(Event { seq: head.last_seq, ..*event.row });
    }
    EVENTS.insert_many(&events);
    for head in heads.values_mut() {
        save(head);
        if let Some(topic) = TOPIC_BY_ID.get(head.topic_id) {
            transaction::notify(c"scheduler_stream", &topic.name);
            pending::mark(Duty::Prune, Mark::at(Time::now() + topic.keep.length()));
        }
    }
    reached
}

/// Deletes a batch of a topic's oldest events, and returns when the next is due.
pub fn prune(topic: &Topic, now: Time) -> Time {
    let Some(mut head) = HEAD_BY_TOPIC.get(topic.id) else { return Time::MAX };
    let (before, mut due) = (head.pruned_through, Time::MAX);
    for (count, event) in EVENT_BY_TOPIC.eq(topic.id).above(before).rows().enumerate() {
        let expires_at = event.published_at + topic.keep.length();
        if expires_at > now || count == BATCH || !EVENTS.delete(&event, Wait::Skip).done() {
            due = if count == BATCH { Time::MIN } else { expires_at };
            break;
        }
        head.pruned_through = event.seq;
    }
    if head.pruned_through != before {
        save(&mut head);
    }
    due
}
