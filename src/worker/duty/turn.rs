//! One lane's share of one transaction: it bounds a duty's time, and keeps one row from stopping the others.
//!
//! Rows are done together while nothing fails. After a failure they are done one by one, each in a
//! subtransaction, so that the one at fault can be set aside.

use crate::hints::duties::{Duty, Mark, Start, Subject};
use crate::pg::record::Record;
use crate::pg::{Change, Failure, MILLISECOND, Query, Result, SECOND, Time, lock, transaction};
use crate::queue::Batch;
use crate::store::IDS;
use std::collections::{BTreeMap, HashSet};

/// Past 64 in a transaction, every snapshot on the server gets slower. Some rows take two.
pub const MOST_SUBTRANSACTIONS: usize = 30;
/// Behind more dead rows than this, a lane wakes at the time of one of them, and looks on from there.
const MOST_PASSED_AHEAD: usize = 500;

/// A place in a lane's index: a time or an id, and the id that follows it in the index, if one does.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Place {
    pub key: i64,
    pub tie: i64,
}

impl From<Start> for Place {
    fn from(start: Start) -> Self {
        Self { key: start.key(), tie: i64::MIN }
    }
}

/// What a duty makes of a row before it works on it.
pub enum Sight {
    Due(Place, Subject),
    /// Nor is any row after it.
    NotUntil(Mark),
}

impl Sight {
    pub fn due(key: i64, subject: Subject) -> Self {
        Self::Due(Start::Key(key).into(), subject)
    }
}

#[derive(Clone, PartialEq)]
pub enum Step {
    Done,
    /// It was not due after all.
    Later(Mark),
    /// It has more to do, after the rows behind it.
    Unfinished,
    /// Another transaction has it.
    Locked,
    Failed(String),
    /// It takes too long for the ticker itself.
    Slow,
    /// It is set aside and not yet to be tried again.
    Passed,
}

impl From<Change> for Step {
    fn from(change: Change) -> Self {
        if change.done() { Self::Done } else { Self::Locked }
    }
}

impl From<Failure> for Step {
    fn from(failure: Failure) -> Self {
        if failure.is_lock_conflict() {
            Self::Locked
        } else {
            Self::Failed(failure.message().to_utf8().into_owned())
        }
    }
}

/// Runs `work` in a subtransaction. Also says whether that took an id.
pub fn attempt(work: impl FnOnce() -> Result<Step>) -> (Step, bool) {
    match transaction::attempt(|| work().map(|step| (step, transaction::has_written()))) {
        Ok(Ok(outcome)) => outcome,
        Ok(Err(error)) => (Step::Failed(error.message), false),
        Err(failure) => (failure.into(), false),
    }
}

#[derive(Clone, Copy)]
pub struct Terms {
    /// Consequences that remain at this time are left as chores.
    pub deadline: Time,
    /// It will get only one row.
    pub is_alone: bool,
}

/// What a duty gathers from its rows, and writes once.
pub trait Gather: Sized {
    fn begin(terms: Terms) -> Self;
    fn end(self) {}
}

impl Gather for () {
    fn begin(_: Terms) {}
}

impl Gather for Batch {
    fn begin(terms: Terms) -> Self {
        Self::until(terms.deadline)
    }

    fn end(self) {
        self.close();
    }
}

/// A row, or a whole lane, that did not go through.
#[derive(Clone)]
pub struct Aside {
    pub key: i64,
    /// `Locked`, `Failed` or `Slow`.
    pub step: Step,
    pub since: Time,
    /// A `Slow` one has none: it waits for a deputy's answer.
    pub retry_at: Option<Time>,
    /// The round in progress has come across it.
    pub is_met: bool,
    pub is_logged: bool,
}

/// One scan of a lane to its end, over as many turns as that takes. Work that appears meanwhile is left
/// for the next, so a round always ends and every row is reached.
pub struct Round {
    pub began_from: Start,
    pub from: Place,
    pub began_at: Time,
    pub last_id: Option<i64>,
    /// Set if it only tries again the rows that were set aside, to the key of the last.
    pub last_key: Option<i64>,
    /// The rows that have had their share of it.
    pub served: HashSet<Subject>,
    /// A mark fell due.
    pub has_news: bool,
    /// It is part of a sweep, and the next one is due then.
    pub next_sweep: Option<Time>,
}

