//! The unfinished jobs of one key, found without passing the dead rows that an old snapshot keeps.

use super::*;
use crate::hints::spans::{self, Audience, Known, Spans};
use crate::hints::stretch::Stretch;
use crate::pg::{Query, Standing, Stored, process};

/// A search that visits this many pages more than its live rows explain is followed by a survey.
const SPARE_PAGES: i64 = 24;
/// A survey that has found this many rows more than the search wanted takes the rest for live.
const SPARE_ROWS: usize = 100;
/// Where the spans have gaps, each row may take two searches of its own.
const PAGES_FOR_LEAP: i64 = 10;
const MOST_TRIES: usize = 5;

#[derive(Clone, Copy, Hash)]
pub enum Keyed<'a> {
    /// Of a queue, by `lease_until`.
    Running(i64),
    /// Of a queue and group, by `lease_until`.
    RunningInGroup(i64, i64),
    /// Of a queue and key, by `run_at`.
    Unique(i64, &'a Text),
    /// Of a queue and key, by id within each state.
    Serial(i64, &'a Text),
    /// Of a schedule, by run.
    Scheduled(i64),
}

/// A query, cut down to where live rows can be.
pub struct Narrowed(Vec<Query<Job>>);

impl Narrowed {
    pub fn backward(self) -> Self {
        Self(self.0.into_iter().rev().map(Query::backward).collect())
    }

    pub fn rows(&self) -> impl Iterator<Item = Stored<Job>> {
        self.0.iter().flat_map(Query::rows)
    }

    pub fn dirty_rows(&self) -> impl Iterator<Item = (Stored<Job>, Standing)> {
        self.0.iter().flat_map(Query::dirty_rows)
    }

    pub fn first(&self) -> Option<Stored<Job>> {
        self.rows().next()
    }

    /// As `Query::probe`.
    pub fn probe(&self) -> Option<(Stored<Job>, Standing)> {
        self.dirty_rows().next().or_else(|| self.first().map(|row| (row, Standing::Gone)))
    }
}

/// What one search knows of where the live rows are.
pub struct Scope<'a> {
    keyed: Keyed<'a>,
    spans: Option<Spans>,
    /// Set if the spans have gaps.
    track: Option<Track>,
}

fn stretch_of(&(low, high): &(i64, i64)) -> Stretch {
    Stretch { from: (Time(low), 0), to: (Time(high), 0) }
}

impl Scope<'_> {
    /// `query` is the key's own, with equality on every column before the one that orders its rows.
    pub fn narrow(&self, query: Query<Job>) -> Narrowed {
        let Some(spans) = &self.spans else { return Narrowed(vec![query]) };
        let cut = |&(low, high): &(i64, i64)| match self.keyed {
            Keyed::Running(_) | Keyed::RunningInGroup(..) | Keyed::Unique(..) => {
                query.clone().at_least(Time(low)).at_most(Time(high))
            }
            Keyed::Serial(..) | Keyed::Scheduled(_) => query.clone().at_least(low).at_most(high),
        };
        Narrowed(spans.ranges().iter().map(cut).collect())
    }

    pub fn all(&self) -> Narrowed {
        let (Some(spans), Some(track)) = (&self.spans, self.track) else {
            return self.narrow(self.keyed.query());
        };
        Narrowed(spans.ranges().iter().flat_map(|span| track.scans_between_gaps(stretch_of(span))).collect())
    }

    /// For a serial key: the jobs that are suspended, ready or running.
    pub fn active(&self) -> Narrowed {
        match self.spans {
            None => Narrowed(vec![self.keyed.query().below(State::Blocked)]),
            Some(_) => Narrowed(
                [State::Suspended, State::Ready, State::Running]
                    .into_iter()
                    .flat_map(|state| self.in_state(state).0)
                    .collect(),
            ),
        }
    }

    /// For a serial key.
    pub fn in_state(&self, state: State) -> Narrowed {
        self.narrow(self.keyed.query().eq(state))
    }

    fn survey(&self, most_rows: usize, audience: Audience) -> Spans {
        let parts = match self.keyed {
            Keyed::Serial(..) => [State::Suspended, State::Ready, State::Running, State::Blocked]
                .map(|state| self.in_state(state))
                .into(),
            _ => vec![self.all()],
        };
        let mut found = Spans::default();
        for part in parts {
            let jobs: &mut dyn Iterator<Item = _> = match audience {
                Audience::Everyone => &mut part.0.iter().flat_map(Query::possible_rows),
                Audience::ThisTransaction => &mut part.dirty_rows().map(|(job, _)| job),
            };
            for (count, job) in jobs.take(most_rows + 1).enumerate() {
                let place = self.keyed.place_of(&job);
                found.cover((place, if count < most_rows { place } else { i64::MAX }));
            }
        }
        found
    }
}

