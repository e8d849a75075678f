use crate::pg::{Index, Interval, Json, Table, Text, Time};
use crate::record;

record! {
    pub struct Topic { id: i64, owner: i64, keep: Interval, name: Text }
}
pub static TOPICS: Table<Topic> = Table::new(c"_topic");
pub static TOPIC_BY_ID: Index<Topic> = TOPICS.index(c"_topic_pkey");
pub static TOPIC_BY_NAME: Index<Topic> = TOPICS.index(c"_topic_name_key");

record! {
    /// In the outbox, `seq` is only the order of publishing. The ticker gives the lasting one.
    pub struct Event { topic_id: i64, seq: i64, published_at: Time, payload: Json, key: Option<Text> }
}
pub static OUTBOX: Table<Event> = Table::new(c"_outbox");
pub static OUTBOX_BY_TOPIC: Index<Event> = OUTBOX.index(c"_outbox_pkey");
pub static EVENTS: Table<Event> = Table::new(c"_event");
pub static EVENT_BY_TOPIC: Index<Event> = EVENTS.index(c"_event_pkey");

record! {
    /// Only the ticker writes it.
    pub struct TopicHead { topic_id: i64, last_seq: i64, pruned_through: i64 }
}
pub static HEADS: Table<TopicHead> = Table::new(c"_topic_head");
pub static HEAD_BY_TOPIC: Index<TopicHead> = HEADS.index(c"_topic_head_pkey");

record! {
    pub struct SavedPosition { topic_id: i64, seq: i64, consumer: Text }
}
pub static POSITIONS: Table<SavedPosition> = Table::new(c"_position");
pub static POSITION_BY_TOPIC: Index<SavedPosition> = POSITIONS.index(c"_position_pkey");
