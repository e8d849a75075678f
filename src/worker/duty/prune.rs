//! Deletes what is past its retention.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::duties::{Mark, Start, Subject};
use crate::locks;
use crate::pg::{HOUR, Moment, Result, Stored, Time, Wait};
use crate::queue::LiveQueue;
use crate::queue::limits::Window;
use crate::queue::transition::{Eraser, HIDDEN_FOR, ask_for_pruning, shelve};
use crate::store::*;
use std::collections::HashMap;

const WORKERS_LISTED_FOR: i64 = HOUR;

fn sight(horizon: Time, ends_at: Time, key: i64, subject: Subject) -> Sight {
    match ends_at > horizon {
        true => Sight::NotUntil(Mark { due: ends_at, from: Start::Key(key) }),
        false => Sight::due(key, subject),
    }
}

/// The oldest of a schedule's newest runs. No run of a schedule that is gone is kept.
fn oldest_kept_run(schedule: i64) -> i64 {
    let mut kept = SCHEDULE_BY_ID.get(schedule).map_or(0, |schedule| schedule.runs_kept());
    let (mut entries, mut oldest) = (DONE_BY_RUN.eq(schedule).below(i64::MAX).backward().entries(), i64::MAX);
    while kept > 0 {
        let Some(entry) = entries.next_entry() else { return i64::MIN };
        let run = entry.column(1);
        if run < oldest && entry.row().is_some() {
            (oldest, kept) = (run, kept - 1);
        }
    }
    oldest
}

struct Pruning {
    eraser: Eraser,
    oldest_kept: HashMap<i64, i64>,
}

impl Gather for Pruning {
    fn begin(_: Terms) -> Self {
        Self { eraser: Eraser::new(Wait::Skip), oldest_kept: HashMap::new() }
    }

    fn end(self) {
        self.eraser
            .close()
            .into_iter()
            .filter_map(|id| DONE_BY_ID.get(id))
            .for_each(|job| ask_for_pruning(&job));
    }
}

impl Pruning {
    fn dispose(&mut self, mut job: Stored<Job>) -> Step {
        let schedule = job.schedule_id.filter(|_| job.shelf != Some(Shelf::Hidden));
        let oldest_kept =
            schedule.map(|id| *self.oldest_kept.entry(id).or_insert_with(|| oldest_kept_run(id)));
        if oldest_kept.is_none_or(|oldest| job.run_id < Some(oldest)) {
            return self.eraser.erase_soon(job).into();
        }
        let shelf = if job.state == State::Dead { Shelf::PinnedDead } else { Shelf::PinnedKept };
        shelve(&mut job, shelf, Wait::Skip).into()
    }
}

fn oldest_first(
    scans: impl Iterator<Item = impl Iterator<Item = Stored<Job>>>,
) -> impl Iterator<Item = Stored<Job>> {
    let mut scans = Vec::from_iter(scans.map(Iterator::peekable));
    std::iter::from_fn(move || {
        let heads = scans.iter_mut().filter_map(|scan| Some((scan.peek()?.finished_at, scan)));
        heads.min_by_key(|(finished_at, _)| *finished_at)?.1.next()
    })
}

pub fn jobs(turn: &mut Turn, shelf: Shelf) -> Result<()> {
    // It comes first, so that no job is seen without the retention that was set with it.
    let (moment, queue) = (Moment::now(), turn.lane);
    // A chore erases what a dropped queue has left, but for the jobs that it must hide.
    let keep = LiveQueue::with_id(queue)
        .map_or((shelf == Shelf::Hidden).then_some(HIDDEN_FOR), |queue| queue.retention(shelf));
    let Some(keep) = keep else { return Ok(()) };
    let (from, cutoff) = (Time(turn.from().key), turn.horizon() - keep);
    let tracks = states_on(queue, shelf).map(|state| Track::Finished { queue, shelf, state });
    let states = Vec::from_iter(tracks.map(|track| turn.due_rows(track.query(), cutoff, keep)));
    turn.each(
        oldest_first(states.into_iter().map(|jobs| jobs.at_least(from).rows_at(&moment))),
        |job| Sight::due(job.finished_at.unwrap_or(cutoff).0, Subject::Job(job.id)),
        |pruning: &mut Pruning, job| Ok(pruning.dispose(job)),
    )
}

