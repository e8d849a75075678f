//! Reads jobs in the order of their times, without passing again the dead rows between them.

use super::*;
use crate::hints::gaps::{self, Survey};
use crate::hints::stretch::{Point, Stretch};
use crate::pg::{Query, Stored, process, transaction};
use std::iter;

/// A step from one job to the next that visits more pages than this is followed by a survey.
const SPARE_PAGES: i64 = 24;
/// A leap takes two searches, so a smaller gap is not noted.
const LEAST_PAGES_OF_GAP: i64 = 12;
/// A survey ends once it has met this many rows that open transactions are adding or deleting.
const MOST_UNDECIDED: usize = 100;
/// The more, the less often a sleeper wakes at the time of a delayed job that was cancelled.
const MOST_PASSED_AHEAD: usize = 32;

#[derive(Clone, Copy, Hash)]
pub enum Track {
    /// By `run_at` and id.
    Waiting { queue: i64, runner: i64, group: Option<i64>, priority: i32 },
    /// By `lease_until` alone, so the id of each point is 0. Those times lie ahead, so `may_reach` would spare
    /// no writer. Instead it has gaps only under a number that its spans give to writers.
    Running { queue: i64, group: Option<i64>, number: u64 },
    /// By `finished_at` alone.
    Finished { queue: i64, shelf: Shelf, state: State },
}

fn point_of(job: &Job) -> Point {
    job.finished_at.or(job.lease_until).map_or(job.point(), |time| (time, 0))
}

impl Track {
    fn of(job: &Job) -> Option<Self> {
        let Job { queue_id: queue, runner, group_id: group, priority, state, .. } = *job;
        match job.shelf {
            Some(shelf) => Some(Self::Finished { queue, shelf, state }),
            None => (state == State::Ready).then_some(Self::Waiting { queue, runner, group, priority }),
        }
    }

    /// Call after writing a version of the job.
    #[inline]
    pub fn cover(job: &Job) {
        Self::cover_up_to(job, point_of(job));
    }

    /// As `cover`, for the job and its copies.
    #[inline]
    pub fn cover_up_to(job: &Job, last: Point) {
        if let Some(track) = Self::of(job)
            && gaps::may_reach(last.0)
        {
            track.cut_gaps(Stretch { from: point_of(job), to: last });
        }
    }

    pub(super) fn cut_gaps(self, written: Stretch) {
        gaps::cut(tag_of(self), written);
    }

    pub fn query(self) -> Query<Job> {
        match self {
            Self::Waiting { queue, runner, group: Some(group), priority } => {
                READY_IN_GROUP.eq(queue).eq(runner).eq(group).eq(priority)
            }
            Self::Waiting { queue, runner, priority, .. } => ungrouped_jobs(queue, runner).eq(priority),
            Self::Running { queue, group: Some(group), .. } => Keyed::RunningInGroup(queue, group).query(),
            Self::Running { queue, .. } => Keyed::Running(queue).query(),
            Self::Finished { queue, shelf, state } => DONE_BY_SHELF.eq(queue).eq(shelf).eq(state),
        }
    }

    /// They read no entry past the end of the stretch.
    fn scans(self, stretch: Stretch) -> Vec<Query<Job>> {
        let (jobs, Stretch { from, to }) = (self.query(), stretch);
        if !matches!(self, Self::Waiting { .. }) {
            return vec![jobs.at_least(from.0 + i64::from(from.1 > 0)).at_most(to.0 - i64::from(to.1 < 0))];
        }
        if stretch.is_open() {
            return vec![jobs.starting_at(from.0, from.1)];
        }
        // A B-tree cannot end a scan at a pair of values, so the last instant has a scan of its own.
        let earlier = (from.0 < to.0).then(|| jobs.clone().below(to.0).starting_at(from.0, from.1));
        let last = jobs.eq(to.0).at_least(if from.0 == to.0 { from.1 } else { 0 }).at_most(to.1);
        earlier.into_iter().chain((to.1 > 0).then_some(last)).collect()
    }

