//! Whose turn it is among the groups of a line, and where each group's due jobs begin.
//!
//! **Invariant:** a waiting job with a group is within the reach of its seat's member, or at or after the
//! line's `intake`. A commit enters its due jobs, and lowers the intake to its later ones. Claims take in what has
//! fallen due. So only groups with due jobs take up room, and a job for which there is none waits in the intake.

mod ring;

pub use ring::Seat;

use super::databases::Database;
use super::lines::{Line, TRUSTED_FOR};
use super::stretch::{BEGINNING, NOWHERE, Point, Reach, Stretch};
use super::tree::Node;
use crate::pg::shared::Arena;
use crate::pg::{MILLISECOND, SECOND, Time};
use ring::{Bound, FreeNodes, Header, Member, Place, Ring};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

const MOST_MEMBERS: usize = 1 << 15;
const WAYS: usize = 16;
const SET_COUNT: usize = 64;
/// The stride of weight 1. Every small weight divides it.
const UNIT: u64 = 720_720 * 16;
pub const MOST_WEIGHT: i32 = 1_000_000;

pub(super) static ARENA: Arena<Rotas, Node<Member>> =
    Arena::new([c"pg_scheduler rotas", c"pg_scheduler rota members"], MOST_MEMBERS);

pub(super) struct Rotas {
    headers: [Header; SET_COUNT * WAYS],
    free: FreeNodes,
    clock: u64,
}

impl Default for Rotas {
    fn default() -> Self {
        Self { headers: std::array::from_fn(|_| Header::default()), free: FreeNodes::default(), clock: 0 }
    }
}

/// All the lines of a queue are in one set, since a slot that one frees is free for all.
fn set_of(line: Line) -> std::ops::Range<usize> {
    let first = (line.queue as usize).wrapping_add(line.database as usize * 7) % SET_COUNT * WAYS;
    first..first + WAYS
}

impl Rotas {
    fn ring<'a>(&'a mut self, nodes: &'a mut [Node<Member>], place: usize) -> Ring<'a> {
        Ring { header: &mut self.headers[place], nodes, free: &mut self.free, clock: &mut self.clock }
    }

    fn find(&self, line: Line) -> Option<usize> {
        set_of(line).find(|place| self.headers[*place].line == line)
    }

    fn find_or_evict(&mut self, nodes: &mut [Node<Member>], line: Line) -> usize {
        self.find(line).unwrap_or_else(|| {
            let place = set_of(line).min_by_key(|place| self.headers[*place].used).unwrap_or_default();
            while self.ring(nodes, place).evict_one() {}
            self.headers[place] =
                Header { line, intake: Bound::new(Stretch::onward(BEGINNING).into()), ..Header::default() };
            place
        })
    }

    /// A line may take from one that has over twice its members. The jobs without a group always get a seat.
    fn make_room(&mut self, nodes: &mut [Node<Member>], place: usize, seat: Seat) -> bool {
        if !self.free.is_empty(nodes) {
            return true;
        }
        let own = if seat.0.is_some() { self.headers[place].count } else { 0 };
        let largest = || (0..self.headers.len()).max_by_key(|other| self.headers[*other].count);
        let victim = (own < MOST_MEMBERS / 3).then(largest).flatten();
        victim
            .filter(|victim| self.headers[*victim].count > 2 * own)
            .is_some_and(|victim| self.ring(nodes, victim).evict_one())
    }
}

/// Where some of a line's grouped jobs begin.
#[derive(Clone, Default)]
pub struct Starts {
    due: BTreeMap<Seat, Reach>,
    later: Option<Point>,
}

impl Starts {
    pub fn cover(&mut self, seat: Seat, jobs: Stretch) {
        if jobs.from.0 > Time::now() {
            self.later = Some(self.later.map_or(jobs.from, |later| later.min(jobs.from)));
        } else {
            self.due.entry(seat).or_default().cover(jobs);
        }
    }

    pub fn take(&mut self, seat: Seat) -> Option<Reach> {
        self.due.remove(&seat)
    }

    pub fn groups(&self) -> BTreeSet<i64> {
        self.due.keys().filter_map(|(group, _)| *group).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.due.is_empty() && self.later.is_none()
    }
}

/// A look at one member's jobs, which must be ended.
pub struct Turn {
    pub seat: Seat,
    pub start: Reach,
    /// No other member of its priority is due.
    pub is_alone: bool,
    round: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Claim,
    /// To see what a claim would get.
    Look,
}

