//! The rows of the tables in `sql/tables.sql`, and their indexes. Fields are in column order.

mod batch;
mod chore;
mod group;
mod id_ranges;
mod job;
mod keyed;
mod queue;
mod schedule;
mod stats;
mod stream;
mod track;

pub use batch::*;
pub use chore::*;
pub use group::*;
pub use id_ranges::IdRanges;
pub use job::*;
pub use keyed::Keyed;
pub use queue::*;
pub use schedule::*;
pub use stats::*;
pub use stream::*;
pub use track::Track;

use crate::hints::spans::Tag;
use crate::pg::role::Role;
use crate::pg::{Index, Sequence, Shape, Table, Text, Time, process};
use crate::record;
use std::hash::{DefaultHasher, Hash, Hasher};

/// Ids of everything but jobs. No two are alike, whatever they identify. Claim tokens are made from them.
pub static IDS: Sequence = Sequence::new(c"_id_seq");

/// Names a part of an index of jobs in shared memory. Ids start again when the extension is created again.
fn tag_of(part: impl Hash) -> Tag {
    let mut hasher = DefaultHasher::new();
    (process::database(), JOBS.oid(), part).hash(&mut hasher);
    Tag(hasher.finish())
}

pub static TABLES: &[&Shape] = &[
    &BATCHES.shape,
    &BATCH_CHANGES.shape,
    &CHORES.shape,
    &DONE.shape,
    &EDGES.shape,
    &ERRORS.shape,
    &EVENTS.shape,
    &GRANTS.shape,
    &GROUPS.shape,
    &HEADS.shape,
    &HOLIDAYS.shape,
    &JOBS.shape,
    &KEY_HOLDS.shape,
    &OUTBOX.shape,
    &PAUSES.shape,
    &PAYLOADS.shape,
    &POSITIONS.shape,
    &QUEUES.shape,
    &RESOURCES.shape,
    &ROLES.shape,
    &RUNS.shape,
    &SCHEDULES.shape,
    &SIGHTINGS.shape,
    &SIGNALS.shape,
    &SPILLS.shape,
    &STARTS.shape,
    &STATS.shape,
    &TALLIES.shape,
    &TOPICS.shape,
    &TOTALS.shape,
];

/// Declares an enum that is stored as a `smallint`, with the word for each variant.
macro_rules! stored_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $number:literal $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$doc])* $variant = $number),+ }

        impl $crate::store::Choice for $name {
            const ALL: &[(Self, &str)] = &[$((Self::$variant, $word)),+];
        }

        $crate::word_value!($name, INT2OID, |word| match word as i16 {
            $($number => Self::$variant,)+
            other => panic!("{other} is not a stored {}", stringify!($name)),
        }, |choice| choice as usize);

        impl $crate::pg::Key for $name {
            const OPERATORS: [u32; 6] = <i16 as $crate::pg::Key>::OPERATORS;
        }
    };
}
use stored_enum;

/// One of a fixed set of words.
pub trait Choice: Copy + PartialEq + 'static {
    const ALL: &[(Self, &str)];

    fn word(self) -> &'static str {
        Self::ALL.iter().find(|(choice, _)| *choice == self).map_or("", |(_, word)| word)
    }
}

record! {
    /// Other tables name roles by this id, so that a dump restores where role OIDs differ.
    pub struct KnownRole { id: i64, role: Role }
}
pub static ROLES: Table<KnownRole> = Table::new(c"_role");
pub static ROLE_BY_ID: Index<KnownRole> = ROLES.index(c"_role_pkey");
pub static ROLE_BY_OID: Index<KnownRole> = ROLES.index(c"_role_role_key");

record! {
    /// `object` is a queue's or a topic's id.
    pub struct Grant { object: i64, grantee: i64, rights: i32 }
}
pub static GRANTS: Table<Grant> = Table::new(c"_grant");
pub static GRANT_BY_OBJECT: Index<Grant> = GRANTS.index(c"_grant_pkey");

stored_enum! {
    ResourceKind { Lock = 0 "lock", RateLimit = 1 "rate limit" }
}

record! {
    pub struct Resource { id: i64, owner: i64, fence: i64, held_until: Time, kind: ResourceKind, name: Text, holder: Option<Text> }
}
pub static RESOURCES: Table<Resource> = Table::new(c"_resource");
pub static RESOURCE_BY_NAME: Index<Resource> = RESOURCES.index(c"_resource_pkey");
pub static RESOURCE_BY_ID: Index<Resource> = RESOURCES.index(c"_resource_id");

record! {
    /// `count` starts that a queue or a rate limit allowed. `total` is the running sum, this row included.
    pub struct Starts { scope: i64, at: Time, total: i64, count: i64, expires_at: Time }
}
pub static STARTS: Table<Starts> = Table::new(c"_start");
pub static START_BY_SCOPE: Index<Starts> = STARTS.index(c"_start_pkey");
