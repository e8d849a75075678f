//! The ticker's duties, and how a transaction says that it has left work for one.
//!
//! A duty's work is divided into lanes, which take turns: one for each queue, topic or owner, by its id.

use crate::pg::Time;

/// The lane of a duty that has only one.
pub const ONLY_LANE: i64 = 0;

/// In the order that a ticker performs them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Duty {
    Review,
    Repair,
    Fire,
    Recall,
    Rescue,
    Expire,
    Batches,
    Chores,
    Sequence,
    Announce,
    Notify,
    Tally,
    Stats,
    PruneKept,
    PruneDead,
    PruneHidden,
    Unpin,
    PruneEvents,
    PruneStarts,
    PruneWorkers,
    PruneLocks,
    PruneKeys,
    PruneBatches,
    Shrink,
}

impl Duty {
    pub const ALL: [Self; 24] = [
        Self::Review,
        Self::Repair,
        Self::Fire,
        Self::Recall,
        Self::Rescue,
        Self::Expire,
        Self::Batches,
        Self::Chores,
        Self::Sequence,
        Self::Announce,
        Self::Notify,
        Self::Tally,
        Self::Stats,
        Self::PruneKept,
        Self::PruneDead,
        Self::PruneHidden,
        Self::Unpin,
        Self::PruneEvents,
        Self::PruneStarts,
        Self::PruneWorkers,
        Self::PruneLocks,
        Self::PruneKeys,
        Self::PruneBatches,
        Self::Shrink,
    ];

    /// In the log and in `health()`, where related duties share a row.
    pub fn name(self) -> &'static str {
        match self {
            Self::Review | Self::Repair => "review",
            Self::Fire => "fire",
            Self::Recall | Self::Rescue => "rescue",
            Self::Expire => "expire",
            Self::Chores => "chores",
            Self::Sequence => "sequence",
            Self::Announce => "announce",
            Self::Notify => "notify",
            Self::Tally | Self::Batches | Self::Stats => "tally",
            _ => "prune",
        }
    }

    /// Whether a row that is set aside must hold back the rest of its lane.
    pub fn keeps_order(self) -> bool {
        matches!(self, Self::Sequence | Self::PruneEvents)
    }

    /// Whether the tables show what it has to do, so that a sweep finds work and repeats none.
    pub fn is_swept(self) -> bool {
        !matches!(self, Self::Review | Self::Repair | Self::Notify)
    }
}

/// Where in a lane's index to begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Start {
    Beginning,
    /// A time or an id, whichever the index is ordered by.
    Key(i64),
}

impl Start {
    pub fn key(self) -> i64 {
        match self {
            Self::Beginning => i64::MIN,
            Self::Key(key) => key,
        }
    }
}

/// A lane has work at `due`, and none before `from`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mark {
    pub due: Time,
    pub from: Start,
}

impl Mark {
    pub fn whole_lane() -> Self {
        Self { due: Time::now(), from: Start::Beginning }
    }

    /// For an index that is ordered by the time of the work.
    pub fn at(due: Time) -> Self {
        Self { due, from: Start::Key(due.0) }
    }

    pub fn now_from(key: i64) -> Self {
        Self { due: Time::now(), from: Start::Key(key) }
    }

    pub fn and(self, other: impl Into<Option<Self>>) -> Self {
        other
            .into()
            .map_or(self, |other| Self { due: self.due.min(other.due), from: self.from.min(other.from) })
    }
}

/// What a duty works on in one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    /// The lane as a whole.
    Lane,
    Job(i64),
    Schedule(i64),
    Chore(i64),
    Tally(i64),
    Event(i64),
    /// One of our tables' indexes, by its OID.
    Index(u32),
    /// A row that has no id of its own.
    Row(i64),
}