/// Whose limits may have changed.
#[derive(Clone, Copy, PartialEq)]
pub enum Limits {
    OfGroup(i64),
    OfAll,
}

/// What a turn found.
pub struct Outcome {
    pub purpose: Purpose,
    pub taken: u64,
    pub weight: i32,
    /// Where the member's jobs still wait.
    pub reached: Reach,
    /// Its group may start nothing until then, unless it is woken.
    pub rests_until: Option<Time>,
    /// When the settings that it went by were read.
    pub settings_from: Time,
}

/// A scan for the jobs that have no member yet.
pub struct Intake {
    pub start: Point,
    round: u64,
}

#[derive(Clone, Copy)]
pub struct Rota(pub Line);

impl Rota {
    /// A line that has no header needs no news, as it begins with a whole intake.
    fn with<T>(self, work: impl FnOnce(&mut Ring) -> T) -> Option<T> {
        ARENA.with(|rotas, nodes| rotas.find(self.0).map(|place| work(&mut rotas.ring(nodes, place))))
    }

    /// Call first in every walk, and before taking the snapshot that the intake reads with.
    pub fn begin(self, now: Time) -> Option<Intake> {
        ARENA.with(|rotas, nodes| {
            let place = rotas.find_or_evict(nodes, self.0);
            let mut ring = rotas.ring(nodes, place);
            let fresh = ring.tick();
            ring.header.used = fresh;
            if !ring.header.trusted.contains(&now) {
                ring.header.trusted = now - TRUSTED_FOR..now + TRUSTED_FOR;
                ring.header.intake.lower(BEGINNING);
                ring.wake_until(Time::MAX);
            }
            ring.wake_until(now);
            let intake = &mut ring.header.intake;
            let start = intake.at.first();
            (start.0 <= now).then(|| Intake { start, round: intake.begin(fresh) })
        })
    }

    pub fn end_intake(self, intake: Intake, reached: Point) {
        self.with(|ring| ring.header.intake.end(intake.round, Stretch::onward(reached).into()));
    }

    /// Makes sure that the jobs are covered. Returns false if there is no room for a member.
    pub fn enter(self, seat: Seat, jobs: Reach) -> bool {
        ARENA.with(|rotas, nodes| {
            let Some(place) = rotas.find(self.0) else { return false };
            let known = rotas.ring(nodes, place).find(seat);
            let is_in_front =
                known.is_none_or(|id| jobs.first() < rotas.ring(nodes, place).member(id).start.at.first());
            match known {
                Some(id) => rotas.ring(nodes, place).member(id).start.cover(jobs),
                None if rotas.make_room(nodes, place, seat) => rotas.ring(nodes, place).add(seat, jobs),
                None => return false,
            }
            // A group rests for the job at its front, which only one that goes before it changes.
            if let Some(group) = seat.0.filter(|_| is_in_front) {
                rotas.ring(nodes, place).wake_group(group);
            }
            true
        })
    }

    /// The end of the seat's stretch that has the job, if one does.
    pub fn end_from(self, seat: Seat, job: Point) -> Option<Point> {
        self.with(|ring| ring.find(seat).and_then(|id| ring.member(id).start.at.end_from(job)))?
    }

    /// Leaves a job to the intake.
    pub fn postpone(self, job: Point) {
        self.with(|ring| ring.header.intake.lower(job));
    }

    pub fn cover(self, starts: &Starts) {
        let left_out = starts.due.iter().skip_while(|(seat, jobs)| self.enter(**seat, **jobs));
        left_out.map(|(_, jobs)| jobs.first()).chain(starts.later).min().inspect(|job| self.postpone(*job));
    }

    /// The ticker has entered every due job, and will again by `next_check`.
    pub fn confirm(self, next_check: Time) {
        let doubts_ended = Database::current().map_or(0, |database| database.doubts_ended.load(SeqCst));
        let has_news = self.with(|ring| {
            ring.header.trusted.end = next_check + SECOND;
            std::mem::replace(&mut ring.header.doubts_ended, doubts_ended) != doubts_ended
        });
        // A prepared transaction has woken nobody.
        if has_news == Some(true) {
            self.review(Limits::OfAll, false);
        }
    }

