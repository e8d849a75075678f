//! Where a queue's waiting jobs begin, so that a claim need not walk the rows that are gone.

use super::stretch::{BEGINNING, NOWHERE, Point, Stretch};
use crate::pg::{MILLISECOND, Time};
use std::time::UNIX_EPOCH;

pub const MOST_BANDS: usize = 16;
const MOST_STRAGGLERS: usize = 8;

/// The priorities from `top` down to `bottom`, each from a point on.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Band {
    pub top: i32,
    pub bottom: i32,
    pub from: Point,
}

/// Every waiting job is in one of the bands, which do not overlap, or among the stragglers. The default says that
/// no job waits.
///
/// With more priorities than bands, those that fall due last share one, which claims skip until then. If all are
/// due, the lowest do, since a shared band also has the dead rows of the priorities between.
#[derive(Clone, Copy, Debug, Default)]
pub struct Frontier {
    bands: [Band; MOST_BANDS + 1],
    count: usize,
    /// Closed stretches with their priorities, in claim order. With too many, the two nearest become one.
    stragglers: [(i32, Stretch); MOST_STRAGGLERS + 1],
    straggler_count: usize,
}

/// Joins those that claims will reach last, until there are few enough. Returns how many are left.
fn join_the_latest(bands: &mut [Band]) -> usize {
    if bands.len() <= MOST_BANDS {
        return bands.len();
    }
    // Unit tests have no server to ask.
    let now = Time::from_unix(UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as i64));
    for count in (MOST_BANDS + 1..=bands.len()).rev() {
        let joint = |place: &usize| bands[*place - 1].from.min(bands[*place].from);
        // A recent band would otherwise take in all that has been claimed since an old one began.
        let are_of_an_age = |place: &usize| {
            let (oldest, newest) = (joint(place).0, bands[*place - 1].from.0.max(bands[*place].from.0));
            (now - oldest) / 8 - 10 * MILLISECOND <= (now - newest).max(0)
        };
        let place =
            (1..count).max_by_key(|place| (joint(place).0.max(now), are_of_an_age(place))).unwrap_or(1);
        bands[place - 1] = Band { bottom: bands[place].bottom, from: joint(&place), ..bands[place - 1] };
        bands.copy_within(place + 1..count, place);
    }
    MOST_BANDS
}

impl Frontier {
    pub fn unknown() -> Self {
        let mut frontier = Self::default();
        frontier.cover_band(Band { top: i32::MAX, bottom: i32::MIN, from: BEGINNING });
        frontier
    }

    /// Highest priority first.
    pub fn bands(&self) -> &[Band] {
        &self.bands[..self.count]
    }

    /// In claim order, without what a band has.
    pub fn stragglers(&self) -> impl Iterator<Item = (i32, Stretch)> {
        let all = self.stragglers[..self.straggler_count].iter();
        all.filter_map(|&(priority, jobs)| Some((priority, jobs.before(self.band_start(priority))?)))
    }

    /// The end of the stretch that has the job, if one does.
    pub fn end_from(&self, priority: i32, job: Point) -> Option<Point> {
        let mut stretches = self.stragglers().chain([(priority, Stretch::onward(self.band_start(priority)))]);
        stretches.find(|(other, jobs)| *other == priority && jobs.has(job)).map(|(_, jobs)| jobs.to)
    }

    fn band_start(&self, priority: i32) -> Point {
        let band = self.bands().iter().find(|band| (band.bottom..=band.top).contains(&priority));
        band.map_or(NOWHERE, |band| band.from)
    }

    pub fn is_empty(&self) -> bool {
        self.count + self.straggler_count == 0
    }

    pub fn cover(&mut self, priority: i32, jobs: Stretch) {
        if jobs.is_open() {
            self.cover_band(Band { top: priority, bottom: priority, from: jobs.from });
        } else if let Some(jobs) = jobs.before(self.band_start(priority)) {
            self.add_stragglers(priority, jobs);
        }
    }