impl Round {
    pub fn new(from: Start, has_news: bool, next_sweep: Option<Time>) -> Self {
        let (began_at, (last_id, last_key, served)) = (Time::now(), Default::default());
        Self {
            began_from: from,
            from: from.into(),
            began_at,
            last_id,
            last_key,
            served,
            has_news,
            next_sweep,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    Together,
    OneByOne,
    Only(Subject),
}

/// What a turn did. It counts only once the transaction has committed.
#[derive(Default)]
pub struct Report {
    pub next: Option<Mark>,
    /// Where the round goes on, if the time ran out.
    pub resume: Option<Place>,
    /// Leaves out the rows that were done and had not been set aside.
    pub steps: Vec<(i64, Subject, Step)>,
    pub tried: usize,
    pub subtransactions: usize,
    /// The row whose work, or whose gathered work, is in progress.
    pub current: Option<(i64, Subject)>,
}

pub struct Turn {
    pub duty: Duty,
    pub lane: i64,
    pub round: Round,
    pub aside: BTreeMap<Subject, Aside>,
    pub slow: Vec<Subject>,
    pub manner: Manner,
    /// Its time, counted from the first row that it works on.
    pub slice: i64,
    pub most_subtransactions: usize,
    /// The database's `doubts_ended` when the duty's last complete sweep began.
    pub doubts_cleared: Option<u64>,
    pub report: Report,
}

impl Turn {
    /// With a second for its work, and nothing set aside.
    pub fn new(duty: Duty, lane: i64, round: Round, manner: Manner) -> Self {
        let (aside, slow, doubts_cleared, report) = Default::default();
        let (slice, most_subtransactions) = (SECOND, MOST_SUBTRANSACTIONS);
        Self { duty, lane, round, aside, slow, manner, slice, most_subtransactions, doubts_cleared, report }
    }

    pub fn from(&self) -> Place {
        self.round.from
    }

    /// Rows that fall due later are for the next round.
    pub fn horizon(&self) -> Time {
        self.round.began_at
    }

    /// As `horizon`, for an index of ids.
    pub fn last_id(&mut self) -> i64 {
        self.round.last_key.unwrap_or_else(|| *self.round.last_id.get_or_insert_with(|| IDS.last()))
    }

    /// Of rows that are next ordered by a time: those of this round, up to `last`. It comes back for the first of the
    /// others, `delay` after its time.
    pub fn due_rows<R: Record>(&mut self, rows: Query<R>, last: Time, delay: i64) -> Query<R> {
        if let Some(key) = self.round.last_key.filter(|key| *key <= last.0) {
            return rows.at_most(Time(key));
        }
        let (later, place) =
            (rows.clone().at_least(Time(self.from().key).max(last + 1)), rows.equal_columns());
        if let Some(time) = later.nearest(MOST_PASSED_AHEAD, |entry| entry.column::<Time>(place)) {
            self.come_back(Mark { due: time + delay, from: Start::Key(time.0) });
        }
        rows.at_most(last)
    }

    pub fn come_back(&mut self, mark: Mark) {
        self.report.next = Some(mark.and(self.report.next));
    }

    /// Why the row is not to be tried now, if it is not.
    fn objection(&self, subject: Subject) -> Option<Step> {
        let rests = |aside: &Aside| aside.retry_at.is_none_or(|time| time > Time::now());
        let is_other = matches!(self.manner, Manner::Only(only) if only != subject);
        if is_other || self.round.served.contains(&subject) || self.aside.get(&subject).is_some_and(rests) {
            return Some(Step::Passed);
        }
        self.slow.contains(&subject).then_some(Step::Slow)
    }

    /// Works on `rows`, which begin at `from`, until they or the time run out.
    pub fn each<R, G: Gather>(
        &mut self,
        rows: impl Iterator<Item = R>,
        mut sight: impl FnMut(&R) -> Sight,
        mut work: impl FnMut(&mut G, R) -> Result<Step>,
    ) -> Result<()> {
        let (mut together, mut ends_at, mut has_progressed) = (None::<G>, None, false);
        for row in rows {
            let (place, subject) = match sight(&row) {
                Sight::Due(place, subject) => (place, subject),
                Sight::NotUntil(mark) => {
                    self.come_back(mark);
                    break;
                }
            };
            let is_over = ends_at.is_some_and(|end| Time::now() > end)
                || self.report.subtransactions >= self.most_subtransactions;
            if is_over && (has_progressed || place > self.from()) {
                self.report.resume = Some(place);
                break;
            }
            let step = match self.objection(subject) {
                Some(step) => step,
                None => {
                    let deadline = *ends_at.get_or_insert_with(|| Time::now() + self.slice)
                        + self.slice
                        + 2 * MILLISECOND;
                    let terms = Terms {
                        deadline,
                        is_alone: self.aside.contains_key(&subject) || self.manner != Manner::Together,
                    };
                    self.report.tried += 1;
                    self.report.current = Some((place.key, subject));
                    if terms.is_alone {
                        together.take().into_iter().for_each(G::end);
                        self.alone(terms, |gather| work(gather, row))
                    } else {
                        work(together.get_or_insert_with(|| G::begin(terms)), row)?
                    }
                }
            };
            has_progressed |= matches!(step, Step::Done | Step::Unfinished | Step::Failed(_));
            let is_last =
                self.manner == Manner::Only(subject) || (step != Step::Done && self.duty.keeps_order());
            match step {
                Step::Later(mark) => self.come_back(mark),
                Step::Done | Step::Passed if !self.aside.contains_key(&subject) => {}
                step => self.report.steps.push((place.key, subject, step)),
            }
            if is_last {
                break;
            }
        }
        together.into_iter().for_each(G::end);
        Ok(())
    }

    fn alone<G: Gather>(&mut self, terms: Terms, work: impl FnOnce(&mut G) -> Result<Step>) -> Step {
        let run = || {
            attempt(|| {
                let mut gather = G::begin(terms);
                work(&mut gather).inspect(|_| gather.end())
            })
        };
        let (step, has_id) = lock::without_waiting(run);
        self.report.subtransactions += usize::from(has_id);
        self.report.current = None;
        step
    }
}
