//! One page of jobs, newest first, by the filters that our own indexes serve. `find_jobs` in `sql/jobs.sql`
//! has the others.
//!
//! No index holds a queue's jobs in the order of their ids, because every job would pay for it. So the ways to
//! find the page take turns, a row each, and the first to finish ends the search.

use crate::access::{self, Right};
use crate::pg::role::Role;
use crate::pg::{Json, Moment, Query, Result, Text, Time, check_interrupts};
use crate::store::*;
use crate::{arguments, check, sql_functions};
use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::{iter, mem};

struct Filter {
    queue: Option<Text>,
    /// By queue, as each is met: whether its jobs are wanted and may be read.
    open_queues: RefCell<HashMap<i64, bool>>,
    state: Option<State>,
    /// Tells `ready` from `scheduled`.
    wants_due: bool,
    schedule: Option<Text>,
    before: i64,
    most: usize,
    now: Time,
    moment: Moment,
}

/// What a scan is in descending order of.
type Rank = fn(&Job) -> Option<i64>;
const UNORDERED: Rank = |_| None;

struct Way<'a> {
    /// Each row read, with its id if it matches.
    steps: Box<dyn Iterator<Item = Option<i64>> + 'a>,
    /// How many more matches it must find for its end to prove that the page is whole.
    missing: usize,
}

impl Filter {
    fn takes(&self, queue: &Queue) -> bool {
        self.queue.as_ref().is_none_or(|name| *name == queue.name)
            && access::has(Role::current(), Right::Read, queue)
    }

    fn matches(&self, job: &Job) -> bool {
        let is_open = || QUEUE_BY_ID.get(job.queue_id).is_some_and(|queue| self.takes(&queue));
        job.id < self.before
            && job.shelf != Some(Shelf::Hidden)
            && self.state.is_none_or(|state| {
                (job.state == state || (job.state, state) == (State::Suspended, State::Blocked))
                    && (state != State::Ready || (job.run_at <= self.now) == self.wants_due)
            })
            && (self.schedule.is_none() || job.schedule == self.schedule)
            && *self.open_queues.borrow_mut().entry(job.queue_id).or_insert_with(is_open)
    }

    /// Reads each source up to the end of the rank that fills a page.
    fn way<'a>(&'a self, sources: impl Iterator<Item = Query<Job>> + 'a, rank: Rank) -> Way<'a> {
        let steps = sources.flat_map(move |source| {
            let (mut found, mut last) = (0, None);
            let rows = source.rows_at(&self.moment).map_while(move |job| {
                let has_same_rank = mem::replace(&mut last, rank(&job)) == last;
                (found < self.most || has_same_rank)
                    .then(|| self.matches(&job).then_some(job.id).inspect(|_| found += 1))
            });
            // An empty source costs a turn too.
            iter::once(None).chain(rows)
        });
        Way { steps: Box::new(steps.fuse()), missing: 0 }
    }

    /// Of a source in each table, those that can hold the state, newest first.
    fn tables(&self, live: Query<Job>, done: Query<Job>) -> impl Iterator<Item = Query<Job>> + use<> {
        let is_live = self.state.map(|state| matches!(state, State::Ready | State::Running | State::Blocked));
        let live = (is_live != Some(false)).then_some(live);
        live.into_iter().chain((is_live != Some(true)).then_some(done)).map(Query::backward)
    }

    fn waiting_in(&self, queue: i64) -> impl Iterator<Item = Query<Job>> {
        let in_time = |jobs: Query<Job>| match (self.state, self.wants_due) {
            (None, _) => jobs,
            (_, true) => jobs.at_most(self.now),
            (_, false) => jobs.above(self.now),
        };
        let highest = READY.eq(queue).at_most(i32::MAX).first_key::<i32>();
        iter::successors(highest, move |priority| READY.eq(queue).below(*priority).first_key())
            .map(move |priority| READY.eq(queue).eq(priority))
            .chain([GROUPED.eq(queue).eq(CONSUMERS)])
            .map(in_time)
            .chain([READY_COMMANDS.eq(queue), GROUPED.eq(queue).above(CONSUMERS)])
    }

    fn all_in(&self, queue: i64) -> impl Iterator<Item = Query<Job>> {
        let shelf = |shelf: Shelf| DONE_BY_SHELF.eq(queue).eq(shelf);
        let running = vec![RUNNING.eq(queue)];
        let blocked = vec![BLOCKED.eq(queue), SUSPENDED.eq(queue)];
        let kept = vec![shelf(Shelf::Kept), shelf(Shelf::PinnedKept)];
        let dead = vec![shelf(Shelf::Dead), shelf(Shelf::PinnedDead)];
        let others = match self.state {
            None => [running, blocked, kept, dead].concat(),
            Some(State::Ready) => Vec::new(),
            Some(State::Running) => running,
            Some(State::Blocked) => blocked,
            Some(State::Completed) => kept,
            Some(State::Dead) => dead,
            Some(state) => vec![ENDED.eq(queue).eq(state)],
        };
        let waiting = matches!(self.state, None | Some(State::Ready)).then(|| self.waiting_in(queue));
        waiting.into_iter().flatten().chain(others)
    }

    fn ways(&self) -> Vec<Way<'_>> {
        let done = if self.state == Some(State::Dead) { &DEAD_BY_ID } else { &DONE_BY_ID };
        let newest = self.tables(JOB_BY_ID.all().below(self.before), done.all().below(self.before));
        let queues = self.queue.as_ref().map_or(QUEUE_BY_NAME.all(), |name| QUEUE_BY_NAME.named(name));
        let queues = queues.rows().filter(|queue| self.takes(queue));
        let mut ways = vec![
            self.way(newest, |job| Some(job.id)),
            self.way(queues.flat_map(|queue| self.all_in(queue.id)), UNORDERED),
        ];
        if let Some(name) = &self.schedule {
            ways.push(
                self.way(self.tables(JOB_BY_SCHEDULE.named(name), DONE_BY_SCHEDULE.named(name)), UNORDERED),
            );
            if let Some(id) = SCHEDULE_BY_NAME.named(name).first().map(|schedule| schedule.id) {
                let runs =
                    self.tables(JOB_BY_RUN.eq(id).below(self.before), DONE_BY_RUN.eq(id).below(self.before));
                // The rest of a short page may be the jobs of an earlier schedule of that name.
                ways.push(Way { missing: self.most, ..self.way(runs, |job| job.run_id) });
            }
        }
        ways
    }

    fn page(&self) -> BTreeSet<i64> {
        let (mut ways, mut page) = (self.ways(), BTreeSet::new());
        loop {
            check_interrupts();
            for way in &mut ways {
                match way.steps.next() {
                    None if way.missing == 0 => return page,
                    None | Some(None) => {}
                    Some(Some(id)) => {
                        way.missing = way.missing.saturating_sub(1);
                        if page.insert(id) && page.len() > self.most {
                            page.pop_first();
                        }
                    }
                }
            }
        }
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
        let (before, open_queues) = (before.unwrap_or(i64::MAX), RefCell::default());
        let (now, moment) = (Time::now(), Moment::now());
        let filter = Filter { queue, open_queues, state, wants_due, schedule, before, most, now, moment };
        Ok(filter.page().into_iter().rev().map(|id| JobId { id }).collect())
    }
);
