//! A job's state machine, and who may drive it.

use crate::access::{self, Right};
use crate::error;
use crate::pg::Result;
use crate::pg::role::Role;
use crate::store::*;

/// A job's state, in more detail than the views give.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Phase {
    /// Also while its run waits for its turn.
    AwaitsParents,
    AwaitsKey,
    Ready,
    Running,
    Suspended,
    Completed,
    Dead,
    Cancelled,
    Expired,
    Skipped,
    /// Finished, and no longer there for users.
    Hidden,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transition {
    PassParents,
    TakeKey,
    Claim,
    Renew,
    Release,
    Retry,
    Suspend,
    Wake,
    Ack,
    GiveUp,
    Cancel,
    Expire,
    Skip,
    /// Its key has gone to another job, so it must not start again.
    Yield,
    Replace,
    Reschedule,
    Redrive,
    Purge,
    /// The ticker or a superuser corrects a field.
    Amend,
}

/// Who may ask for a transition. The ticker and the consequences of another transition need no right.
#[derive(Clone, Copy, PartialEq)]
enum Caller {
    Nobody,
    With(Right),
    /// Deciding when a command runs, or that it runs again, is for its own role alone.
    RunnerWith(Right),
}

use Phase::*;
const WAITING: &[Phase] = &[AwaitsParents, AwaitsKey, Ready];
const UNFINISHED: &[Phase] = &[AwaitsParents, AwaitsKey, Ready, Running, Suspended];
const FAILED: &[Phase] = &[Dead, Cancelled, Expired, Skipped];
const FINISHED: &[Phase] = &[Completed, Dead, Cancelled, Expired, Skipped];
const UNCHANGED: &[Phase] = &[];

impl Transition {
    /// From where, to where, and for whom. A new job begins in any phase of `WAITING`.
    #[rustfmt::skip]
    const fn rule(self) -> (&'static [Phase], &'static [Phase], Caller) {
        use {Caller::*, Right::*};
        match self {
            Self::PassParents => (&[AwaitsParents],          &[AwaitsKey, Ready], Nobody),
            Self::TakeKey     => (&[AwaitsKey],              &[Ready],            Nobody),
            Self::Claim       => (&[Ready],                  &[Running],          With(Consume)),
            Self::Renew       => (&[Running],                UNCHANGED,           With(Consume)),
            Self::Release     => (&[Running],                &[Ready],            With(Consume)),
            Self::Retry       => (&[Running],                &[Ready],            With(Consume)),
            Self::Suspend     => (&[Running],                &[Suspended],        With(Consume)),
            Self::Wake        => (&[Suspended],              &[Ready],            Nobody),
            Self::Ack         => (&[Running],                &[Completed],        With(Consume)),
            Self::GiveUp      => (&[Running, AwaitsParents], &[Dead],             With(Consume)),
            Self::Cancel      => (UNFINISHED,                &[Cancelled],        With(Manage)),
            Self::Expire      => (WAITING,                   &[Expired],          Nobody),
            Self::Skip        => (&[AwaitsParents],          &[Skipped],          Nobody),
            Self::Yield       => (UNFINISHED,                &[Cancelled],        Nobody),
            Self::Replace     => (WAITING,                   UNCHANGED,           RunnerWith(Enqueue)),
            Self::Reschedule  => (WAITING,                   UNCHANGED,           RunnerWith(Manage)),
            Self::Redrive     => (FAILED,                    WAITING,             RunnerWith(Manage)),
            Self::Purge       => (FINISHED,                  &[Hidden],           With(Manage)),
            Self::Amend       => (UNFINISHED,                UNCHANGED,           Nobody),
        }
    }

    pub fn applies_to(self, job: &Job) -> bool {
        self.rule().0.contains(&job.phase())
    }

    /// Fails the transaction rather than write a state that the table above does not allow.
    pub(super) fn confirm(self, from: Phase, to: Phase) {
        let (sources, targets, _) = self.rule();
        let is_allowed =
            sources.contains(&from) && if targets.is_empty() { from == to } else { targets.contains(&to) };
        assert!(is_allowed, "{self:?} cannot take a job from {from:?} to {to:?}");
    }

    /// The state of a job that this ends.
    pub(super) fn ending(self) -> State {
        match self.rule().1 {
            [Completed] => State::Completed,
            [Dead] => State::Dead,
            [Cancelled] => State::Cancelled,
            [Expired] => State::Expired,
            [Skipped] => State::Skipped,
            _ => panic!("{self:?} ends no job"),
        }
    }

    /// The right on the job's queue that a caller needs.
    pub(super) fn right(self) -> Right {
        match self.rule().2 {
            Caller::With(right) | Caller::RunnerWith(right) => right,
            Caller::Nobody => panic!("no caller may ask for {self:?}"),
        }
    }

    pub(super) fn require_runner(self, role: Role, job: &Job) -> Result<()> {
        let is_restricted = matches!(self.rule().2, Caller::RunnerWith(_)) && job.runner != CONSUMERS;
        if is_restricted && !access::acts_for(role, job.runner) {
            return Err(error!(
                NotAllowed,
                "permission denied for job {}: its command runs as another role", job.id
            ));
        }
        Ok(())
    }
}

impl Job {
    pub(super) fn phase(&self) -> Phase {
        match self.state {
            _ if self.shelf == Some(Shelf::Hidden) => Hidden,
            State::Blocked if self.is_awaiting_parents() => AwaitsParents,
            State::Blocked => AwaitsKey,
            State::Ready => Ready,
            State::Running => Running,
            State::Suspended => Suspended,
            State::Completed => Completed,
            State::Dead => Dead,
            State::Cancelled => Cancelled,
            State::Expired => Expired,
            State::Skipped => Skipped,
        }
    }

    /// Takes the first phase of `WAITING` that applies.
    pub(super) fn begin_waiting(&mut self) {
        let is_blocked = self.is_awaiting_parents() || self.serial_key.is_some();
        self.state = if is_blocked { State::Blocked } else { State::Ready };
    }
}