    fn add_stragglers(&mut self, priority: i32, jobs: Stretch) {
        let (all, count) = (&mut self.stragglers, &mut self.straggler_count);
        let place = all[..*count].partition_point(|other| (priority, other.1.from) < (other.0, jobs.from));
        all.copy_within(place..*count, place + 1);
        (all[place], *count) = ((priority, jobs), *count + 1);
        while let Some((gap, place)) = (1..*count)
            .filter(|place| all[place - 1].0 == all[*place].0)
            .map(|place| (all[place - 1].1.gap_to(all[place].1), place))
            .min()
            && (gap.is_none() || *count > MOST_STRAGGLERS)
        {
            all[place - 1].1 = all[place - 1].1.joined(all[place].1);
            all.copy_within(place + 1..*count, place);
            *count -= 1;
        }
        if *count > MOST_STRAGGLERS {
            *count -= 1;
            let (lowest, jobs) = all[*count];
            self.cover(lowest, Stretch::onward(jobs.from));
        }
    }

    /// Moves the frontier back, if need be.
    pub fn cover_band(&mut self, new: Band) {
        let place = self.bands().partition_point(|band| band.bottom > new.top);
        match self.bands().get(place).filter(|band| band.top >= new.bottom) {
            Some(band) if (band.top, band.bottom) == (new.top, new.bottom) => {
                self.bands[place].from = band.from.min(new.from);
            }
            None => {
                self.bands.copy_within(place..self.count, place + 1);
                self.bands[place] = new;
                self.count = join_the_latest(&mut self.bands[..=self.count]);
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
        self.count = join_the_latest(&mut bands);
        self.bands[..self.count].copy_from_slice(&bands[..self.count]);
    }

    pub fn merge(&mut self, other: &Self) {
        other.bands().iter().for_each(|band| self.cover_band(*band));
        other.stragglers().for_each(|(priority, jobs)| self.cover(priority, jobs));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pg::MINUTE;

    fn covers(frontier: &Frontier, (priority, job): (i32, Point)) -> bool {
        frontier.end_from(priority, job).is_some()
    }

    #[test]
    fn merging_keeps_every_job_covered_however_many_priorities_there_are() {
        let mut random = fastrand::Rng::with_seed(1);
        for priorities in (1..40).cycle().take(1_200) {
            let (mut halves, open_share) = ([Frontier::default(); 2], [0.0, 0.1, 1.0][random.usize(..3)]);
            let mut job = || {
                let priority = i32::MIN.wrapping_add(random.i32(0..priorities) - 3);
                (priority, (Time(random.i64(0..9) * MINUTE), random.i64(1..999)))
            };
            let jobs: Vec<_> = (0..60).map(|_| job()).collect();
            for (index, &(priority, job)) in jobs.iter().enumerate() {
                let stretch =
                    if random.f64() < open_share { Stretch::onward(job) } else { Stretch::only(job) };
                halves[index % 2].cover(priority, stretch);
            }
            let [mut merged, other] = halves;
            merged.merge(&other);
            assert!(jobs.iter().all(|job| covers(&merged, *job)));
            assert!(merged.bands().is_sorted_by(|first, second| first.bottom > second.top));
            let stragglers = Vec::from_iter(merged.stragglers());
            assert!(
                stragglers.is_sorted_by(|first, second| (second.0, first.1.to) < (first.0, second.1.from))
            );
            if priorities as usize <= MOST_BANDS {
                let is_at_job =
                    |band: &Band| band.top == band.bottom && jobs.contains(&(band.top, band.from));
                assert!(merged.bands().iter().all(is_at_job));
            }
        }
    }

    #[test]
    fn a_due_job_among_many_delayed_priorities_gets_a_band_of_its_own() {
        let (mut frontier, later) = (Frontier::default(), Time::MAX - MINUTE);
        (0..1_000).for_each(|priority| frontier.cover(priority, Stretch::onward((later, 1))));
        frontier.cover(500, Stretch::onward((Time(1), 2)));
        assert_eq!(
            Vec::from_iter(frontier.bands().iter().filter(|band| band.from.0 < later)),
            [&Band { top: 500, bottom: 500, from: (Time(1), 2) }]
        );
    }

    #[test]
    fn the_widest_gap_outlasts_many_stragglers() {
        let mut frontier = Frontier::default();
        let minutes = (0..50).chain(1_000..1_050);
        minutes.for_each(|minute| frontier.cover(0, Stretch::only((Time(minute * MINUTE), minute))));
        assert!(!covers(&frontier, (0, (Time(500 * MINUTE), 500))));
    }
}
