//! One page of jobs, newest first, by the filters that our own indexes serve. `find_jobs` in `sql/jobs.sql`
//! has the others.

use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Index, Json, Query, Result, Text, Time};
use crate::store::*;
use crate::{arguments, check, sql_functions};
use std::collections::{BTreeSet, HashSet};

/// Where to look, and whether that is in descending order of id, so that a full page ends the scan.
fn sources(
    queues: &HashSet<i64>,
    state: Option<State>,
    schedule: Option<i64>,
    before: i64,
) -> (Vec<Query<Job>>, bool) {
    let per_queue = |index: &Index<Job>| queues.iter().map(|queue| index.eq(*queue)).collect::<Vec<_>>();
    let tables = |live: Query<Job>, done: Query<Job>| match state {
        None => vec![live.backward(), done.backward()],
        Some(State::Ready) => vec![live.backward()],
        Some(_) => vec![done.backward()],
    };
    match (state, schedule) {
        (Some(State::Running), _) => (per_queue(&RUNNING), false),
        (Some(State::Blocked), _) => ([per_queue(&BLOCKED), per_queue(&SUSPENDED)].concat(), false),
        (Some(State::Dead), _) => {
            let shelves =
                |shelves: Query<Job>| [shelves.clone().eq(Shelf::Dead), shelves.eq(Shelf::PinnedDead)];
            (per_queue(&DONE_BY_SHELF).into_iter().flat_map(shelves).collect(), false)
        }
        (_, Some(id)) => {
            // The steps of one flow are in no order here, so only single jobs can stop early.
            let is_ordered = SCHEDULE_BY_ID.get(id).is_some_and(|schedule| schedule.flow.is_none());
            (tables(JOB_BY_RUN.eq(id).below(before), DONE_BY_RUN.eq(id).below(before)), is_ordered)
        }
        _ => (tables(JOB_BY_ID.all().below(before), DONE_BY_ID.all().below(before)), true),
    }
}

arguments! {
    struct Search { payload: Option<Json>, error: Option<Text>, created_after: Option<Time>, created_before: Option<Time> }
}

sql_functions!(
    fn find_jobs(
        queue: Option<Text>,
        state: Option<Text>,
        schedule: Option<Text>,
        tag: Option<Text>,
        before: Option<i64>,
        max_jobs: Option<i32>,
        search: Search,
    ) -> Result<Vec<JobId>> {
        check::optional_name("queue", &queue)?;
        check::optional_name("schedule", &schedule)?;
        check::optional_name("tag", &tag)?;
        check::json("payload", &search.payload)?;
        check::note("error", &search.error)?;
        check::time("created_after", search.created_after)?;
        check::time("created_before", search.created_before)?;
        let most = check::count("max_jobs", max_jobs.unwrap_or(50), check::MOST_IN_CLAIM)?;
        let states = [&[(State::Ready, "scheduled")], &State::ALL[..=State::Skipped as usize]].concat();
        let wants_due = state.as_ref().is_some_and(|state| state.is("ready"));
        let state = state.map(|state| check::one_of("state", &state, &states)).transpose()?;
        if before.is_some_and(|before| before <= 0) {
            return Ok(Vec::new());
        }
        let candidates = queue.as_ref().map_or(QUEUE_BY_NAME.all(), |name| QUEUE_BY_NAME.named(name));
        let readable =
            candidates.rows().filter(|queue| access::has(Role::current(), Right::Read, &*queue.row));
        let queues: HashSet<_> = readable.map(|queue| queue.id).collect();
        let (now, before) = (Time::now(), before.unwrap_or(i64::MAX));
        let matches = |job: &Job| {
            queues.contains(&job.queue_id)
                && job.id < before
                && job.shelf != Some(Shelf::Hidden)
                && state.is_none_or(|state| {
                    (job.state == state || (job.state, state) == (State::Suspended, State::Blocked))
                        && (state != State::Ready || (job.run_at <= now) == wants_due)
                })
                && (schedule.is_none() || job.schedule == schedule)
        };
        let schedule_id = schedule
            .as_ref()
            .and_then(|name| SCHEDULE_BY_NAME.named(name).first())
            .map(|schedule| schedule.id);
        let (sources, is_ordered) = sources(&queues, state, schedule_id, before);
        let mut page = BTreeSet::new();
        for source in sources.iter().filter(|_| !queues.is_empty()) {
            for job in
                source.rows().filter(|job| matches(job)).take(if is_ordered { most } else { usize::MAX })
            {
                page.insert(job.id);
                if page.len() > most {
                    page.pop_first();
                }
            }
        }
        Ok(page.into_iter().rev().map(|id| JobId { id }).collect())
    }
);
