//! Which jobs the `concurrency` and `rate_limit` of their queue and their group allow to start.
//!
//! A job counts its `cost`. One that costs more than a limit starts when nothing else counts against it.

use super::Window;
use crate::pg::Time;
use crate::pg::lock::Gate;
use crate::queue::LiveQueue;
use crate::store::*;
use std::collections::{BTreeMap, HashMap};

/// Whose limit is in a job's way, and when time alone may change that.
#[derive(Clone, Copy)]
pub enum Obstacle {
    Queue(Time),
    Group(Time),
}

/// One queue's or group's use of its limits.
#[derive(Default)]
struct Budget {
    /// What is running, and the limit.
    slots: Option<(i64, i64)>,
    rate: Option<(Window, i64)>,
    /// By this call.
    started: i64,
}

impl Budget {
    fn blocks_until(&self, cost: i64) -> Option<Time> {
        let is_over = |used: i64, limit| used + self.started > 0 && used + self.started + cost > limit;
        if self.slots.is_some_and(|(running, limit)| is_over(running, limit)) {
            return Some(Time::MAX);
        }
        self.rate
            .as_ref()
            .filter(|(window, limit)| is_over(window.used, *limit))
            .map(|(window, _)| window.slides_at)
    }
}

fn running_cost(keyed: Keyed, counts: impl Fn(&Job) -> bool, limit: i64) -> i64 {
    keyed.search(|scope| {
        let cost = |job: &Job| (job.id, if counts(job) { job.cost() } else { 0 });
        let running = scope.all();
        let mut costs: HashMap<_, _> = running.dirty_rows().map(|(job, _)| cost(&job)).collect();
        if costs.values().sum::<i64>() < limit {
            costs.extend(running.rows().map(|job| cost(&job)));
        }
        (costs.values().sum(), costs.len())
    })
}

/// The scope of a group's starts. It is far above any id.
fn scope_of(queue: i64, group: Option<i64>) -> i64 {
    let name = [queue, group.unwrap_or(0), group.is_some().into()].map(i64::to_le_bytes);
    (stored_hash(name.as_flattened()) & (i64::MAX >> 2)) | (1 << 62)
}

pub struct Allowance<'a> {
    queue: &'a LiveQueue,
    /// When the jobs start. It is after the end of each one that was not counted as running.
    pub now: Time,
    /// It will start jobs, so it takes the queue's gate before it counts.
    is_claim: bool,
    gate: Option<Gate>,
    whole: Budget,
    groups: BTreeMap<Option<i64>, Budget>,
}

impl<'a> Allowance<'a> {
    fn new(queue: &'a LiveQueue, now: Time, is_claim: bool) -> Self {
        let mut starts =
            Self { queue, now, is_claim, gate: None, whole: Budget::default(), groups: BTreeMap::new() };
        if queue.concurrency.or(queue.rate_limit).is_some() {
            let running = |limit| running_cost(Keyed::Running(queue.id), |_| true, limit);
            starts.whole = starts.read(queue.concurrency, running, queue.rate_limit, queue.id);
        }
        starts
    }

    /// `close` must follow, once the claims are written.
    pub fn for_claim(queue: &'a LiveQueue, now: Time) -> Self {
        Self::new(queue, now, true)
    }

    pub fn for_look(queue: &'a LiveQueue, now: Time) -> Self {
        Self::new(queue, now, false)
    }

    fn read(
        &mut self,
        concurrency: Option<i32>,
        running: impl Fn(i64) -> i64,
        rate_limit: Option<i32>,
        scope: i64,
    ) -> Budget {
        if self.is_claim && self.gate.is_none() {
            self.gate = Some(Window::gate(self.queue.id));
        }
        let slots = concurrency.map(|limit| (running(limit.into()), limit.into()));
        if self.is_claim {
            self.now = Time::now();
        }
        let window = || Window::read(scope, self.queue.rate_period.length(), self.now);
        Budget { slots, rate: rate_limit.map(|limit| (window(), limit.into())), started: 0 }
    }

    /// Whether a claim has had to count against any limit so far.
    pub fn has_met_limit(&self) -> bool {
        self.gate.is_some()
    }

    /// Whether not even the cheapest job could start.
    pub fn is_queue_full(&self) -> bool {
        self.whole.blocks_until(1).is_some()
    }

    pub fn obstacle(&mut self, job: &Job) -> Option<Obstacle> {
        // A job that its own group holds back must not have the queue save up for it.
        let in_group = self.group_blocks_until(job).map(Obstacle::Group);
        in_group.or_else(|| self.whole.blocks_until(job.cost()).map(Obstacle::Queue))
    }

    fn group_blocks_until(&mut self, job: &Job) -> Option<Time> {
        let (terms, queue) = (self.queue.terms_of_group(job), self.queue.id);
        if terms.paused {
            return Some(Time::MAX);
        }
        terms.concurrency.or(terms.rate_limit)?;
        if !self.groups.contains_key(&job.group_id) {
            let keyed =
                job.group_id.map_or(Keyed::Running(queue), |group| Keyed::RunningInGroup(queue, group));
            let running = |limit| running_cost(keyed, |other| other.group_id == job.group_id, limit);
            let budget =
                self.read(terms.concurrency, running, terms.rate_limit, scope_of(queue, job.group_id));
            self.groups.insert(job.group_id, budget);
        }
        self.groups[&job.group_id].blocks_until(job.cost())
    }

    /// For a job that had no obstacle, and has been claimed.
    pub fn count(&mut self, job: &Job) {
        self.whole.started += job.cost();
        self.groups.get_mut(&job.group_id).into_iter().for_each(|group| group.started += job.cost());
    }

    pub fn close(self) {
        for budget in self.groups.values().chain([&self.whole]).filter(|budget| budget.started > 0) {
            if let Some((window, _)) = &budget.rate {
                window.add(budget.started, self.now);
                // The ticker must learn when the rate next frees up, to notify then.
                self.queue.stir();
            }
        }
    }
}