    /// Has the groups' limits looked at again, in every line of the queue. Returns whether any was resting.
    pub fn wake(self, groups: &BTreeSet<i64>) -> bool {
        let wake = |group: &i64| {
            ARENA.with(|rotas, nodes| {
                set_of(self.0).fold(false, |has_woken, place| {
                    let is_of_queue = Line { runner: self.0.runner, ..rotas.headers[place].line } == self.0;
                    (is_of_queue && rotas.ring(nodes, place).wake_group(*group)) || has_woken
                })
            })
        };
        groups.iter().map(wake).fold(false, |any, this| any | this)
    }

    /// As `wake`, and no turn in progress sends its group to rest.
    pub fn review(self, limits: Limits, has_new_limits: bool) {
        ARENA.with(|rotas, nodes| {
            for place in set_of(self.0) {
                if (Line { runner: self.0.runner, ..rotas.headers[place].line }) == self.0 {
                    let mut ring = rotas.ring(nodes, place);
                    ring.header.woken_at = ring.tick();
                    if has_new_limits {
                        ring.header.changed_at = Time::now();
                    }
                    match limits {
                        Limits::OfGroup(group) => _ = ring.wake_group(group),
                        Limits::OfAll => ring.wake_until(Time::MAX),
                    }
                }
            }
        });
    }

    pub fn next_turn(self, is_passed: impl Fn(Seat) -> bool) -> Option<Turn> {
        self.with(|ring| {
            let mut key = None;
            let (id, member) = std::iter::from_fn(|| {
                ring.after(key).inspect(|(_, member)| key = Some((member.place, member.tie)))
            })
            .take_while(|(_, member)| matches!(member.place, Place::Due { .. }))
            .find(|(_, member)| !is_passed(member.seat))?;
            let is_alone = ring.after(key).is_none_or(|(_, next)| {
                next.seat.1 != member.seat.1 || matches!(next.place, Place::Resting { .. })
            });
            let (fresh, member) = (ring.tick(), ring.member(id));
            member.is_stirred &= member.start.is_in_use();
            Some(Turn {
                seat: member.seat,
                start: member.start.at,
                is_alone,
                round: member.start.begin(fresh),
            })
        })?
    }

    /// Returns whether the member is still due.
    pub fn end_turn(self, turn: &Turn, outcome: Outcome) -> bool {
        let end = |ring: &mut Ring| {
            let id = ring.find(turn.seat)?;
            let is_first = ring.member(id).start.end(turn.round, outcome.reached);
            let Member { start, place, is_stirred, stride, .. } = *ring.member(id);
            if let (1.., Place::Due { priority, pass }) = (outcome.taken, place) {
                ring.header.last_stride = UNIT / outcome.weight.clamp(1, MOST_WEIGHT) as u64;
                ring.member(id).stride = Some(ring.header.last_stride);
                ring.put(id, Place::Due { priority, pass: pass + outcome.taken * ring.header.last_stride });
            }
            // One with a weight keeps its place until its next turn in a claim, by which it may have another job.
            let stays = match outcome.purpose {
                Purpose::Claim => outcome.taken > 0 && outcome.weight > 1,
                Purpose::Look => stride.is_some_and(|stride| stride < UNIT),
            };
            if is_first
                && !stays
                && (start.at.first() == NOWHERE
                    || (turn.seat.0.is_none() && outcome.reached.first() == NOWHERE))
            {
                ring.remove(id);
                return None;
            }
            let is_current = is_first && !is_stirred && ring.header.woken_at < turn.round;
            let Some(until) = outcome.rests_until.filter(|_| is_current) else { return Some(()) };
            // In case a wake is lost, it is looked at again: the more members, the later.
            let longest = 2 * SECOND + 20 * MILLISECOND * ring.header.count as i64;
            let is_stale = outcome.settings_from < ring.header.changed_at;
            let until = until.min(
                Time::now() + if is_stale { 10 * MILLISECOND } else { fastrand::i64(longest..2 * longest) },
            );
            // Its cheaper jobs of lower priority must not keep a costly one waiting.
            ring.for_group(turn.seat.0, |ring, other| {
                if ring.member(other).seat.1 <= turn.seat.1 {
                    ring.put(other, Place::Resting { until });
                }
            });
            None
        };
        self.with(end).flatten().is_some()
    }

    /// Where the intake goes on, and when a resting group is next due.
    pub fn prospects(self) -> (Point, Time) {
        let look = |ring: &mut Ring| {
            (ring.header.intake.at.first(), ring.first_resting().map_or(Time::MAX, |(_, until)| until))
        };
        self.with(look).unwrap_or((BEGINNING, Time::MAX))
    }
}
