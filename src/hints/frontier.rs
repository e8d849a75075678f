//! Where a queue's waiting jobs begin, so that a claim need not walk the rows that are gone.

use crate::pg::Time;

pub const MOST_BANDS: usize = 16;

/// A place in the order of claiming.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Position {
    pub priority: i32,
    pub run_at: Time,
    pub id: i64,
}

/// The priorities from `top` down to `bottom`, none of which has a waiting job before `from`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Band {
    pub top: i32,
    pub bottom: i32,
    /// A `run_at` and an id.
    pub from: (Time, i64),
}

impl From<Position> for Band {
    fn from(job: Position) -> Self {
        Self { top: job.priority, bottom: job.priority, from: (job.run_at, job.id) }
    }
}

/// Every waiting job is in one of the bands, which do not overlap. The default says that no job waits.
///
/// With more priorities than bands, those that fall due last share one, which claims skip until then.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frontier {
    bands: [Band; MOST_BANDS],
    count: usize,
}

impl Frontier {
    pub fn unknown() -> Self {
        let mut frontier = Self::default();
        frontier.cover(Band { top: i32::MAX, bottom: i32::MIN, from: (Time::MIN, 0) });
        frontier
    }

    /// Highest priority first.
    pub fn bands(&self) -> &[Band] {
        &self.bands[..self.count]
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Moves the frontier back, if need be, to cover a job or a band.
    pub fn cover(&mut self, new: impl Into<Band>) {
        let new = new.into();
        let place = self.bands().partition_point(|band| band.bottom > new.top);
        match self.bands().get(place).filter(|band| band.top >= new.bottom) {
            Some(band) if (band.top, band.bottom) == (new.top, new.bottom) => {
                self.bands[place].from = band.from.min(new.from);
            }
            None if self.count < MOST_BANDS => {
                self.bands.copy_within(place..self.count, place + 1);
                (self.bands[place], self.count) = (new, self.count + 1);
            }
            _ => self.rebuild_with(new),
        }
    }

    #[cold]
    fn rebuild_with(&mut self, new: Band) {
        let all = || self.bands().iter().chain([&new]);
        let mut tops: Vec<_> =
            all().flat_map(|band| [i64::from(band.top), i64::from(band.bottom) - 1]).collect();
        tops.sort_unstable_by(|one, other| other.cmp(one));
        tops.dedup();
        let piece = |cut: &[i64]| {
            let (top, bottom) = (cut[0] as i32, (cut[1] + 1) as i32);
            let from =
                all().filter(|band| (band.bottom..=band.top).contains(&top)).map(|band| band.from).min()?;
            Some(Band { top, bottom, from })
        };
        let mut bands: Vec<_> = tops.windows(2).filter_map(piece).collect();
        while bands.len() > MOST_BANDS {
            let joint = |place: &usize| bands[*place - 1].from.min(bands[*place].from);
            let place = (1..bands.len()).max_by_key(joint).unwrap_or(1);
            bands[place - 1] = Band { bottom: bands[place].bottom, from: joint(&place), ..bands[place - 1] };
            bands.remove(place);
        }
        self.count = bands.len();
        self.bands[..self.count].copy_from_slice(&bands);
    }

    pub fn merge(&mut self, other: &Self) {
        other.bands().iter().for_each(|band| self.cover(*band));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn covers(frontier: &Frontier, job: &Position) -> bool {
        let holds = |band: &Band| {
            (band.bottom..=band.top).contains(&job.priority) && band.from <= (job.run_at, job.id)
        };
        frontier.bands().iter().any(holds)
    }

    #[test]
    fn merging_keeps_every_job_covered_however_many_priorities_there_are() {
        let mut random = fastrand::Rng::with_seed(1);
        for priorities in (1..40).cycle().take(400) {
            let mut halves = [Frontier::default(); 2];
            let mut job = || Position {
                priority: i32::MIN.wrapping_add(random.i32(0..priorities) - 3),
                run_at: Time(random.i64(0..9)),
                id: random.i64(0..99),
            };
            let jobs: Vec<_> = (0..60).map(|_| job()).collect();
            jobs.iter().enumerate().for_each(|(index, job)| halves[index % 2].cover(*job));
            let [mut merged, other] = halves;
            merged.merge(&other);
            assert!(jobs.iter().all(|job| covers(&merged, job)));
            assert!(merged.bands().is_sorted_by(|first, second| first.bottom > second.top));
            if priorities as usize <= MOST_BANDS {
                assert!(merged.bands().iter().all(|band| jobs.iter().any(|job| Band::from(*job) == *band)));
            }
        }
    }

    #[test]
    fn a_due_job_among_many_delayed_priorities_gets_a_band_of_its_own() {
        let mut frontier = Frontier::default();
        (0..1_000).for_each(|priority| frontier.cover(Position { priority, run_at: Time(9), id: 1 }));
        let due = Position { priority: 500, run_at: Time(1), id: 2 };
        frontier.cover(due);
        assert_eq!(
            Vec::from_iter(frontier.bands().iter().filter(|band| band.from.0 < Time(9))),
            [&due.into()]
        );
    }
}
