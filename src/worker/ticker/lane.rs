//! What the ticker knows of one lane between its turns.

use crate::hints::duties::{Duty, Mark, Start, Subject};
use crate::hints::troubles::{Cause, Trouble};
use crate::pg::{MILLISECOND, SECOND, Time};
use crate::worker::duty::turn::{Aside, Manner, Report, Round, Step, Turn};
use std::collections::BTreeMap;

/// Past this many, further rows are tried again together, a second later.
const MOST_ASIDE: usize = 10_000;
const MOST_NAMED: usize = 100;
const FEWEST_SUSPECTS: usize = 50;

/// How a turn's transaction ended for the lane.
#[derive(Clone, PartialEq)]
pub enum Ending {
    Committed,
    /// Rolled back through no fault of this lane.
    Undone,
    /// Rolled back because the lane was `Locked`, `Failed` or `Slow`.
    Stopped(Step),
}

#[derive(Default)]
pub struct Lane {
    next: Option<Mark>,
    /// A sweep has reached it, and the next one is due then.
    sweep: Option<Time>,
    round: Option<Round>,
    aside: BTreeMap<Subject, Aside>,
    /// The earliest of the rows in `aside`.
    retry: Option<Mark>,
    /// Its last round was only for those rows.
    has_retried: bool,
    /// The time ran out in its last turn.
    is_interrupted: bool,
    /// How many rows to do one by one, to find the one that stopped a turn.
    suspects: usize,
    /// `health()` may be showing a trouble of it.
    pub is_reported: bool,
}

/// The pause grows with the time that the trouble has lasted.
fn retry_at(step: &Step, since: Time, now: Time) -> Option<Time> {
    match step {
        Step::Locked => Some(now + ((now - since) / 8).clamp(25 * MILLISECOND, 500 * MILLISECOND)),
        Step::Failed(_) => Some(now + ((now - since) / 2).clamp(250 * MILLISECOND, 10 * SECOND)),
        _ => None,
    }
}

impl Aside {
    /// Takes the place of `before`, whose age it keeps if the trouble is of the same kind.
    pub fn new(before: Option<&Self>, key: i64, step: Step) -> Self {
        let now = Time::now();
        let before =
            before.filter(|before| std::mem::discriminant(&before.step) == std::mem::discriminant(&step));
        let (since, is_logged) = before.map_or((now, false), |before| (before.since, before.is_logged));
        Self { key, retry_at: retry_at(&step, since, now), step, since, is_met: true, is_logged }
    }

    pub fn trouble(&self, duty: Duty, lane: i64, subject: Subject) -> Trouble {
        let cause = match &self.step {
            Step::Failed(message) => Cause::Error(message.as_str().into()),
            Step::Slow => Cause::Slow,
            _ => Cause::Locked,
        };
        Trouble { duty, lane, subject, since: self.since, cause, is_logged: self.is_logged }
    }
}

impl Lane {
    pub fn mark(&mut self, mark: Mark) {
        self.next = Some(mark.and(self.next));
    }

    pub fn sweep(&mut self, next_sweep: Time) {
        self.sweep = Some(next_sweep);
    }

    pub fn due(&self, now: Time) -> Option<Time> {
        match self.aside.get(&Subject::Lane) {
            Some(aside) => aside.retry_at,
            None if self.round.is_some() || self.sweep.is_some() => Some(now),
            None => self.next.into_iter().chain(self.retry).map(|mark| mark.due).min(),
        }
    }

    /// Whether it has rows left from its last turn.
    pub fn is_busy(&self) -> bool {
        self.is_interrupted || self.round.is_some()
    }

    pub fn awaits_sweep(&self) -> bool {
        self.sweep.is_some()
    }

    /// Whether anything but a sweep is due.
    pub fn has_news(&self, now: Time) -> bool {
        self.round.is_some() || self.next.into_iter().chain(self.retry).any(|mark| mark.due <= now)
    }

    pub fn is_empty(&self) -> bool {
        self.next.is_none() && self.sweep.is_none() && self.round.is_none() && self.aside.is_empty()
    }

    /// Whoever holds a row also keeps the dead ones behind it, so a round for such rows ends at the last.
    /// It takes turns with those for marks.
    fn round_of_retries(&self, now: Time) -> Option<Round> {
        let must_yield =
            self.sweep.is_some() || self.has_retried && self.next.is_some_and(|mark| mark.due <= now);
        let due = self.aside.values().filter(|aside| aside.retry_at.is_some_and(|time| time <= now));
        let keys = due.map(|aside| aside.key);
        let first = keys.clone().min().filter(|_| !must_yield)?;
        Some(Round { last_key: keys.max(), ..Round::new(Start::Key(first), false, None) })
    }

    fn new_round(&mut self, duty: Duty) -> Round {
        let (now, is_held_up) = (Time::now(), duty.keeps_order() || self.aside.contains_key(&Subject::Lane));
        self.aside.values_mut().for_each(|aside| aside.is_met = false);
        let retries = self.round_of_retries(now).filter(|_| !is_held_up);
        self.has_retried = retries.is_some();
        if let Some(round) = retries {
            return round;
        }
        let (next, sweep, retry) = (self.next.take(), self.sweep.take(), self.retry.filter(|_| is_held_up));
        let from = next.into_iter().chain(retry).map(|mark| mark.from).min().filter(|_| sweep.is_none());
        Round::new(from.unwrap_or(Start::Beginning), next.is_some_and(|mark| mark.due <= now), sweep)
    }

