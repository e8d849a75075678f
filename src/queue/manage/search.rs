//! One page of jobs, newest first, by the filters that our own indexes serve. `find_jobs` in `sql/jobs.sql`
//! has the others.

use super::completed::Completed;
use super::page::{Page, Way, in_order, later, race, together};
use super::waiting;
use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Index, Json, Result, Stored, Text, Time, check_interrupts};
use crate::store::*;
use crate::{arguments, check, sql_functions};
use std::cell::RefCell;
use std::collections::HashMap;
use std::iter;
use std::ops::RangeInclusive;

/// Finding a queue and checking the right to it costs about as much as reading this many rows.
const TURNS_FOR_QUEUE: usize = 8;

struct Filter {
    queue: Option<i64>,
    /// By queue, as each is met.
    readable: RefCell<HashMap<i64, bool>>,
    state: Option<State>,
    /// Tells `ready` from `scheduled`.
    wants_due: bool,
    schedule: Option<Text>,
    now: Time,
}

/// The next queue that has entries where `Filter::of_queue` looks for jobs in that state.
fn queue_after(state: State, queue: i64) -> Option<i64> {
    let indexes: &[&Index<Job>] = match state {
        State::Ready => &[&READY, &GROUPED, &READY_COMMANDS],
        State::Running => &[&RUNNING],
        State::Blocked => &[&BLOCKED],
        State::Suspended => &[&SUSPENDED],
        State::Completed => &[&DONE_BY_SHELF],
        _ => return ENDED.eq(state).above(queue).first_key(),
    };
    indexes.iter().filter_map(|index| index.key_after(queue)).min()
}

impl Filter {
    fn takes(&self, queue: i64) -> bool {
        let may_read = |queue: Stored<Queue>| access::has(Role::current(), Right::Read, &*queue);
        let is_readable = || QUEUE_BY_ID.get(queue).is_some_and(may_read);
        self.queue.is_none_or(|wanted| wanted == queue)
            && *self.readable.borrow_mut().entry(queue).or_insert_with(is_readable)
    }

    fn wants(&self, state: State) -> bool {
        self.state
            .is_none_or(|wanted| wanted == state || (wanted, state) == (State::Blocked, State::Suspended))
    }

    fn matches(&self, job: &Job) -> bool {
        job.shelf != Some(Shelf::Hidden)
            && self.wants(job.state)
            && (self.state != Some(State::Ready) || self.due().contains(&job.run_at))
            && (self.schedule.is_none() || job.schedule == self.schedule)
            && self.takes(job.queue_id)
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
            _ if !self.takes(queue) => Box::new(iter::empty()),
            State::Ready => waiting::find(page, queue, self.due()),
            State::Running => page.unordered(RUNNING.eq(queue)),
            State::Blocked => page.by_id(BLOCKED.eq(queue), 1),
            State::Suspended => page.by_id(SUSPENDED.eq(queue), 1),
            State::Completed => {
                // The ranges outlast their jobs, and a small queue is read sooner than a wide range.
                let shelves =
                    [Shelf::Kept, Shelf::PinnedKept].map(|shelf| DONE_BY_SHELF.eq(queue).eq(shelf).eq(state));
                race(vec![
                    in_order(shelves.map(|jobs| page.unordered(jobs))),
                    later(move || Completed::find(page, queue)),
                ])
            }
            _ => page.by_id(ENDED.eq(state).eq(queue), 2),
        }
    }

    fn of_state<'a>(&'a self, page: &'a Page, state: State) -> Way<'a> {
        later(move || match self.queue {
            Some(queue) => self.of_queue(page, queue, state),
            None => {
                let after = move |queue: &i64| queue_after(state, *queue);
                let visit = move |queue| {
                    iter::repeat_n((), TURNS_FOR_QUEUE)
                        .chain(later(move || self.of_queue(page, queue, state)))
                };
                Box::new(iter::successors(after(&0), after).flat_map(visit))
            }
        })
    }

    /// For the table that holds those states, with its indexes by id and by schedule.
    fn of_table<'a>(
        &'a self,
        page: &'a Page,
        states: &'a [State],
        [by_id, by_schedule]: [&'a Index<Job>; 2],
    ) -> Option<Way<'a>> {
        let states = states.iter().copied().filter(|state| self.wants(*state));
        states.clone().next()?;
        let mut ways = vec![
            page.by_id(by_id.all(), 0),
            in_order(states.clone().map(|state| self.of_state(page, state))),
        ];
        if let Some(name) = &self.schedule {
            ways.push(in_order(states.map(|state| page.by_id(by_schedule.named(name).eq(state), 2))));
        }
        Some(race(ways))
    }

    fn page(&self, before: i64, most: usize) -> Vec<i64> {
        use State::*;
        let matches = |job: &Job| self.matches(job);
        let page = Page::new(before, most, &matches);
        let done = if self.state == Some(Dead) { &DEAD_BY_ID } else { &DONE_BY_ID };
        let tables = [
            self.of_table(&page, &[Ready, Blocked, Suspended, Running], [&JOB_BY_ID, &JOB_BY_SCHEDULE]),
            self.of_table(&page, &[Completed, Dead, Cancelled, Expired, Skipped], [done, &DONE_BY_SCHEDULE]),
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
        let queue = queue.map(|name| QUEUE_BY_NAME.named(&name).only().map(|queue| queue.id));
        let (is_missing, queue) = (queue == Some(None), queue.flatten());
        let filter =
            Filter { queue, readable: RefCell::default(), state, wants_due, schedule, now: Time::now() };
        if is_missing || before.is_some_and(|before| before <= 0) {
            return Ok(Vec::new());
        }
        Ok(filter.page(before.unwrap_or(i64::MAX), most).into_iter().map(|id| JobId { id }).collect())
    }
);
