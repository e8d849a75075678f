//! One duty's lanes, in the order in which they get their turns.

use super::lane::{Ending, Lane};
use super::line::Line;
use super::sweep::{NO_LANE, Sweep};
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark, Start, Subject};
use crate::hints::errands::{Errand, MOST_LANES};
use crate::hints::troubles::{self, Trouble};
use crate::pg::{Alarm, MILLISECOND, MINUTE, SECOND, Time, transaction};
use crate::worker::duty::turn::{self, Aside, MOST_SUBTRANSACTIONS, Step, Turn};
use crate::worker::duty::{self, Memory};
use crate::worker::{may_work, status};
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::atomic::Ordering::SeqCst;

/// The time of one transaction, which its lanes share.
const BUDGET: i64 = 25 * MILLISECOND;
/// Work that cannot be cut short is cancelled after this long, and goes to a deputy.
const LONGEST_TURN: i64 = 300 * MILLISECOND;
const LANES_SWEPT_AT_ONCE: usize = 1_000;
const RETRY_RESTORE_AFTER: i64 = 250 * MILLISECOND;
const STAYS_SLOW_FOR: i64 = 10 * MINUTE;

/// The least time between two transactions of a duty that has no backlog. It coalesces bursts.
fn pace(duty: Duty) -> i64 {
    match duty {
        Duty::Review | Duty::Repair | Duty::Fire | Duty::Sequence | Duty::Notify => 0,
        Duty::Chores => 2 * MILLISECOND,
        Duty::Announce | Duty::Recall | Duty::Rescue | Duty::Expire | Duty::Tally | Duty::Batches => {
            10 * MILLISECOND
        }
        Duty::Shrink => 20 * MILLISECOND,
        _ => SECOND,
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Outcome {
    /// It did not get as far as its tables.
    Postponed,
    Succeeded,
    Failed,
}

pub struct Agenda {
    duty: Duty,
    lanes: HashMap<i64, Lane>,
    line: Line,
    /// The lanes that a sweep has found, and that have had no turn since.
    unswept: HashSet<i64>,
    /// The lanes that have something for a deputy.
    for_deputy: VecDeque<i64>,
    /// Rows that go straight to a deputy, and until when.
    slow: Vec<(Subject, Time)>,
    pub sweep: Sweep,
    pub not_before: Time,
}

impl Agenda {
    pub fn new(duty: Duty, sweep: Sweep) -> Self {
        let (lanes, line, unswept, for_deputy, slow) = Default::default();
        Self { duty, lanes, line, unswept, for_deputy, slow, sweep, not_before: Time::MIN }
    }

    /// Changes a lane, and files it again.
    fn with_lane<T>(&mut self, id: i64, change: impl FnOnce(&mut Lane) -> T) -> T {
        let lane = self.lanes.entry(id).or_default();
        let (result, now) = (change(lane), Time::now());
        let due = lane.due(now);
        self.line.file(id, due, lane.has_news(now), now);
        match lane.awaits_sweep() && due.is_some_and(|due| due <= now) && !lane.is_busy() {
            true => self.unswept.insert(id),
            false => self.unswept.remove(&id),
        };
        if lane.is_empty() {
            self.lanes.remove(&id);
        }
        result
    }

    pub fn is_sweeping(&self) -> bool {
        !self.unswept.is_empty() || (self.sweep.progress.is_some() && self.sweep.setback.is_none())
    }

    /// Takes over an errand from an earlier ticker.
    pub fn adopt(&mut self, errand: &Errand) {
        for id in errand.lanes() {
            self.with_lane(*id, |lane| lane.set_aside(errand.from.key(), errand.subject, Step::Slow));
        }
    }

    pub fn mark(&mut self, lane: i64, mark: Mark) {
        self.with_lane(lane, |lane| lane.mark(mark));
    }

    /// Looks again at what an earlier ticker set aside.
    pub fn inherit(&mut self, trouble: &Trouble) {
        self.with_lane(trouble.lane, |lane| {
            lane.is_reported = true;
            lane.mark(Mark::whole_lane());
        });
    }

    /// When it next has work, other than a regular sweep.
    pub fn needed_at(&self, now: Time) -> Option<Time> {
        self.line.due(now).into_iter().chain(self.sweep.needed_at(now)).min()
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.needed_at(now).is_some_and(|due| due <= now)
    }

    pub fn lanes(&self) -> impl Iterator<Item = i64> {
        self.lanes.keys().copied()
    }

    fn find_lanes(&mut self, database: &Database) -> Outcome {
        let (duty, now) = (self.duty, Time::now());
        if self.sweep.progress.is_none() {
            self.sweep.begin(database.doubts_ended.load(SeqCst), now);
        }
        let Some((last, doubts_ended)) = self.sweep.progress else { return Outcome::Postponed };
        let find = || {
            let lanes =
                std::iter::successors(duty::lane_after(duty, last), |lane| duty::lane_after(duty, *lane));
            lanes
                .take(LANES_SWEPT_AT_ONCE)
                .map(|lane| (lane, duty::may_have_rows(duty, lane)))
                .collect::<Vec<_>>()
        };
        let (found, before) = (transaction::run(|| may_work().then(find)), self.sweep.setback.take());
        self.sweep.add_cost(Time::now() - now);
        self.sweep.setback =
            found.clone().err().map(|failure| Aside::new(before.as_ref(), 0, failure.into()));
        if self.sweep.setback.is_some() && !super::is_installed() {
            return Outcome::Failed;
        }
        if before.is_some() || self.sweep.setback.is_some() {
            let trouble =
                self.sweep.setback.as_ref().map(|setback| setback.trouble(duty, NO_LANE, Subject::Lane));
            status::log(&troubles::replace(duty, NO_LANE, Vec::from_iter(trouble)));
        }
        let lanes = match found {
            Ok(Some(lanes)) => lanes,
            Ok(None) => return Outcome::Postponed,
            Err(_) => return Outcome::Failed,
        };
        self.sweep.progress = lanes.get(LANES_SWEPT_AT_ONCE - 1).map(|(last, _)| (*last, doubts_ended));
        if self.sweep.progress.is_none() {
            self.sweep.doubts_cleared = Some(doubts_ended);
        }
        self.sweep.count_lanes(lanes.len());
        let next_sweep = self.sweep.next_at_latest();
        for (id, _) in lanes.into_iter().filter(|(_, may_have_rows)| *may_have_rows) {
            self.with_lane(id, |lane| lane.sweep(next_sweep));
        }
        Outcome::Succeeded
    }

    fn begin_turn(&mut self) -> Option<Turn> {
        let id = self.line.pop()?;
        let lane = self.lanes.get_mut(&id)?;
        let slow = self.slow.iter().map(|(subject, _)| *subject).collect();
        Some(Turn { slow, doubts_cleared: self.sweep.doubts_cleared, ..lane.begin(self.duty, id) })
    }

    /// Gives lanes their turns, each in a subtransaction. The last has no step if it was cancelled.
    fn work(&mut self, turns: &mut Vec<(Turn, Option<Step>)>, memory: &mut Memory) {
        self.line.admit(Time::now(), |lanes| {
            let owners =
                transaction::attempt(|| Ok(lanes.iter().map(|lane| memory.owner_of(*lane)).collect()));
            owners.ok().and_then(Result::ok).unwrap_or_default()
        });
        let (began, mut subtransactions, _alarm) = (Time::now(), 0, Alarm::after(LONGEST_TURN));
        let slice = BUDGET / self.line.admitted().clamp(1, 250) as i64;
        let mut now = began;
        while (0..BUDGET).contains(&(now - began))
            && subtransactions < MOST_SUBTRANSACTIONS
            && let Some(turn) = self.begin_turn()
        {
            let turn = Turn { slice, most_subtransactions: MOST_SUBTRANSACTIONS - subtransactions, ..turn };
            let (turn, step) = turns.push_mut((turn, None));
            let (outcome, has_id) = turn::attempt(|| duty::work(turn, memory).map(|()| Step::Done));
            subtransactions += turn.report.subtransactions + usize::from(has_id);
            *step = Some(outcome);
            let took = Time::now() - now;
            if turn.round.next_sweep.is_some() && turn.report.tried == 0 {
                self.sweep.add_cost(took);
            }
            now = now + took;
        }
    }

    fn after_change(&mut self, id: i64, change: impl FnOnce(&mut Lane)) {
        let duty = self.duty;
        let is_slow = self.with_lane(id, |lane| {
            change(lane);
            let troubles = lane.troubles(duty, id);
            if std::mem::replace(&mut lane.is_reported, !troubles.is_empty()) || lane.is_reported {
                let news = troubles::replace(duty, id, troubles);
                news.iter().for_each(|trouble| lane.note_logged(trouble.subject));
                status::log(&news);
            }
            lane.slow().is_some()
        });
        if is_slow && !self.for_deputy.contains(&id) {
            self.for_deputy.push_back(id);
        }
    }

    /// Also says whether a lane has rows left.
    fn take_turns(&mut self, memory: &mut Memory) -> (Outcome, bool) {
        let (mut turns, mut is_busy) = (Vec::new(), false);
        let result = transaction::run(|| may_work().then(|| self.work(&mut turns, memory)));
        let mut outcome = match result {
            Ok(Some(())) => Outcome::Succeeded,
            Err(_) if !turns.is_empty() => Outcome::Succeeded,
            _ => Outcome::Postponed,
        };
        for (turn, step) in turns {
            let ending = match (&result, step) {
                (Ok(_), Some(Step::Done)) => Ending::Committed,
                (_, Some(step)) if step != Step::Done => Ending::Stopped(step),
                (Err(failure), Some(_)) if failure.is_cancel() => Ending::Undone,
                // Only a commit with a `NOTIFY` waits for a lock.
                (Err(failure), _) if !failure.is_cancel() && !failure.is_lock_conflict() => {
                    Ending::Stopped(failure.clone().into())
                }
                _ => Ending::Stopped(Step::Slow),
            };
            if matches!(ending, Ending::Stopped(Step::Failed(_))) {
                outcome = Outcome::Failed;
            }
            if outcome == Outcome::Failed && !super::is_installed() {
                break;
            }
            self.after_change(turn.lane, |lane| {
                lane.end(turn, ending);
                is_busy |= lane.is_busy();
            });
        }
        (outcome, is_busy)
    }

    /// Does one transaction's worth of the duty.
    pub fn perform(&mut self, database: &Database, memory: &mut Memory) -> Outcome {
        let began = Time::now();
        self.slow.retain(|(_, until)| *until > began);
        let found = self.sweep.due(began).filter(|due| *due <= began).map(|_| self.find_lanes(database));
        let now = Time::now();
        let turns = self.line.due(now).filter(|due| *due <= now).map(|_| self.take_turns(memory));
        let outcome = match turns {
            Some((outcome, _)) if found != Some(Outcome::Failed) => outcome,
            _ => found.unwrap_or(Outcome::Succeeded),
        };
        let is_behind =
            self.is_sweeping() || self.line.admitted() > 0 || turns.is_none_or(|(_, is_busy)| is_busy);
        self.not_before = match outcome {
            Outcome::Postponed => began + RETRY_RESTORE_AFTER,
            _ if is_behind => began,
            _ => began + pace(self.duty),
        };
        outcome
    }

    pub fn has_errands(&self) -> bool {
        !self.for_deputy.is_empty()
    }

    /// The errand that has waited longest. Its lanes get `take_answer` afterwards.
    pub fn take_errand(&mut self) -> Option<Errand> {
        loop {
            let id = *self.for_deputy.front()?;
            let slow = self.lanes.get(&id).and_then(Lane::slow);
            // Notifications share one wait for the server's lock.
            let count = if self.duty == Duty::Notify { self.for_deputy.len().min(MOST_LANES) } else { 1 };
            match slow {
                Some((subject, from)) => {
                    return Some(Errand::new(self.duty, from, subject, self.for_deputy.drain(..count)));
                }
                None => self.for_deputy.pop_front(),
            };
        }
    }

    pub fn take_answer(&mut self, errand: &Errand, step: &Step, took: i64) {
        self.slow.retain(|(subject, _)| *subject != errand.subject);
        match errand.subject {
            Subject::Lane if errand.from.key() == Start::Beginning.key() => self.sweep.add_cost(took),
            Subject::Schedule(_) if took > LONGEST_TURN / 2 => {
                self.slow.push((errand.subject, Time::now() + STAYS_SLOW_FOR))
            }
            _ => {}
        }
        for id in errand.lanes() {
            self.after_change(*id, |lane| lane.take_answer(errand.subject, step.clone()));
        }
    }
}
