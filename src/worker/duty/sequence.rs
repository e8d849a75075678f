//! Moves one topic's committed events out of the outbox, and numbers them.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::board;
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark, Start, Subject};
use crate::hints::pending;
use crate::pg::{Result, Wait};
use crate::store::*;
use std::sync::atomic::Ordering::SeqCst;

/// Their writing comes after the turn's time has been checked.
const MOST_GATHERED_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Numbering {
    events: Vec<Event>,
    bytes: usize,
}

impl Numbering {
    fn write(&mut self) {
        let Self { mut events, .. } = std::mem::take(self);
        let Some(&Event { topic_id, published_at, .. }) = events.first() else { return };
        let mut first = 0;
        HEAD_BY_TOPIC.eq(topic_id).upsert(
            || TopicHead { topic_id, last_seq: 0, pruned_through: 0 },
            |head| {
                first = head.last_seq + 1;
                head.last_seq += events.len() as i64;
            },
        );
        events.iter_mut().zip(first..).for_each(|(event, seq)| event.seq = seq);
        EVENTS.insert_many(&events);
        pending::mark(Duty::Notify, topic_id, Mark::whole_lane());
        if let Some(topic) = TOPIC_BY_ID.get(topic_id) {
            let mark = Mark { due: published_at + topic.keep.length(), from: Start::Key(first) };
            pending::mark(Duty::PruneEvents, topic_id, mark);
        }
    }
}

impl Gather for Numbering {
    fn begin(_: Terms) -> Self {
        Self::default()
    }

    fn end(mut self) {
        self.write();
    }
}

/// Where the events begin that have committed since the turn's marks were collected.
fn late_start(turn: &Turn) -> Option<Start> {
    let database = Database::current()?;
    let posted = board::peek(database, Duty::Sequence, turn.lane);
    if Some(database.doubts_raised.load(SeqCst)) == turn.doubts_cleared {
        posted
    } else {
        Some(Start::Beginning)
    }
}

pub fn sequence(turn: &mut Turn) -> Result<()> {
    let mut from = turn.from().key;
    let outbox = loop {
        let outbox = OUTBOX_BY_TOPIC.eq(turn.lane).at_least(from).rows();
        // An event that committed before one that this scan sees must be numbered before it.
        match late_start(turn).map(Start::key) {
            Some(earlier) if earlier < from => from = earlier,
            _ => break outbox,
        }
    };
    turn.each(
        outbox,
        |event| Sight::due(event.seq, Subject::Event(event.seq)),
        |numbering: &mut Numbering, event| {
            let step = Step::from(OUTBOX.delete(&event, Wait::Skip));
            if step == Step::Done {
                numbering.bytes += event.payload.size();
                numbering.events.push(*event.row);
            }
            if numbering.bytes > MOST_GATHERED_BYTES {
                numbering.write();
            }
            Ok(step)
        },
    )
}