    /// `end` must follow.
    pub fn begin(&mut self, duty: Duty, lane: i64) -> Turn {
        let round = self.round.take().unwrap_or_else(|| self.new_round(duty));
        let manner = if self.suspects > 0 { Manner::OneByOne } else { Manner::Together };
        Turn { aside: std::mem::take(&mut self.aside), ..Turn::new(duty, lane, round, manner) }
    }

    pub fn set_aside(&mut self, key: i64, subject: Subject, step: Step) {
        let before = self.aside.get(&subject);
        if before.is_none() && self.aside.len() >= MOST_ASIDE && subject != Subject::Lane {
            return self.mark(Mark { due: Time::now() + SECOND, from: Start::Key(key) });
        }
        self.aside.insert(subject, Aside::new(before, key, step));
    }

    fn take_in(&mut self, duty: Duty, mut round: Round, report: Report) {
        self.aside.remove(&Subject::Lane);
        // Where one row was at fault, its neighbours often are.
        let has_found_more =
            report.steps.iter().any(|(.., step)| matches!(step, Step::Locked | Step::Failed(_)));
        self.suspects = self
            .suspects
            .saturating_sub(report.tried)
            .max(if has_found_more && self.suspects > 0 { FEWEST_SUSPECTS } else { 0 });
        self.is_interrupted = report.resume.is_some()
            || !round.served.is_empty()
            || report.steps.iter().any(|(.., step)| *step == Step::Unfinished);
        report.next.inspect(|mark| self.mark(*mark));
        // Its marks have waited for these retries, and need not wait for the duty's pace too.
        self.is_interrupted |= self.has_retried && self.next.is_some_and(|mark| mark.due <= Time::now());
        for (key, subject, step) in report.steps {
            match step {
                Step::Passed => {
                    _ = self.aside.entry(subject).and_modify(|aside| (aside.key, aside.is_met) = (key, true))
                }
                Step::Done | Step::Later(_) => _ = self.aside.remove(&subject),
                Step::Unfinished => {
                    self.aside.remove(&subject);
                    round.served.insert(subject);
                    self.mark(Mark::now_from(key));
                }
                step => self.set_aside(key, subject, step),
            }
        }
        match report.resume {
            // Where order matters, a row that has appeared meanwhile cannot wait for the next round.
            Some(place) if duty.keeps_order() => self.mark(Mark::now_from(place.key)),
            Some(from) => self.round = Some(Round { from, ..round }),
            None => {
                let read = round.began_from.key()..=round.last_key.unwrap_or(i64::MAX);
                let is_gone =
                    |aside: &Aside| !aside.is_met && read.contains(&aside.key) && aside.retry_at.is_some();
                self.aside.retain(|_, aside| !is_gone(aside));
                self.suspects = 0;
            }
        }
    }

    /// Finds whom to blame, or has the next turn find out.
    fn stop(&mut self, turn: (Duty, Manner), from: i64, report: &Report, step: Step) {
        let (duty, manner) = turn;
        match report.current {
            Some((key, subject))
                if step == Step::Slow && (report.tried == 1 || manner == Manner::OneByOne) =>
            {
                self.set_aside(key, if duty.keeps_order() { Subject::Lane } else { subject }, step);
            }
            _ if manner == Manner::Together && report.tried > 0 => {
                self.suspects = report.tried.max(FEWEST_SUSPECTS)
            }
            _ => self.set_aside(from, Subject::Lane, step),
        }
    }

    pub fn end(&mut self, turn: Turn, ending: Ending) {
        let Turn { duty, round, aside, manner, report, .. } = turn;
        self.aside = aside;
        match ending {
            Ending::Committed => self.take_in(duty, round, report),
            ending => {
                if let Ending::Stopped(step) = ending {
                    self.stop((duty, manner), round.from.key, &report, step);
                }
                self.round = Some(round);
            }
        }
        self.find_retry();
    }

    fn find_retry(&mut self) {
        let marks = self
            .aside
            .values()
            .filter_map(|aside| Some(Mark { due: aside.retry_at?, from: Start::Key(aside.key) }));
        self.retry = marks.reduce(Mark::and);
    }

    /// What waits for a deputy, and where it is.
    pub fn slow(&self) -> Option<(Subject, Start)> {
        let (subject, aside) = self
            .aside
            .iter()
            .filter(|(_, aside)| aside.step == Step::Slow)
            .min_by_key(|(_, aside)| aside.since)?;
        let round = self.round.as_ref().filter(|_| *subject == Subject::Lane);
        Some((*subject, Start::Key(round.map_or(aside.key, |round| round.from.key))))
    }

    pub fn take_answer(&mut self, subject: Subject, step: Step) {
        let Some(key) = self.aside.get(&subject).map(|aside| aside.key) else { return };
        if step != Step::Done {
            self.set_aside(key, subject, step);
        } else if self.aside.remove(&subject).is_some() && subject == Subject::Lane {
            // The deputy has posted marks for what is left of the round.
            (self.round, self.suspects) = (None, 0);
        } else {
            self.mark(Mark::now_from(key));
        }
        self.find_retry();
    }

    /// The gravest first.
    pub fn troubles(&self, duty: Duty, lane: i64) -> Vec<Trouble> {
        let mut aside: Vec<_> = self.aside.iter().collect();
        aside.sort_by_key(|(_, aside)| (aside.step == Step::Locked, aside.since));
        aside
            .into_iter()
            .map(|(subject, aside)| aside.trouble(duty, lane, *subject))
            .take(MOST_NAMED)
            .collect()
    }

    pub fn note_logged(&mut self, subject: Subject) {
        self.aside.entry(subject).and_modify(|aside| aside.is_logged = true);
    }
}
