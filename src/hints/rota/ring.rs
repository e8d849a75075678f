//! One line's members, by group and in the order of their turns.
//!
//! Turns are stride scheduling: each job moves its member's `pass` on by one over the weight, and the lowest
//! pass goes next. A member that joins or wakes starts one stride behind the front, so it has saved up nothing.

use crate::hints::lines::Line;
use crate::hints::stretch::{Point, Reach, Stretch};
use crate::hints::tree::{Id, Node, Order, Tree};
use crate::pg::Time;
use std::cmp::Reverse;
use std::ops::Range;

/// A group, or the jobs that have none, and a priority.
pub type Seat = (Option<i64>, i32);

/// No job is outside `at`. A scan may miss one that commits while it runs, so those are noted in `recent` too.
#[derive(Clone, Copy, Default)]
pub(in crate::hints) struct Bound {
    pub at: Reach,
    recent: Reach,
    /// Shared by the scans in progress. The first to end ends it.
    round: Option<u64>,
}

impl Bound {
    pub fn new(at: Reach) -> Self {
        Self { at, ..Self::default() }
    }

    pub fn cover(&mut self, jobs: Reach) {
        self.at.merge(jobs);
        self.recent.merge(jobs);
    }

    pub fn lower(&mut self, to: Point) {
        self.cover(Stretch::onward(to).into());
    }

    pub fn is_in_use(&self) -> bool {
        self.round.is_some()
    }

    pub fn begin(&mut self, fresh: u64) -> u64 {
        if self.round.is_none() {
            self.recent = Reach::default();
        }
        *self.round.get_or_insert(fresh)
    }

    /// Returns false if another scan has ended the round.
    pub fn end(&mut self, round: u64, reached: Reach) -> bool {
        let is_first = self.round.take_if(|current| *current == round).is_some();
        if is_first {
            self.at = reached;
            self.at.merge(self.recent);
        }
        is_first
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::hints) enum Place {
    Due {
        priority: Reverse<i32>,
        pass: u64,
    },
    /// Its group is paused or at a limit.
    Resting {
        until: Time,
    },
}

impl Default for Place {
    fn default() -> Self {
        Self::Resting { until: Time::MAX }
    }
}

/// The due jobs of one seat.
#[derive(Clone, Copy, Default)]
pub(in crate::hints) struct Member {
    pub seat: Seat,
    pub start: Bound,
    pub place: Place,
    /// Orders those with the same place.
    pub tie: u64,
    /// It has been woken during the round, so a limit that the round has met may be gone.
    pub is_stirred: bool,
    /// Known from its first turn on.
    pub stride: Option<u64>,
}

pub(super) struct BySeat;

impl Order<Member> for BySeat {
    const LINKS: usize = 0;
    type Key = Seat;
    fn key(member: &Member) -> Seat {
        member.seat
    }
}

pub(super) struct ByPlace;

impl Order<Member> for ByPlace {
    const LINKS: usize = 1;
    type Key = (Place, u64);
    fn key(member: &Member) -> Self::Key {
        (member.place, member.tie)
    }
}

#[derive(Default)]
pub(super) struct Header {
    pub line: Line,
    pub by_seat: Tree<BySeat>,
    pub by_place: Tree<ByPlace>,
    pub count: usize,
    /// Every waiting job before this has a member.
    pub intake: Bound,
    pub last_stride: u64,
    /// When limits were last reviewed, by the same clock as the rounds.
    pub woken_at: u64,
    /// When new limits were last committed. Settings that were read before then are out of date.
    pub changed_at: Time,
    /// The database's count of prepared transactions that have ended, at the last sweep.
    pub doubts_ended: u64,
    pub trusted: Range<Time>,
    pub used: u64,
}

pub(super) struct Ring<'a> {
    pub header: &'a mut Header,
    pub nodes: &'a mut [Node<Member>],
    pub free: &'a mut FreeNodes,
    pub clock: &'a mut u64,
}

#[derive(Default)]
pub(super) struct FreeNodes {
    /// A list through each node's `tie`.
    returned: Option<Id>,
    last_fresh: Id,
}

impl FreeNodes {
    pub fn is_empty(&self, nodes: &[Node<Member>]) -> bool {
        self.returned.is_none() && usize::from(self.last_fresh) + 1 == nodes.len()
    }
}

