//! How many more jobs a queue's `max_pending` allows, so that enqueues seldom count them.
//!
//! `left` is never more than the truth. It is less when a transaction has rolled back or was prepared,
//! so a queue that seems full is counted again.

use crate::pg::Time;

#[derive(Clone, Copy, Default)]
pub struct Room {
    pub limit: i64,
    pub left: i64,
    /// Changes when a count begins and when it ends.
    pub count: u64,
    /// Until then, a refusal needs no new count.
    pub trusted_until: Option<Time>,
}

/// What one transaction has done to a queue's room.
#[derive(Clone, Copy, Default)]
pub struct RoomUse {
    /// Places that its finished jobs give back if it commits, and that it has not filled again.
    pub freed: i64,
    /// The count that is known to have included those jobs.
    pub count: Option<u64>,
    pub has_taken: bool,
    /// It changes the limit, so the room must be counted again.
    pub is_reset: bool,
}

impl RoomUse {
    pub(super) fn is_empty(&self) -> bool {
        self.freed == 0 && !self.has_taken && !self.is_reset
    }

    pub(super) fn committed(&self, room: &mut Room) {
        if self.is_reset {
            room.forget();
        } else if self.count == Some(room.count) {
            room.left += self.freed;
        } else if self.freed > room.limit / 100 {
            room.trusted_until = None;
        }
    }

    pub(super) fn rolled_back(&mut self, room: &mut Room) {
        if self.is_reset {
            room.forget();
        } else if self.has_taken || self.freed > 0 {
            room.trusted_until = None;
        }
        self.freed = 0;
    }
}

impl Room {
    pub fn forget(&mut self) {
        *self = Self { count: Self::new_count(), ..Self::default() };
    }

    /// Random, because an entry that is evicted and made again must not repeat one.
    pub fn new_count() -> u64 {
        fastrand::u64(1..)
    }
}