    pub(super) fn scans_between_gaps(self, stretch: Stretch) -> impl Iterator<Item = Query<Job>> {
        let mut rest = Some(stretch);
        let parts = iter::from_fn(move || {
            let ahead = rest?;
            let may_have_gap = matches!(self, Self::Running { .. }) || gaps::may_reach(ahead.from.0);
            let gap = may_have_gap.then(|| gaps::first_in(tag_of(self), ahead)).flatten();
            rest = gap.and_then(|gap| ahead.after(gap.to));
            Some(gap.map_or(Some(ahead), |gap| ahead.before(gap.from)))
        });
        parts.flatten().flat_map(move |part| self.scans(part))
    }

    /// For waiting jobs: the first point of the stretch, if it has several entries.
    pub fn first_if_repeated(self, stretch: Stretch) -> Option<Point> {
        let place = self.query().equal_columns();
        let mut points = self.scans_between_gaps(stretch).flat_map(|jobs| {
            let mut entries = jobs.entries();
            iter::from_fn(move || entries.next_entry().map(|it| (it.column(place), it.column(place + 1))))
        });
        points.next().filter(|first| points.nth(1) == Some(*first))
    }

    /// For waiting jobs: none of the stretch is before this point. It looks at only a few, in case they are all dead.
    pub fn earliest_in(self, stretch: Stretch) -> Option<Point> {
        let place = self.query().equal_columns();
        self.scans(stretch)
            .iter()
            .find_map(|jobs| jobs.nearest(MOST_PASSED_AHEAD, |it| (it.column(place), it.column(place + 1))))
    }

    /// Gives `passed` each part of the stretch that lies between two of the jobs, and its cost in pages.
    fn measure(
        stretch: Stretch,
        mut jobs: impl Iterator<Item = Stored<Job>>,
        mut passed: impl FnMut(Stretch, i64),
    ) -> impl Iterator<Item = Stored<Job>> {
        let mut rest = Some(stretch);
        iter::from_fn(move || {
            let ahead = rest?;
            let (job, pages) = process::with_pages(|| jobs.next());
            let point = job.as_ref().map(|job| point_of(job));
            let part = point.map_or(Some(ahead), |point| ahead.before(point));
            part.filter(|part| part.from <= part.to).inspect(|part| passed(*part, pages));
            // More jobs may have that point, even if it ends the stretch.
            rest = point.map(|(time, id)| Stretch { from: (time, id + 1), ..ahead });
            job
        })
    }

    /// New jobs are to find that they are in no gap by their time alone.
    #[cold]
    fn survey_the_past(self, stretch: Stretch) {
        if let Some(past) = stretch.before((Time::now(), 0)) {
            gaps::reach(past.to.0);
            self.survey(past, 0);
        }
    }

    /// The stretch may have that many live rows.
    pub(super) fn survey(self, stretch: Stretch, rows: usize) {
        // Replay cuts no gap.
        if transaction::is_standby() {
            return;
        }
        let survey = Survey::begin(tag_of(self), stretch);
        let jobs = self.scans_between_gaps(stretch).flat_map(|jobs| jobs.possible_rows());
        let note = |part, pages| {
            if pages >= LEAST_PAGES_OF_GAP {
                survey.note(part, pages);
            }
        };
        Self::measure(stretch, jobs, note).nth(rows + MOST_UNDECIDED);
    }

    /// `read` runs each scan.
    pub fn rows<I: Iterator<Item = Stored<Job>>>(
        self,
        stretch: Stretch,
        read: impl Fn(&Query<Job>) -> I,
    ) -> impl Iterator<Item = Stored<Job>> {
        let jobs = self.scans_between_gaps(stretch).flat_map(move |jobs| read(&jobs));
        Self::measure(stretch, jobs, move |part, pages| {
            if pages > SPARE_PAGES {
                self.survey_the_past(part);
            }
        })
    }
}
