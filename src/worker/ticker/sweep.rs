//! When a duty reads its tables without trusting any mark, and how far it has come.
//!
//! Marks tell of all work but a prepared transaction's, and that asks for a sweep. So the regular ones
//! are only a safeguard, and come less often the more they cost.

use crate::hints::duties::Duty;
use crate::pg::{MILLISECOND, MINUTE, Time};
use crate::worker::SWEEP_EVERY;
use crate::worker::duty::turn::Aside;

/// Stands for the sweep itself where a trouble needs a lane.
pub const NO_LANE: i64 = -1;

pub struct Sweep {
    duty: Duty,
    /// The last lane that the sweep in progress has found, and `doubts_ended` when it began.
    pub progress: Option<(i64, u64)>,
    pub is_asked_for: bool,
    pub doubts_cleared: Option<u64>,
    pub setback: Option<Aside>,
    began_at: Time,
    /// The time that the last two have taken to find nothing. The lesser counts, in case of a stall.
    costs: [i64; 2],
}

impl Sweep {
    pub fn new(duty: Duty) -> Self {
        let (progress, doubts_cleared, setback, costs) = Default::default();
        Self {
            duty,
            progress,
            is_asked_for: duty.is_swept(),
            doubts_cleared,
            setback,
            began_at: Time::MIN,
            costs,
        }
    }

    fn cost(&self) -> i64 {
        self.costs[0].min(self.costs[1])
    }

    pub fn add_cost(&mut self, time: i64) {
        self.costs[0] += time.max(0);
    }

    fn interval(&self, cost: i64) -> i64 {
        let least = if self.duty.name() == Duty::PruneKept.name() { MINUTE } else { SWEEP_EVERY };
        (2_000 * cost).clamp(least, 10 * MINUTE)
    }

    /// No later than this, another sweep follows the one in progress.
    pub fn next_at_latest(&self) -> Time {
        self.began_at + self.interval(self.costs[1])
    }

    /// When it has work to do that is more than a safeguard.
    pub fn needed_at(&self, now: Time) -> Option<Time> {
        match &self.setback {
            Some(setback) => setback.retry_at,
            None if self.progress.is_some() => Some(now),
            None => self
                .is_asked_for
                .then(|| self.began_at + (20 * self.cost()).clamp(50 * MILLISECOND, SWEEP_EVERY)),
        }
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        // On a common beat, so that an idle ticker wakes once for all duties.
        let regular = (self.began_at + self.interval(self.cost())).0;
        self.needed_at(now)
            .or_else(|| self.duty.is_swept().then(|| Time(regular) - regular.rem_euclid(SWEEP_EVERY)))
    }

    pub fn begin(&mut self, doubts_ended: u64, now: Time) {
        (self.progress, self.is_asked_for, self.began_at) = (Some((NO_LANE, doubts_ended)), false, now);
        self.costs = [0, self.costs[0]];
    }
}