impl<'a> Keyed<'a> {
    pub fn query(self) -> Query<Job> {
        match self {
            Self::Running(queue) => RUNNING.eq(queue),
            Self::RunningInGroup(queue, group) => RUNNING_IN_GROUP.eq(queue).eq(group),
            Self::Unique(queue, key) => UNIQUE.named(key).eq(queue),
            Self::Serial(queue, key) => SERIAL.named(key).eq(queue),
            Self::Scheduled(schedule) => JOB_BY_RUN.eq(schedule),
        }
    }

    fn place_of(self, job: &Job) -> i64 {
        match self {
            Self::Running(_) | Self::RunningInGroup(..) => job.lease_until.map_or(0, |time| time.0),
            Self::Unique(..) => job.run_at.0,
            Self::Serial(..) => job.id,
            Self::Scheduled(_) => job.run_id.unwrap_or(0),
        }
    }

    /// Running jobs are all counted, and can be in more places than there are spans.
    fn track(self, gaps: Option<u64>) -> Option<Track> {
        match self {
            Self::Running(queue) => Some(Track::Running { queue, group: None, number: gaps? }),
            Self::RunningInGroup(queue, group) => {
                Some(Track::Running { queue, group: Some(group), number: gaps? })
            }
            _ => None,
        }
    }

    /// Runs `search`, which must only read, and may run it again. It also returns how many rows it used.
    pub fn search<T>(self, mut search: impl FnMut(&Scope) -> (T, usize)) -> T {
        let known = || spans::is_any_kept().then(|| tag_of(self).known()).flatten();
        let mut tries = 0;
        loop {
            tries += 1;
            let before = known().filter(|_| tries <= MOST_TRIES);
            let (spans, track) = (before.map(|it| it.spans), self.track(before.and_then(|it| it.gaps)));
            let ((found, rows), pages) = process::with_pages(|| search(&Scope { keyed: self, spans, track }));
            if before.is_some_and(|before| known().is_none_or(|since| since.moves != before.moves)) {
                continue;
            }
            let for_each_row = if track.is_some() { PAGES_FOR_LEAP } else { 2 };
            if pages > SPARE_PAGES + for_each_row * rows as i64 {
                self.survey(rows);
            }
            return found;
        }
    }

    #[cold]
    fn survey(self, rows: usize) {
        let tag = tag_of(self);
        tag.survey(|spans, gaps, audience| {
            Scope { keyed: self, spans, track: self.track(gaps) }.survey(rows + SPARE_ROWS, audience)
        });
        if let Some(Known { spans, .. }) = tag.known().filter(|known| known.spans.is_full())
            && let Some(track) = self.track(tag.allow_gaps())
        {
            spans.ranges().iter().for_each(|span| track.survey(stretch_of(span), rows));
        }
    }

    /// Call after writing a version of the job. It has moved unless it is new.
    pub fn cover(job: &'a Job, has_moved: bool) {
        let has_key = job.unique_key.is_some() || job.serial_key.is_some() || job.schedule_id.is_some();
        if (has_key || job.lease_until.is_some()) && spans::is_any_kept() {
            Self::cover_keys(job, has_moved);
        }
    }

    #[inline(never)]
    fn cover_keys(job: &'a Job, has_moved: bool) {
        let keys = [
            job.lease_until.map(|_| Self::Running(job.queue_id)),
            job.lease_until.and(job.group_id).map(|group| Self::RunningInGroup(job.queue_id, group)),
            job.unique_key.as_ref().map(|key| Self::Unique(job.queue_id, key)),
            job.serial_key.as_ref().map(|key| Self::Serial(job.queue_id, key)),
            job.schedule_id.map(Self::Scheduled),
        ];
        for keyed in keys.into_iter().flatten() {
            let (tag, place) = (tag_of(keyed), keyed.place_of(job));
            let cover = || tag.cover(place, has_moved && !matches!(keyed, Self::Scheduled(_)));
            if let Some(track) = keyed.track(cover()) {
                track.cut_gaps(stretch_of(&(place, place)));
                // A search that began just now has leapt over it.
                cover();
            }
        }
    }
}
