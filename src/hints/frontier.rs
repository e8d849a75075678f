//! Where a queue's waiting jobs begin, so that a claim need not walk the rows that are gone.

use crate::pg::Time;

pub const MOST_LANES: usize = 16;

/// A place in the order of claiming.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    pub priority: i32,
    pub run_at: Time,
    pub id: i64,
}

/// For every waiting job, either a lane of its priority starts at or before it, or its priority is
/// at or below `unknown_from`. The default says that no job waits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frontier {
    lanes: [Position; MOST_LANES],
    count: usize,
    unknown_from: Option<i32>,
}

impl Frontier {
    pub fn unknown() -> Self {
        Self { unknown_from: Some(i32::MAX), ..Self::default() }
    }

    /// Highest priority first.
    pub fn lanes(&self) -> &[Position] {
        &self.lanes[..self.count]
    }

    pub fn unknown_from(&self) -> Option<i32> {
        self.unknown_from
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0 && self.unknown_from.is_none()
    }

    pub fn forget_from(&mut self, priority: i32) {
        self.unknown_from = self.unknown_from.max(Some(priority));
        self.count = self.lanes().partition_point(|lane| lane.priority > priority);
    }

    /// Moves the frontier back, if need be, to cover a job.
    pub fn cover(&mut self, job: Position) {
        if self.unknown_from >= Some(job.priority) {
            return;
        }
        match self.lanes().binary_search_by(|lane| job.priority.cmp(&lane.priority)) {
            Ok(place) => {
                let lane = &mut self.lanes[place];
                (lane.run_at, lane.id) = (lane.run_at, lane.id).min((job.run_at, job.id));
            }
            Err(MOST_LANES) => self.forget_from(job.priority),
            Err(place) => {
                if self.count == MOST_LANES {
                    self.forget_from(self.lanes[MOST_LANES - 1].priority);
                }
                self.lanes.copy_within(place..self.count, place + 1);
                self.lanes[place] = job;
                self.count += 1;
            }
        }
    }

    pub fn merge(&mut self, other: &Self) {
        if let Some(priority) = other.unknown_from {
            self.forget_from(priority);
        }
        other.lanes().iter().for_each(|lane| self.cover(*lane));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(frontier: &Frontier, job: &Position) -> bool {
        let starts_before =
            |lane: &Position| lane.priority == job.priority && (lane.run_at, lane.id) <= (job.run_at, job.id);
        frontier.unknown_from() >= Some(job.priority) || frontier.lanes().iter().any(starts_before)
    }

    #[test]
    fn merging_keeps_every_job_covered_however_many_priorities_there_are() {
        let mut random = fastrand::Rng::with_seed(1);
        for priorities in (1..40).cycle().take(400) {
            let mut halves = [Frontier::default(); 2];
            let mut job = || Position {
                priority: random.i32(0..priorities),
                run_at: Time(random.i64(0..9)),
                id: random.i64(0..99),
            };
            let jobs: Vec<_> = (0..60).map(|_| job()).collect();
            jobs.iter().enumerate().for_each(|(index, job)| halves[index % 2].cover(*job));
            let [mut merged, other] = halves;
            merged.merge(&other);
            assert!(jobs.iter().all(|job| covers(&merged, job)));
            assert!(merged.lanes().is_sorted_by(|first, second| first.priority > second.priority));
            if priorities as usize <= MOST_LANES {
                assert_eq!(merged.unknown_from(), None);
                assert!(merged.lanes().iter().all(|lane| jobs.contains(lane)));
            }
        }
    }
}
