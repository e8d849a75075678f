use super::{Trigger, stored_enum};
use crate::pg::value::Element;
use crate::pg::{Array, Index, Interval, Json, Table, Text, Time};
use crate::{flag_enum, record};

stored_enum! {
    CatchUp { Latest = 0 "latest", All = 1 "all", None = 2 "none" }
}

stored_enum! {
    Overlap { Allow = 0 "allow", Skip = 1 "skip", Queue = 2 "queue", Replace = 3 "replace" }
}

record! {
    pub struct Schedule {
        id: i64,
        owner: i64,
        /// Where an interval counts from.
        anchor: Time,
        /// The clock when `next_run_at` was worked out. It tells when the clock has gone back.
        planned_at: Time,
        created_at: Time,
        runs: i64,
        /// The runs that count towards `max_runs`: not those by `run_now`, nor those of an earlier timing.
        fires: i64,
        missed: i64,
        skipped: i64,
        priority: i32,
        catch_up: CatchUp,
        paused: bool,
        /// Paused by `pause_all`.
        held: bool,
        finished: bool,
        run_immediately: bool,
        /// Set in the state `Planned` alone. Read and change it through `schedule::state`.
        next_run_at: Option<Time>,
        last_run_at: Option<Time>,
        name: Text,
        expression: Text,
        timezone: Text,
        payload: Json,
        queue: Option<Text>,
        overlap: Option<Overlap>,
        max_attempts: Option<i32>,
        timeout: Option<Interval>,
        expires_in: Option<Interval>,
        grace: Option<Interval>,
        jitter: Option<Interval>,
        starts_at: Option<Time>,
        ends_at: Option<Time>,
        max_runs: Option<i64>,
        exclude: Option<Text>,
        expect_success_every: Option<Interval>,
        description: Option<Text>,
        tags: Option<Array<Text>>,
        metadata: Option<Json>,
        command: Option<Text>,
        flow: Option<Json>,
        /// Why it cannot fire.
        broken: Option<Text>,
        database: Option<Text>,
        /// The name of its `Holidays`.
        calendar: Option<Text>,
        keep_runs: Option<i32>,
        group_key: Option<Text>,
        cost: Option<i32>,
    }
}

impl Schedule {
    /// How many of the newest runs outlast retention. `sql/views.sql` shows the same default.
    pub fn runs_kept(&self) -> usize {
        self.keep_runs.map_or(20, |runs| runs as usize)
    }

    /// Whether a run waits for the earlier ones.
    pub fn takes_turns(&self, trigger: Option<Trigger>) -> bool {
        match self.overlap() {
            Overlap::Allow => false,
            Overlap::Queue => true,
            Overlap::Skip | Overlap::Replace => trigger == Some(Trigger::Backfill),
        }
    }

    /// `sql/views.sql` shows the same defaults.
    pub fn overlap(&self) -> Overlap {
        self.overlap.unwrap_or(match (&self.command, self.catch_up) {
            (None, _) => Overlap::Allow,
            (Some(_), CatchUp::All) => Overlap::Queue,
            (Some(_), _) => Overlap::Skip,
        })
    }
}

pub static SCHEDULES: Table<Schedule> = Table::new(c"_schedule");
pub static SCHEDULE_BY_ID: Index<Schedule> = SCHEDULES.index(c"_schedule_pkey");
pub static SCHEDULE_BY_NAME: Index<Schedule> = SCHEDULES.index(c"_schedule_name_key");
/// Owner, `next_run_at`, id.
pub static DUE: Index<Schedule> = SCHEDULES.index(c"_schedule_due");

/// A `date`: days since the year 2000 began.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(i32);

crate::word_value!(Date, DATEOID, |word| Date(word as i32), |date| date.0 as usize);

impl Element for Date {
    const ARRAY_TYPE: crate::pg::Oid = pgrx::pg_sys::DATEARRAYOID;
    const WIDTH: Option<i32> = Some(4);
}

impl Date {
    pub fn days_since_1970(self) -> i64 {
        i64::from(self.0) + 10_957
    }
}

record! {
    /// What SQL calls a calendar. `version` is new after each change.
    pub struct Holidays { version: i64, owner: i64, name: Text, dates: Array<Date> }
}
pub static HOLIDAYS: Table<Holidays> = Table::new(c"_calendar");
pub static HOLIDAYS_BY_NAME: Index<Holidays> = HOLIDAYS.index(c"_calendar_pkey");

record! {
    /// A role that called `pause_all`.
    pub struct Pause { role_id: i64 }
}
pub static PAUSES: Table<Pause> = Table::new(c"_pause");
pub static PAUSE_BY_ROLE: Index<Pause> = PAUSES.index(c"_pause_pkey");

flag_enum! {
    RunOrigin { Fire, Redrive }
}

record! {
    /// A run that has not been counted as finished. A single job has this row only if it was held.
    pub struct Run { schedule_id: i64, id: i64, held: bool, revived: RunOrigin }
}
pub static RUNS: Table<Run> = Table::new(c"_run");
pub static RUN_BY_SCHEDULE: Index<Run> = RUNS.index(c"_run_pkey");
pub static HELD_RUNS: Index<Run> = RUNS.index(c"_run_held");
