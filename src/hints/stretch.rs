//! Parts of the order in which jobs of one priority are claimed.

use crate::pg::{SECOND, Time};

/// A `run_at` and a job's id.
pub type Point = (Time, i64);
pub const BEGINNING: Point = (Time::MIN, 0);
pub const NOWHERE: Point = (Time::MAX, 0);

/// Passing the jobs between two that are this close costs less than a second search.
const NEAR: (i64, u64) = (SECOND, 64);

/// Both ends are included.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stretch {
    pub from: Point,
    pub to: Point,
}

impl Stretch {
    pub fn only(job: Point) -> Self {
        Self { from: job, to: job }
    }

    pub fn onward(from: Point) -> Self {
        Self { from, to: NOWHERE }
    }

    /// For jobs that begin to wait. New ones join the end of the line, where an open stretch serves all that follow.
    /// One from the past would open it over every job that has been claimed since.
    pub fn of_arrivals(from: Point, to: Point) -> Self {
        if from.0 < Time::transaction_start() { Self { from, to } } else { Self::onward(from) }
    }

    pub fn is_open(self) -> bool {
        self.to == NOWHERE
    }

    pub fn has(self, job: Point) -> bool {
        (self.from..=self.to).contains(&job)
    }

    pub fn before(self, end: Point) -> Option<Self> {
        (self.from < end).then(|| Self { to: self.to.min((end.0, end.1 - 1)), ..self })
    }

    pub fn after(self, job: Point) -> Option<Self> {
        (job < self.to).then_some(Self { from: self.from.max((job.0, job.1 + 1)), ..self })
    }

    /// What is due then, and what is not.
    pub fn split_at(self, now: Time) -> (Option<Self>, Option<Self>) {
        (self.before((now + 1, 0)), self.after((now + 1, -1)))
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }

    pub fn without(self, other: Self) -> impl Iterator<Item = Self> {
        self.before(other.from).into_iter().chain(self.after(other.to))
    }

    pub fn is_worth_a_leap(self) -> bool {
        Self::only(self.from).gap_to(Self::only(self.to)).is_some()
    }

    pub fn joined(self, other: Self) -> Self {
        Self { from: self.from.min(other.from), to: self.to.max(other.to) }
    }

    /// To one that starts no earlier, in time and in ids. It is `None` if that is not worth a search of its own.
    pub fn gap_to(self, next: Self) -> Option<(i64, u64)> {
        let (time, ids) = (next.from.0 - self.to.0, next.from.1.abs_diff(self.to.1));
        (next.from > self.to && (time > NEAR.0 || ids > NEAR.1)).then_some((time, ids))
    }
}

/// Where the jobs of one priority can be: from a point on, and in one stretch behind it.
#[derive(Clone, Copy)]
pub struct Reach {
    onward: Point,
    behind: Option<Stretch>,
}

impl Default for Reach {
    fn default() -> Self {
        Self { onward: NOWHERE, behind: None }
    }
}

impl From<Stretch> for Reach {
    fn from(jobs: Stretch) -> Self {
        let mut reach = Self::default();
        reach.cover(jobs);
        reach
    }
}

impl Reach {
    pub fn cover(&mut self, jobs: Stretch) {
        if jobs.is_open() {
            self.onward = self.onward.min(jobs.from);
        } else if let Some(jobs) = jobs.before(self.onward) {
            self.add_behind(jobs);
        }
    }

    /// Of two, the later joins the earlier or the open stretch, whichever is nearer.
    fn add_behind(&mut self, jobs: Stretch) {
        let Some(behind) = self.behind.replace(jobs) else { return };
        let (earlier, later) = if behind.from < jobs.from { (behind, jobs) } else { (jobs, behind) };
        let is_nearer_to_end = |(time, _)| time > self.onward.0.min(Time::now()) - later.to.0;
        if earlier.gap_to(later).is_some_and(is_nearer_to_end) {
            (self.behind, self.onward) = (Some(earlier), self.onward.min(later.from));
        } else {
            self.behind = Some(earlier.joined(later));
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.stretches().for_each(|jobs| self.cover(jobs));
    }

    /// The end of the stretch that has the job, if one does.
    pub fn end_from(self, job: Point) -> Option<Point> {
        self.stretches().find(|jobs| jobs.has(job)).map(|jobs| jobs.to)
    }

    /// In claim order.
    pub fn stretches(self) -> impl Iterator<Item = Stretch> {
        let behind = self.behind.and_then(|jobs| jobs.before(self.onward));
        behind.into_iter().chain((self.onward != NOWHERE).then_some(Stretch::onward(self.onward)))
    }

    /// `NOWHERE` if it is empty.
    pub fn first(self) -> Point {
        self.stretches().next().map_or(NOWHERE, |jobs| jobs.from)
    }
}
