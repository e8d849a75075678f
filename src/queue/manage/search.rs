//! One page of jobs, newest first, by the filters that our own indexes serve. `find_jobs` in `sql/jobs.sql`
//! has the others.

use super::completed::Completed;
use super::page::{Page, Way, in_order, later, race, together};
use super::waiting;
use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Index, Json, Result, Text, Time, check_interrupts};
use crate::store::*;
use crate::{arguments, check, sql_functions};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::RangeInclusive;

struct Filter {
    queue: Option<Text>,
    /// By queue, as each is met: whether its jobs are wanted and may be read.
    open_queues: RefCell<HashMap<i64, bool>>,
    state: Option<State>,
    /// Tells `ready` from `scheduled`.
    wants_due: bool,
    schedule: Option<Text>,
    now: Time,
}

impl Filter {
    fn takes(&self, queue: &Queue) -> bool {
        self.queue.as_ref().is_none_or(|name| *name == queue.name)
            && access::has(Role::current(), Right::Read, queue)
    }

    fn wants(&self, state: State) -> bool {
        self.state
            .is_none_or(|wanted| wanted == state || (wanted, state) == (State::Blocked, State::Suspended))
    }

    fn matches(&self, job: &Job) -> bool {
        let is_open = || QUEUE_BY_ID.get(job.queue_id).is_some_and(|queue| self.takes(&queue));
        job.shelf != Some(Shelf::Hidden)
            && self.wants(job.state)
            && (self.state != Some(State::Ready) || self.due().contains(&job.run_at))
            && (self.schedule.is_none() || job.schedule == self.schedule)
            && *self.open_queues.borrow_mut().entry(job.queue_id).or_insert_with(is_open)
    }

    fn due(&self) -> RangeInclusive<Time> {
        match (self.state, self.wants_due) {
            (None, _) => Time::MIN..=Time::MAX,
            (_, true) => Time::MIN..=self.now,
            (_, false) => self.now + 1..=Time::MAX,
        }
    }

    fn of_queue<'a>(&'a self, page: &'a Page, queue: i64, state: State) -> Way<'a> {
        match state {
            State::Ready => waiting::find(page, queue, self.due()),
            State::Running => page.unordered(RUNNING.eq(queue)),
            State::Blocked => page.by_id(BLOCKED.eq(queue), 1),
            State::Suspended => page.by_id(SUSPENDED.eq(queue), 1),
            State::Completed => {
                // The ranges outlast their jobs, and a small queue is read sooner than a wide range.
                let shelves = [Shelf::Kept, Shelf::PinnedKept].map(|shelf| DONE_BY_SHELF.eq(queue).eq(shelf));
                race(vec![
                    in_order(shelves.map(|jobs| page.unordered(jobs))),
                    later(move || Completed::find(page, queue)),
                ])
            }
            _ => page.by_id(ENDED.eq(queue).eq(state), 2),
        }
    }

    /// For the table that holds those states, with its indexes by id, by a schedule's name and by run.
    fn of_table<'a>(
        &'a self,
        page: &'a Page,
        states: &'a [State],
        indexes: [&Index<Job>; 3],
    ) -> Option<Way<'a>> {
        let (states, [by_id, by_name, by_run]) = (states.iter().filter(|state| self.wants(**state)), indexes);
        states.clone().next()?;
        let queues = self.queue.as_ref().map_or(QUEUE_BY_NAME.all(), |name| QUEUE_BY_NAME.named(name));
        let queues = queues.rows().filter(|queue| self.takes(queue)).map(|queue| queue.id);
        let of_queue =
            move |queue| in_order(states.clone().map(move |state| self.of_queue(page, queue, *state)));
        let mut ways = vec![page.by_id(by_id.all(), 0), in_order(queues.map(of_queue))];
        if let Some(name) = &self.schedule {
            ways.push(page.unordered(by_name.named(name)));
            ways.extend(
                SCHEDULE_BY_NAME.named(name).first().map(|schedule| page.by_run(by_run.eq(schedule.id))),
            );
        }
        Some(race(ways))
    }

    fn page(&self, before: i64, most: usize) -> Vec<i64> {
        use State::*;
        let matches = |job: &Job| self.matches(job);
        let page = Page::new(before, most, &matches);
        let done = if self.state == Some(Dead) { &DEAD_BY_ID } else { &DONE_BY_ID };
        let tables = [
            self.of_table(
                &page,
                &[Ready, Blocked, Suspended, Running],
                [&JOB_BY_ID, &JOB_BY_SCHEDULE, &JOB_BY_RUN],
            ),
            self.of_table(
                &page,
                &[Completed, Dead, Cancelled, Expired, Skipped],
                [done, &DONE_BY_SCHEDULE, &DONE_BY_RUN],
            ),
        ];
        together(tables.into_iter().flatten().collect()).for_each(|()| check_interrupts());
        page.newest_first()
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
        let filter =
            Filter { queue, open_queues: RefCell::default(), state, wants_due, schedule, now: Time::now() };
        Ok(filter.page(before.unwrap_or(i64::MAX), most).into_iter().map(|id| JobId { id }).collect())
    }
);
