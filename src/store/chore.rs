use super::{IDS, stored_enum};
use crate::hints::duties::{Duty, Mark};
use crate::hints::pending;
use crate::pg::{Index, Table, Text};
use crate::record;

stored_enum! {
    ChoreKind {
        /// See whether a job's parents have all finished.
        CheckParents = 0 "check parents",
        /// See whether the next job of a queue's serial key may go.
        AdvanceKey = 1 "advance key",
        /// Delete what a dropped queue left.
        ForgetQueue = 2 "forget queue",
        ForgetSchedule = 3 "forget schedule",
        /// Give a finished job's outcome to the rest of its children.
        TellChildren = 4 "tell children",
        /// See whether what waits for a schedule's runs may go.
        AdvanceSchedule = 5 "advance schedule",
        /// Mark a job whose `unique_key` went to another. Until then, the chore itself is the mark.
        Supersede = 6 "supersede",
        /// See whether a role's schedules agree with the calls of `pause_all`.
        ApplyPauses = 7 "apply pauses",
        /// See whether what a suspended job waits for has come.
        CheckWait = 8 "check wait",
        /// See whether a batch has finished.
        CheckBatch = 9 "check batch",
        /// Cancel a job that was running when `cron.unschedule` was called.
        CancelRun = 10 "cancel run",
    }
}

impl ChoreKind {
    pub fn is_done_in_parts(self) -> bool {
        matches!(self, Self::ForgetQueue | Self::TellChildren | Self::AdvanceSchedule)
    }
}

record! {
    /// Work that a transaction could not do without waiting for another, or in its time. The ticker
    /// does it afterwards.
    pub struct Chore {
        id: i64,
        subject: i64,
        kind: ChoreKind,
        key: Option<Text>,
        /// The queue, schedule, batch or role in whose turn it is done.
        lane: i64,
        /// The job that supersedes the subject.
        successor: Option<i64>,
    }
}
pub static CHORES: Table<Chore> = Table::new(c"_chore");
/// Lane, id.
pub static CHORE_BY_LANE: Index<Chore> = CHORES.index(c"_chore_pkey");
/// By subject: the `Supersede` chores.
pub static SUPERSEDED: Index<Chore> = CHORES.index(c"_chore_superseded");

impl Chore {
    pub fn new(kind: ChoreKind, lane: i64, subject: i64) -> Self {
        Self { id: IDS.next(), subject, kind, key: None, lane, successor: None }
    }

    pub fn leave(self) {
        pending::mark(Duty::Chores, self.lane, Mark::now_from(self.id));
        CHORES.insert(self);
    }
}
