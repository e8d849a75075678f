//! Whether a queue has a job that could have been claimed for a while, for the view `unconsumed_queues`.

use crate::hints::stretch::{BEGINNING, Stretch};
use crate::pg::role::Role;
use crate::pg::{Query, Result, Time, catalog, process, transaction};
use crate::queue::LiveQueue;
use crate::queue::consume::ready;
use crate::store::*;
use crate::{access, sql_functions};
use access::Guarded;
use std::iter;

/// About as many as the look at one track takes.
const PAGES_IN_TURN: i64 = 10;

struct Search<'a> {
    queue: &'a LiveQueue,
    since: Time,
}

impl Search<'_> {
    /// It then needs no consumer yet.
    fn is_held_back(&self, job: &Job) -> bool {
        let terms = self.queue.terms_of_group(job);
        terms.paused || terms.rate_limit.is_some()
    }

    fn is_neglected(&self, job: &Job) -> bool {
        job.run_at.max(job.ready_at.unwrap_or(Time::MIN)) < self.since && !self.is_held_back(job)
    }

    fn finds_in_track(&self, track: Track) -> bool {
        let old = track.rows(Stretch { from: BEGINNING, to: (self.since, 0) }, Query::rows);
        old.take_while(|job| !self.is_held_back(job)).any(|job| self.is_neglected(&job))
    }

    /// Both have the same jobs. One is slow if many are delayed or held back, and the other if there are many groups or
    /// priorities, so they take turns.
    fn finds(&self, jobs: Query<Job>, run_at_place: usize, mut tracks: impl Iterator<Item = Track>) -> bool {
        let mut entries = jobs.entries().with_marked();
        loop {
            let turn_ends = process::pages_visited() + PAGES_IN_TURN;
            while process::pages_visited() < turn_ends {
                let Some(entry) = entries.next_entry() else { return false };
                if entry.column::<Time>(run_at_place) < self.since
                    && entry.row().is_some_and(|job| self.is_neglected(&job))
                {
                    return true;
                }
            }
            match tracks.next().map(|track| self.finds_in_track(track)) {
                Some(false) => {}
                found => return found.is_some(),
            }
        }
    }

    fn finds_for(&self, runner: i64) -> bool {
        let queue = self.queue.id;
        let (ungrouped, grouped) = (ungrouped_jobs(queue, runner), READY_IN_GROUP.eq(queue).eq(runner));
        let tracks = |jobs: Query<Job>, group| {
            jobs.values_down_from(i32::MAX).map(move |priority| Track::Waiting {
                queue,
                runner,
                group,
                priority,
            })
        };
        let groups = grouped.clone().values_from(i64::MIN);
        let of_groups = groups.flat_map(|group| tracks(grouped.clone().eq(group), Some(group)));
        self.finds(ungrouped.clone(), ungrouped.equal_columns() + 1, tracks(ungrouped, None))
            || self.finds(GROUPED.eq(queue).eq(runner).below(self.since), 2, of_groups)
    }
}

fn may_watch(role: Role, queue: &Queue) -> bool {
    role.is_monitor() || Queue::RIGHTS.iter().any(|(right, _)| access::has(role, *right, queue))
}

sql_functions!(
    fn has_neglected_job(queue_id: i64, since: Time) -> Result<bool> {
        // `health()` must answer while the schema awaits its update, and while writers are locked out.
        Ok(catalog::is_current()
            && transaction::read_only(|| {
                let queue = LiveQueue::with_id(queue_id).filter(|queue| may_watch(Role::current(), queue));
                queue.is_some_and(|queue| {
                    let search = Search { queue: &queue, since: since.min(Time::now()) };
                    iter::once(CONSUMERS).chain(ready::runners(&queue)).any(|runner| search.finds_for(runner))
                })
            }))
    }
);
