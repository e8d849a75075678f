//! When a duty reads its tables without trusting any mark, and how far it has come.
//!
//! Marks tell of all work but a prepared transaction's, and that asks for a sweep. So the regular ones
//! are only a safeguard, and come less often the more they cost.

use crate::hints::databases::DutyState;
use crate::hints::duties::Duty;
use crate::pg::{MILLISECOND, MINUTE, Time};
use crate::worker::SWEEP_EVERY;
use crate::worker::duty::turn::Aside;
use std::sync::atomic::Ordering::SeqCst;

/// Stands for the sweep itself where a trouble needs a lane.
pub const NO_LANE: i64 = -1;

/// In microseconds.
const LEAST_COST_OF_LANE: i64 = 10;
/// A sweep that takes no longer than this comes as often as any.
const FREE_COST: i64 = 2 * MILLISECOND;
/// The rest for each microsecond more. A dozen duties sweep, and together they should take about 0.1% of a core.
const REST_FOR_COST: i64 = 10_000;

pub struct Sweep {
    duty: Duty,
    /// The last lane that the sweep in progress has found, and `doubts_ended` when it began.
    pub progress: Option<(i64, u64)>,
    /// There is work that no mark tells of, from this time on.
    asked_for: Option<Time>,
    /// The ticker is leaving, and begins no other.
    pub is_last: bool,
    pub doubts_cleared: Option<u64>,
    pub setback: Option<Aside>,
    began_at: Time,
    /// The time that the last two have taken to find nothing. The lesser counts, in case of a stall.
    costs: [i64; 2],
    /// Found by the latest.
    lanes: i64,
}

impl Sweep {
    /// Knows nothing, and so is due at once.
    pub fn new(duty: Duty) -> Self {
        let (progress, is_last, doubts_cleared, setback, costs) = Default::default();
        let asked_for = duty.is_swept().then_some(Time::MIN);
        Self {
            duty,
            progress,
            asked_for,
            is_last,
            doubts_cleared,
            setback,
            began_at: Time::MIN,
            costs,
            lanes: 0,
        }
    }

    /// An earlier ticker's lanes went with it, but are not needed before the first of them is due.
    pub fn inherit(duty: Duty, state: &DutyState) -> Self {
        let Some(began_at) = state.swept_at.get().filter(|_| duty.is_swept()) else { return Self::new(duty) };
        Self {
            asked_for: state.planned.get(),
            began_at,
            costs: [state.sweep_cost.load(SeqCst); 2],
            ..Self::new(duty)
        }
    }

    pub fn bequeath(&self, state: &DutyState) {
        state.swept_at.replace(Some(self.began_at));
        state.sweep_cost.store(self.cost(), SeqCst);
    }

    pub fn ask(&mut self) {
        self.asked_for = Some(Time::MIN);
    }

    fn least_interval(&self) -> i64 {
        if self.duty.name() == Duty::PruneKept.name() { MINUTE } else { SWEEP_EVERY }
    }

    fn cost(&self) -> i64 {
        self.costs[0].min(self.costs[1])
    }

    pub fn add_cost(&mut self, time: i64) {
        self.costs[0] += time.max(0);
    }

    /// Many lanes are known to be costly before two sweeps have been timed.
    pub fn count_lanes(&mut self, lanes: usize) {
        self.lanes += lanes as i64;
        self.costs[1] = self.costs[1].max(self.lanes * LEAST_COST_OF_LANE);
    }

    fn interval(&self, cost: i64) -> i64 {
        (SWEEP_EVERY + REST_FOR_COST * (cost - FREE_COST)).clamp(self.least_interval(), 10 * MINUTE)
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
            None => self.asked_for.map(|time| {
                time.max(self.began_at + (20 * self.cost()).clamp(50 * MILLISECOND, self.least_interval()))
            }),
        }
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        // On a common beat, so that an idle ticker wakes once for all duties.
        let regular = (self.began_at + self.interval(self.cost())).0;
        let regular = (self.duty.is_swept() && self.setback.is_none())
            .then(|| Time(regular) - regular.rem_euclid(SWEEP_EVERY));
        self.needed_at(now)
            .into_iter()
            .chain(regular)
            .min()
            .filter(|_| !self.is_last || self.progress.is_some())
    }

    pub fn begin(&mut self, doubts_ended: u64, now: Time) {
        (self.progress, self.asked_for, self.began_at) = (Some((NO_LANE, doubts_ended)), None, now);
        (self.costs, self.lanes) = ([0, self.costs[0]], 0);
    }
}
