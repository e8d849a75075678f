//! The settings of a queue's groups, cached with the queue's own.

use super::LiveQueue;
use crate::store::*;
use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;

const MOST_CACHED: usize = 20_000;

/// What applies to one group, from its own settings or the queue's.
#[derive(Clone, Copy)]
pub struct GroupTerms {
    pub weight: i32,
    pub paused: bool,
    pub concurrency: Option<i32>,
    pub rate_limit: Option<i32>,
}

#[derive(Default)]
pub(super) struct Cache {
    has_rows: OnceCell<bool>,
    by_id: RefCell<HashMap<i64, GroupTerms>>,
}

impl LiveQueue {
    /// May be true for a while after the last has been reset.
    pub fn has_configured_groups(&self) -> bool {
        *self.groups.has_rows.get_or_init(|| GROUP_BY_QUEUE.key_after(self.id - 1) == Some(self.id))
    }

    pub fn terms_of_group(&self, job: &Job) -> GroupTerms {
        let (concurrency, rate_limit) = (self.group_concurrency, self.group_rate_limit);
        let usual = GroupTerms { weight: 1, paused: false, concurrency, rate_limit };
        let group = job.group_id.zip(job.group_key.as_ref()).filter(|_| self.has_configured_groups());
        let Some((id, key)) = group else { return usual };
        if let Some(terms) = self.groups.by_id.borrow().get(&id) {
            return *terms;
        }
        let terms = GROUP_BY_QUEUE.eq(self.id).named(key).only().map_or(usual, |own| GroupTerms {
            weight: own.weight,
            paused: own.paused,
            concurrency: own.concurrency.or(concurrency),
            rate_limit: own.rate_limit.or(rate_limit),
        });
        let mut cached = self.groups.by_id.borrow_mut();
        if cached.len() == MOST_CACHED {
            cached.clear();
        }
        cached.insert(id, terms);
        terms
    }
}
