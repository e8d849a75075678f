//! Reading one stretch of an index of waiting jobs, and no entry past its end.

use crate::hints::stretch::{BEGINNING, NOWHERE, Point, Stretch};
use crate::pg::{Query, Stored, Time};
use crate::store::{Job, Track};
use std::iter;

/// How many more jobs to cover one by one, of those that shared memory lacks. Opening the line at such a job is
/// quicker, but has the next claim pass all that has been claimed since.
pub(super) struct Alone(usize);

impl Alone {
    pub const IN_CLAIM: Self = Self(0);
    pub const IN_SWEEP: Self = Self(1_000);

    /// Where the stretch that begins with the job is to end.
    pub fn end(&mut self, job: Point) -> Point {
        let Some(left) = self.0.checked_sub(1) else { return NOWHERE };
        self.0 = left;
        job
    }
}

/// Each release leaves a job another entry with the same key. While such jobs come first, this reads only their last
/// entries, which tend to be the newest.
fn past_versions(track: Track, stretch: Stretch) -> impl Iterator<Item = Stored<Job>> {
    let mut rest = Some(stretch);
    let parts = iter::from_fn(move || -> Option<Jobs> {
        let ahead = rest.take()?;
        let newest = |(run_at, id): Point| track.query().eq(run_at).eq(id).backward().stable_rows().next();
        // The scan also takes over at one that has gone, so as to leap over it next time.
        let Some(job) = track.first_if_repeated(ahead).and_then(newest) else {
            return Some(scan(track, ahead));
        };
        rest = ahead.after(job.point());
        Some(Box::new(iter::once(job)))
    });
    parts.flatten()
}

type Jobs = Box<dyn Iterator<Item = Stored<Job>>>;

fn scan(track: Track, stretch: Stretch) -> Jobs {
    Box::new(track.rows(stretch, Query::stable_rows))
}

pub(super) enum Waiting {
    Due(Stored<Job>),
    /// The rest begin no earlier than this, which is not due.
    Later(Point),
}

/// It is boxed, as a scan is large to move and most claims need none.
fn after_glance(
    track: Track,
    rest: Stretch,
    now: Time,
    may_repeat: bool,
) -> Box<dyn Iterator<Item = Waiting>> {
    let (due, later) = rest.split_at(now);
    let due = due.map(|due| if may_repeat { Box::new(past_versions(track, due)) } else { scan(track, due) });
    let later = later.into_iter().filter_map(move |later| track.earliest_in(later));
    Box::new(due.into_iter().flatten().map(Waiting::Due).chain(later.map(Waiting::Later)))
}

/// A job that is being changed is left out: should that be undone, its taker tells shared memory.
pub(super) fn waiting_in(track: Track, stretch: Stretch, now: Time) -> impl Iterator<Item = Waiting> {
    // Only a scan marks the dead entries that it passes, and the start of a line has many.
    let (Stretch { from, to }, is_at_start) = (stretch, stretch.from == BEGINNING);
    let mut first = (!is_at_start).then(|| track.query().glance(from, to)).flatten();
    let mut rest = first.is_none().then(|| after_glance(track, stretch, now, !is_at_start));
    iter::from_fn(move || {
        while let Some(glance) = &mut first {
            match glance.next() {
                Some(job) if job.run_at > now => return Some(Waiting::Later(job.point())),
                Some(job) => return Some(Waiting::Due(job)),
                None if glance.rest.is_some() && track.query().glance_further(glance, to) => {}
                None => {
                    rest = glance
                        .rest
                        .map(|from| after_glance(track, Stretch { from, to }, now, glance.is_short));
                    first = None;
                }
            }
        }
        rest.as_mut()?.next()
    })
}