/// Puts the jobs that are no longer among a schedule's newest runs back under their queue's retention.
pub fn unpin(turn: &mut Turn) -> Result<()> {
    turn.each(
        PINNED.eq(turn.lane).at_least(turn.from().key).below(oldest_kept_run(turn.lane)).rows(),
        |job| Sight::due(job.run_id.unwrap_or(0), Subject::Job(job.id)),
        |(), mut job| {
            let shelf = if job.state == State::Dead { Shelf::Dead } else { Shelf::Kept };
            Ok(shelve(&mut job, shelf, Wait::Skip).into())
        },
    )
}

/// The newest event that was deleted.
struct Trimming(Option<(i64, i64)>);

impl Gather for Trimming {
    fn begin(_: Terms) -> Self {
        Self(None)
    }

    fn end(self) {
        let Some((topic, seq)) = self.0 else { return };
        let advance = |head: &mut TopicHead| Ok(std::mem::replace(&mut head.pruned_through, seq) < seq);
        let _ = HEAD_BY_TOPIC.eq(topic).update_only(advance);
    }
}

pub fn events(turn: &mut Turn) -> Result<()> {
    let (Some(topic), horizon) = (TOPIC_BY_ID.get(turn.lane), turn.horizon()) else { return Ok(()) };
    let pruned_through = HEAD_BY_TOPIC.get(topic.id).map_or(0, |head| head.pruned_through);
    turn.each(
        EVENT_BY_TOPIC.eq(topic.id).above(pruned_through).rows(),
        |event| {
            sight(horizon, event.published_at + topic.keep.length(), event.seq, Subject::Event(event.seq))
        },
        |trimming: &mut Trimming, event| {
            let change = EVENTS.delete(&event, Wait::Skip);
            trimming.0 = change.done().then_some((topic.id, event.seq)).or(trimming.0);
            Ok(change.into())
        },
    )
}

pub fn starts(turn: &mut Turn) -> Result<()> {
    // The queue's period may have grown since a start was recorded.
    let period = LiveQueue::with_id(turn.lane).map_or(0, |queue| queue.rate_period.length());
    let horizon = turn.horizon();
    turn.each(
        START_BY_SCOPE.eq(turn.lane).at_least(Time(turn.from().key)).rows(),
        |start| match start.expires_at.max(start.at + period) {
            end if end > horizon => {
                Sight::NotUntil(Mark { due: end + Window::PRUNED_WITHIN, from: Start::Key(start.at.0) })
            }
            _ => Sight::due(start.at.0, Subject::Row(start.total)),
        },
        |(), start| Ok(STARTS.delete(&start, Wait::Skip).into()),
    )
}

pub fn workers(turn: &mut Turn) -> Result<()> {
    let horizon = turn.horizon();
    turn.each(
        SIGHTING_BY_QUEUE
            .eq(turn.lane)
            .rows()
            .filter(|sighting| horizon - sighting.last_seen_at > WORKERS_LISTED_FOR),
        |sighting| Sight::Due(Start::Beginning.into(), Subject::Row(sighting.last_seen_at.0)),
        |(), sighting| Ok(SIGHTINGS.delete(&sighting, Wait::Skip).into()),
    )
}

pub fn locks(turn: &mut Turn) -> Result<()> {
    let (resources, horizon) = (RESOURCE_BY_ID.all().at_least(turn.from().key).rows(), turn.horizon());
    turn.each(
        resources.filter(|resource| locks::has_lapsed(resource, horizon)),
        |resource| Sight::due(resource.id, Subject::Row(resource.id)),
        // One that another transaction has is in use again.
        |(), resource| {
            let _ = locks::forget_if_lapsed(&resource);
            Ok(Step::Done)
        },
    )
}
