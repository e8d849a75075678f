//! The order in which a duty's lanes get their turns: owner by owner, so that a role with many queues
//! takes no more than a role with one. A lane that only a sweep has reached goes apart from those with news.

use crate::pg::Time;
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

/// With no more lanes due than this, their owners are not looked up.
const FEW: usize = 8;
const ADMITTED_AT_ONCE: usize = 5_000;

/// An owner, and whether the lanes have news.
type Group = (i64, bool);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Until(Time, bool),
    In(Group),
}

#[derive(Default)]
pub struct Line {
    places: HashMap<i64, Place>,
    timers: BTreeSet<(Time, i64)>,
    /// A lane whose place has changed is left here, and passed over.
    groups: BTreeMap<Group, VecDeque<i64>>,
    last_served: Group,
}

impl Line {
    /// A lane that is due keeps its place, or else goes to the back.
    pub fn file(&mut self, id: i64, due: Option<Time>, has_news: bool, now: Time) {
        let before = self.places.get(&id).copied();
        let place = due.map(|due| match before {
            _ if due > now => Place::Until(due, true),
            Some(Place::In(group)) if group.1 == has_news => Place::In(group),
            Some(Place::Until(filed, _)) => Place::Until(filed.min(now), has_news),
            _ => Place::Until(now, has_news),
        });
        if let Some(Place::Until(time, _)) = before {
            self.timers.remove(&(time, id));
        }
        if let Some(Place::Until(time, _)) = place {
            self.timers.insert((time, id));
        }
        match place {
            Some(place) => self.places.insert(id, place),
            None => self.places.remove(&id),
        };
    }

    /// How many lanes wait for nothing but their turn.
    pub fn admitted(&self) -> usize {
        self.places.len() - self.timers.len()
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        if self.admitted() > 0 { Some(now) } else { self.timers.first().map(|(due, _)| *due) }
    }

    /// Lets in the lanes that have fallen due.
    pub fn admit(&mut self, now: Time, owners_of: impl FnOnce(&[i64]) -> Vec<i64>) {
        let due = self.timers.range(..=(now, i64::MAX)).take(ADMITTED_AT_ONCE).copied().collect::<Vec<_>>();
        let ids: Vec<_> = due.iter().map(|(_, id)| *id).collect();
        let owners = if ids.len() + self.admitted() > FEW { owners_of(&ids) } else { Vec::new() };
        for ((time, id), owner) in due.into_iter().zip(owners.into_iter().chain(std::iter::repeat(0))) {
            let group = (owner, self.places.get(&id) == Some(&Place::Until(time, true)));
            self.timers.remove(&(time, id));
            self.places.insert(id, Place::In(group));
            self.groups.entry(group).or_default().push_back(id);
        }
    }

    /// Takes the next lane out of the line.
    pub fn pop(&mut self) -> Option<i64> {
        loop {
            let later = self.groups.range((Excluded(self.last_served), Unbounded));
            let group = *later.chain(&self.groups).next()?.0;
            let Some(id) = self.groups.get_mut(&group)?.pop_front() else {
                self.groups.remove(&group);
                continue;
            };
            if self.places.get(&id) == Some(&Place::In(group)) {
                self.places.remove(&id);
                self.last_served = group;
                return Some(id);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_owner_with_one_lane_goes_second_behind_an_owner_with_many() {
        let mut line = Line::default();
        (1..=100).for_each(|id| line.file(id, Some(Time(0)), true, Time(id)));
        line.file(50, Some(Time(999)), true, Time(100));
        line.admit(Time(100), |ids| ids.iter().map(|id| 1 + id / 100).collect());
        let order: Vec<_> = std::iter::from_fn(|| line.pop()).collect();
        assert_eq!(
            (&order[..4], order.len(), line.due(Time(100))),
            (&[1, 100, 2, 3][..], 99, Some(Time(999)))
        );
    }
}
