//! How many jobs `concurrency` and `rate_limit` allow to start.

use super::Window;
use crate::pg::Time;
use crate::pg::lock::Gate;
use crate::queue::LiveQueue;
use crate::store::*;
use std::collections::HashSet;

pub struct Allowance {
    pub jobs: usize,
    pub grows_at: Time,
    pub window: Option<Window>,
}

pub fn gate(queue: &LiveQueue) -> Option<Gate> {
    (queue.concurrency.is_some() || queue.rate_limit.is_some()).then(|| Window::gate(queue.id))
}

/// How many of `wanted` jobs may start now.
pub fn allowance(queue: &LiveQueue, now: Time, wanted: usize) -> Allowance {
    let mut allowance = Allowance { jobs: wanted, grows_at: Time::MAX, window: None };
    if let Some(limit) = queue.concurrency {
        let running = Keyed::Running(queue.id).search(|scope| {
            let running = scope.all();
            let mut ids: HashSet<_> = running.dirty_rows().map(|(job, _)| job.id).collect();
            if ids.len() < limit as usize {
                ids.extend(running.rows().map(|job| job.id));
            }
            (ids.len(), ids.len())
        });
        allowance.jobs = wanted.min((limit as usize).saturating_sub(running));
    }
    if let Some(limit) = queue.rate_limit {
        let window = Window::read(queue.id, queue.rate_period.length(), now);
        let left = (i64::from(limit) - window.used).max(0) as usize;
        allowance.jobs = allowance.jobs.min(left);
        if left == 0 {
            allowance.grows_at = window.slides_at;
        }
        allowance.window = Some(window);
    }
    allowance
}
