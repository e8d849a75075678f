//! Configuring one group of a queue.

use crate::access::Right;
use crate::hints::rota::{Limits, MOST_WEIGHT};
use crate::pg::role::Role;
use crate::pg::{Array, Found, Result, Text, Wait};
use crate::queue::LiveQueue;
use crate::store::*;
use crate::{apply_changes, arguments, check, sql_functions};

arguments! {
    struct Settings {
        weight: Option<i32>,
        concurrency: Option<i32>,
        rate_limit: Option<i32>,
        paused: Option<bool>,
        reset: Option<Array<Text>>,
    }
}

impl Settings {
    fn apply(&self, group: &mut Group) -> Result<()> {
        self.weight.map(|weight| check::count("weight", weight, MOST_WEIGHT)).transpose()?;
        check::at_least("concurrency", self.concurrency, 1)?;
        check::at_least("rate_limit", self.rate_limit, 1)?;
        let (given, defaults) = (self, Group::unset(group.queue_id, &group.key));
        let mut changes = check::Changes::new(&self.reset)?;
        apply_changes!(changes, group, given, defaults: weight, concurrency, rate_limit, paused);
        changes.finish()
    }
}

/// Returns false if it must be repeated.
fn configure(queue: i64, key: &Text, settings: &Settings) -> Result<bool> {
    match GROUP_BY_QUEUE.eq(queue).named(key).find_or_reserve() {
        Found::Absent(_gate) => {
            let mut group = Group::unset(queue, key);
            settings.apply(&mut group)?;
            if !group.is_unset() {
                GROUPS.insert(group);
            }
            Ok(true)
        }
        Found::Row(mut group) => {
            settings.apply(&mut group)?;
            let change = if group.is_unset() {
                GROUPS.delete(&group, Wait::Block)
            } else {
                GROUPS.update(&mut group, Wait::Block)
            };
            Ok(change.done())
        }
    }
}

sql_functions!(
    /// For the view `groups`.
    fn group_ids(keys: Array<Text>) -> Result<Array<i64>> {
        Ok(Array::new(&keys.elements().iter().flatten().map(group_id).collect::<Vec<_>>()))
    }

    fn configure_group(queue: Text, group_key: Text, settings: Settings) -> Result<()> {
        check::name("group_key", &group_key)?;
        let queue = LiveQueue::find_or_create(Role::current(), &queue)?;
        queue.require(Role::current(), Right::Manage)?;
        while !configure(queue.id, &group_key, &settings)? {}
        QUEUES.announce_change();
        queue.note_new_limits(Limits::OfGroup(group_id(&group_key)));
        Ok(())
    }
);
