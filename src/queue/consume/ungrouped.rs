//! Walking a line's jobs that have no group, in claim order, from its frontier.

use super::stretch::{Waiting, waiting_in};
use crate::hints::frontier::{Band, Frontier};
use crate::hints::pending;
use crate::hints::stretch::{Point, Stretch};
use crate::pg::{Query, Stored, Time};
use crate::queue::LiveQueue;
use crate::store::*;
use std::iter::Peekable;

/// After this many priorities of a band, a walk reads on through the index instead of searching for each.
const MOST_SEARCHED: usize = 32;
/// A priority with more entries than this gets a search after all.
const MOST_SKIMMED: usize = 200;

/// What a walk does after seeing a due job.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    /// The job is no longer waiting. Should it return, its taker moves the frontier back.
    Pass,
    /// As `Pass`, and the walk ends.
    PassAndStop,
    /// The job still waits, so the frontier keeps it.
    Hold,
    /// As `Hold`, and so are the jobs up to that one, unseen.
    HoldUpTo(Point),
    HoldAndLeavePriority,
    HoldAndStop,
    /// As `Hold`, and nothing more of its group can start before then.
    HoldAndLeaveGroup(Time),
}

impl Step {
    /// What this step at a job leaves for later walks. Unless it ends the scan, that is the job at most.
    pub fn leaves(self, job: Point, scanned: Stretch) -> Option<Stretch> {
        match self {
            Self::Pass => None,
            Self::PassAndStop => scanned.after(job),
            Self::Hold => Some(Stretch::only(job)),
            Self::HoldUpTo(to) => Some(Stretch { from: job, to }),
            _ => Some(Stretch { from: job, ..scanned }),
        }
    }
}

struct Walker<'a, F> {
    queue: &'a LiveQueue,
    runner: i64,
    now: Time,
    visit: F,
    reached: Frontier,
    next_due: Time,
    stopped: bool,
    /// The priority whose other jobs are not to be visited.
    left: Option<i32>,
}

impl<F: FnMut(Stored<Job>) -> Step> Walker<'_, F> {
    fn expect(&mut self, (run_at, _): Point) {
        if run_at > self.now {
            self.next_due = self.next_due.min(run_at);
        }
    }

    fn keep(&mut self, priority: i32, jobs: Stretch) {
        self.reached.cover(priority, jobs);
        self.expect(jobs.from);
    }

    fn walk_stretch(&mut self, priority: i32, jobs: Stretch) {
        if self.stopped || self.left == Some(priority) || jobs.from.0 > self.now {
            return self.keep(priority, jobs);
        }
        let track = Track::Waiting { queue: self.queue.id, runner: self.runner, group: None, priority };
        for next in waiting_in(track, jobs, self.now) {
            let job = match next {
                Waiting::Due(job) => job,
                Waiting::Later(from) => return self.keep(priority, Stretch { from, ..jobs }),
            };
            let point = job.point();
            let step = (self.visit)(job);
            step.leaves(point, jobs).inspect(|rest| self.keep(priority, *rest));
            if let Step::HoldUpTo(end) = step {
                return jobs.after(end).into_iter().for_each(|rest| self.walk_stretch(priority, rest));
            }
            if !matches!(step, Step::Pass | Step::Hold) {
                (self.left, self.stopped) = (Some(priority), step != Step::HoldAndLeavePriority);
                return;
            }
        }
    }

    /// The band's first priority that may have a due job. It keeps those before, without reading a row.
    #[cold]
    fn skim(&mut self, jobs: Query<Job>, from: Point) -> Option<i32> {
        let (mut entries, mut current, mut read, mut is_kept) = (jobs.entries(), None, 0, false);
        loop {
            let (priority, run_at, id) = entries.next_entry()?.three_columns(jobs.equal_columns());
            if current.replace(priority) != Some(priority) {
                (read, is_kept) = (0, false);
            }
            read += 1;
            if read > MOST_SKIMMED || (run_at, id) >= from && run_at <= self.now {
                return Some(priority);
            }
            if run_at > self.now && !std::mem::replace(&mut is_kept, true) {
                self.keep(priority, Stretch::onward((run_at, id)));
            }
        }
    }

    fn first_priority(&mut self, band: Band, searched: usize) -> Option<i32> {
        if band.top == band.bottom {
            return Some(band.top);
        }
        let jobs = ungrouped_jobs(self.queue.id, self.runner).at_most(band.top).at_least(band.bottom);
        if searched < MOST_SEARCHED { jobs.first_key() } else { self.skim(jobs, band.from) }
    }

    /// Stragglers go before the band of their priority.
    fn walk_band(&mut self, mut band: Band, stragglers: &mut Peekable<impl Iterator<Item = (i32, Stretch)>>) {
        let mut searched = 0;
        while !self.stopped && band.from.0 <= self.now {
            let Some(priority) = self.first_priority(band, searched) else { return };
            while let Some((theirs, jobs)) = stragglers.next_if(|(theirs, _)| *theirs >= priority) {
                self.walk_stretch(theirs, jobs);
            }
            self.walk_stretch(priority, Stretch::onward(band.from));
            if priority == band.bottom {
                return;
            }
            (band.top, searched) = (priority - 1, searched + 1);
        }
        self.reached.cover_band(band);
        self.expect(band.from);
    }

    fn walk(mut self, start: &Frontier) -> (Frontier, Time) {
        let mut stragglers = start.stragglers().peekable();
        start.bands().iter().for_each(|band| self.walk_band(*band, &mut stragglers));
        stragglers.for_each(|(priority, jobs)| self.walk_stretch(priority, jobs));
        (self.reached, self.next_due)
    }
}

pub(super) fn walk_from(
    start: &Frontier,
    queue: &LiveQueue,
    runner: i64,
    now: Time,
    visit: impl FnMut(Stored<Job>) -> Step,
) -> (Frontier, Time) {
    Walker {
        queue,
        runner,
        now,
        visit,
        reached: Frontier::default(),
        next_due: Time::MAX,
        stopped: false,
        left: None,
    }
    .walk(start)
}

/// Visits due jobs in claim order, and returns when the first later job that it met falls due.
pub(super) fn walk(
    queue: &LiveQueue,
    runner: i64,
    now: Time,
    visit: impl FnMut(Stored<Job>) -> Step,
) -> Time {
    let line = queue.line(runner);
    let mut shared = line.begin_walk(now);
    pending::cover_own(line, &mut shared.start);
    let (reached, next_due) = walk_from(&shared.start, queue, runner, now, visit);
    pending::keep_own(line, &reached);
    shared.finish(&reached);
    next_due
}