impl Ring<'_> {
    pub fn member(&mut self, id: Id) -> &mut Member {
        &mut self.nodes[usize::from(id)].item
    }

    pub fn tick(&mut self) -> u64 {
        *self.clock += 1;
        *self.clock
    }

    pub fn find(&mut self, seat: Seat) -> Option<Id> {
        self.header
            .by_seat
            .first(self.nodes, |other| other >= seat)
            .filter(|id| self.member(*id).seat == seat)
    }

    /// The first member after that place and tie.
    pub fn after(&mut self, key: Option<(Place, u64)>) -> Option<(Id, Member)> {
        let id = self.header.by_place.first(self.nodes, |other| Some(other) > key)?;
        Some((id, *self.member(id)))
    }

    pub fn first_resting(&mut self) -> Option<(Id, Time)> {
        match self.after(Some((Place::Resting { until: Time::MIN }, 0)))? {
            (id, Member { place: Place::Resting { until }, .. }) => Some((id, until)),
            _ => None,
        }
    }

    fn joining_place(&mut self, priority: i32, stride: Option<u64>) -> Place {
        let priority = Reverse(priority);
        let front = self.after(Some((Place::Due { priority, pass: 0 }, 0))).map(|(_, member)| member.place);
        let pass = match front {
            Some(Place::Due { priority: same, pass }) if same == priority => {
                pass + stride.unwrap_or(self.header.last_stride)
            }
            _ => 0,
        };
        Place::Due { priority, pass }
    }

    /// Puts it behind all others in that place.
    pub fn put(&mut self, id: Id, place: Place) {
        self.header.by_place.remove(self.nodes, id);
        (self.member(id).place, self.member(id).tie) = (place, self.tick());
        self.header.by_place.insert(self.nodes, id);
    }

    /// There must be a free node.
    pub fn add(&mut self, seat: Seat, start: Reach) {
        let id = self.free.returned.unwrap_or(self.free.last_fresh + 1);
        match self.free.returned {
            Some(_) => self.free.returned = Id::try_from(self.member(id).tie).ok(),
            None => self.free.last_fresh = id,
        }
        let (place, tie) = (self.joining_place(seat.1, None), self.tick());
        *self.member(id) =
            Member { seat, start: Bound::new(start), place, tie, is_stirred: false, stride: None };
        self.header.by_seat.insert(self.nodes, id);
        self.header.by_place.insert(self.nodes, id);
        self.header.count += 1;
    }

    pub fn remove(&mut self, id: Id) {
        self.header.by_seat.remove(self.nodes, id);
        self.header.by_place.remove(self.nodes, id);
        self.member(id).tie = self.free.returned.replace(id).map_or(u64::MAX, u64::from);
        self.header.count -= 1;
        if self.header.count == 0 {
            self.header.last_stride = 0;
        }
    }

    /// Gives up a member, whose jobs the intake will find again. Returns false if there is none.
    pub fn evict_one(&mut self) -> bool {
        let Some(id) = self.first_resting().map(|(id, _)| id).or_else(|| Some(self.after(None)?.0)) else {
            return false;
        };
        let start = self.member(id).start.at.first();
        self.header.intake.lower(start);
        self.remove(id);
        true
    }

    /// Visits a group's members, lowest priority first.
    pub fn for_group(&mut self, group: Option<i64>, mut visit: impl FnMut(&mut Self, Id)) {
        let mut next = self.header.by_seat.first(self.nodes, |(other, _)| other >= group);
        while let Some(id) = next.filter(|id| self.member(*id).seat.0 == group) {
            let seat = self.member(id).seat;
            visit(self, id);
            next = self.header.by_seat.first(self.nodes, |other| other > seat);
        }
    }

    /// Returns whether it was resting.
    pub fn wake(&mut self, id: Id) -> bool {
        self.member(id).is_stirred = true;
        let Member { seat, place, stride, .. } = *self.member(id);
        let was_resting = matches!(place, Place::Resting { .. });
        if was_resting {
            let place = self.joining_place(seat.1, stride);
            self.put(id, place);
        }
        was_resting
    }

    pub fn wake_group(&mut self, group: i64) -> bool {
        let mut has_woken = false;
        self.for_group(Some(group), |ring, id| has_woken |= ring.wake(id));
        has_woken
    }

    pub fn wake_until(&mut self, time: Time) {
        while let Some((id, _)) = self.first_resting().filter(|(_, until)| *until <= time) {
            self.wake(id);
        }
    }
}
