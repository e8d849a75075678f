use super::{JOBS, Job};
use crate::pg::{Index, Table, Text, Time};
use crate::record;
use std::hash::Hasher;

record! {
    /// What `configure_group` has set. A group with nothing set has no row.
    pub struct Group {
        queue_id: i64,
        weight: i32,
        paused: bool,
        key: Text,
        concurrency: Option<i32>,
        rate_limit: Option<i32>,
    }
}
pub static GROUPS: Table<Group> = Table::new(c"_group");
/// Queue, key.
pub static GROUP_BY_QUEUE: Index<Group> = GROUPS.index(c"_group_pkey");

impl Group {
    pub fn unset(queue_id: i64, key: &Text) -> Self {
        Self { queue_id, weight: 1, paused: false, key: key.clone(), concurrency: None, rate_limit: None }
    }

    pub fn is_unset(&self) -> bool {
        self.weight == 1 && !self.paused && self.concurrency.or(self.rate_limit).is_none()
    }
}

/// The hash is stored, so it must never change, and it is one that a tenant cannot make collide with another's.
#[expect(deprecated, reason = "its successor's algorithm is unspecified")]
pub fn stored_hash(bytes: &[u8]) -> i64 {
    let mut hasher = std::hash::SipHasher::new();
    hasher.write(bytes);
    hasher.finish() as i64
}

pub fn group_id(key: &Text) -> i64 {
    stored_hash(key.to_utf8().as_bytes())
}

record! {
    /// An entry of `GROUPED`.
    #[derive(Copy)]
    pub struct GroupedEntry { queue_id: i64, runner: i64, run_at: Time, id: i64, priority: i32, group_id: i64 }
}
/// The waiting jobs that have a group, by time.
pub static GROUPED: Index<Job> = JOBS.index(c"_job_grouped");
/// The same jobs. Queue, runner, group, priority (highest first), `run_at`, id.
pub static READY_IN_GROUP: Index<Job> = JOBS.index(c"_job_group_ready");
/// Queue, group, `lease_until`.
pub static RUNNING_IN_GROUP: Index<Job> = JOBS.index(c"_job_group_running");
