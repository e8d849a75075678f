//! A sleeping consumer's offer to take the next job, which a producer claims for it in the commit that
//! adds the job. The claim is in the table like any other: a slot only says who is to learn of it.

use super::lines::Line;
use super::orphans;
use super::waiters::{Bell, PROCESS_BITS};
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::transaction::{self, Ending};
use crate::pg::{Text, process};
use std::cell::Cell;

/// A consumer's later queues wake it to claim for itself.
const MOST_LINES: usize = 16;
const LONGEST_WORKER: usize = 200;

pub(super) static SLOTS: SharedArray<Mutex<Slot>> = SharedArray::new(c"pg_scheduler offers", PROCESS_BITS);

/// A job's id and the token that holds it.
pub type Claim = (i64, i64);

#[derive(Clone, Copy, Default, PartialEq)]
enum Stage {
    #[default]
    Free,
    Open,
    /// A producer has taken the offer and has yet to commit.
    Taken,
    /// As `Taken`, but the consumer has stopped waiting.
    Abandoned,
    Delivered,
}

#[derive(Clone, Copy, PartialEq)]
enum Transition {
    Post,
    Withdraw,
    /// The consumer has committed with the delivered job.
    Accept,
    Take,
    Commit,
    /// The producer rolled back, or found nothing to claim.
    Return,
}

/// The life of an offer. The first three transitions are the consumer's, and the others the producer's.
/// A claim that is left in a slot that becomes free by `Withdraw` or `Commit` is an orphan.
const TRANSITIONS: [(Stage, Transition, Stage); 10] = [
    (Stage::Free, Transition::Post, Stage::Open),
    (Stage::Open, Transition::Withdraw, Stage::Free),
    (Stage::Taken, Transition::Withdraw, Stage::Abandoned),
    (Stage::Delivered, Transition::Withdraw, Stage::Free),
    (Stage::Delivered, Transition::Accept, Stage::Free),
    (Stage::Open, Transition::Take, Stage::Taken),
    (Stage::Taken, Transition::Commit, Stage::Delivered),
    (Stage::Taken, Transition::Return, Stage::Open),
    (Stage::Abandoned, Transition::Commit, Stage::Free),
    (Stage::Abandoned, Transition::Return, Stage::Free),
];

impl Stage {
    /// Returns the stage that it left, or `None` if the transition does not apply.
    fn apply(&mut self, transition: Transition) -> Option<Self> {
        let (_, _, next) = TRANSITIONS.iter().find(|(from, by, _)| (*from, *by) == (*self, transition))?;
        Some(std::mem::replace(self, *next))
    }
}

pub(super) struct Slot {
    stage: Stage,
    claim: Claim,
    consumer: usize,
    /// The consumer's `synchronous_commit`, which the producer's must match or exceed.
    durability: i32,
    lease: Option<i64>,
    worker_length: usize,
    worker: [u8; LONGEST_WORKER],
    lines: [Line; MOST_LINES],
}

impl Default for Slot {
    fn default() -> Self {
        let (stage, claim, consumer, durability, lease, worker_length, lines) = Default::default();
        Self { stage, claim, consumer, durability, lease, worker_length, worker: [0; LONGEST_WORKER], lines }
    }
}

thread_local! {
    /// Whether this process's slot is in its hands.
    static HAS_OFFER: Cell<bool> = const { Cell::new(false) };
    /// Whether the transaction has a delivered job for its client.
    static HAS_ACCEPTED: Cell<bool> = const { Cell::new(false) };
    static TAKEN_SLOT: Cell<Option<usize>> = const { Cell::new(None) };
}

fn with_slot<T>(place: usize, work: impl FnOnce(&mut Slot) -> T) -> T {
    SLOTS.all()[place].with(work)
}

fn with_own_slot<T>(work: impl FnOnce(&mut Slot) -> T) -> T {
    with_slot(process::number() % PROCESS_BITS, work)
}

/// Does nothing if the slot is in use. The bells of the lines' queues must be listened to.
pub fn post(lines: impl Iterator<Item = Line>, lease: Option<i64>, worker: &Text) {
    let worker = worker.bytes();
    let mut offer = Slot {
        consumer: process::number(),
        durability: transaction::durability(),
        lease,
        worker_length: worker.len(),
        ..Slot::default()
    };
    let Some(name) = offer.worker.get_mut(..worker.len()) else { return };
    name.copy_from_slice(worker);
    offer.lines.iter_mut().zip(lines).for_each(|(place, line)| *place = line);
    with_own_slot(|slot| {
        if slot.stage.apply(Transition::Post).is_some() {
            offer.stage = slot.stage;
            *slot = offer;
            HAS_OFFER.set(true);
        }
    });
}

pub enum Answer {
    None,
    Committing(Claim),
    Delivered(Claim),
}

/// Closes the offer unless it was taken. A delivered job is the client's if this transaction commits.
pub fn collect() -> Answer {
    if !HAS_OFFER.get() || HAS_ACCEPTED.get() {
        return Answer::None;
    }
    with_own_slot(|slot| match slot.stage {
        Stage::Taken => Answer::Committing(slot.claim),
        Stage::Delivered => {
            HAS_ACCEPTED.set(true);
            Answer::Delivered(slot.claim)
        }
        _ => {
            slot.stage.apply(Transition::Withdraw);
            HAS_OFFER.set(false);
            Answer::None
        }
    })
}

/// Gives up the offer and any job that it has brought but `collect` has not returned.
pub fn withdraw() {
    if !HAS_ACCEPTED.get() && HAS_OFFER.replace(false) {
        let delivered = with_own_slot(|slot| {
            (slot.stage.apply(Transition::Withdraw) == Some(Stage::Delivered)).then_some(slot.claim)
        });
        delivered.into_iter().for_each(orphans::add);
    }
}

/// What a consumer asked for its claims to be.
pub struct Offer {
    pub lease: Option<i64>,
    pub worker: Text,
    place: usize,
}

/// Reserves a sleeper of the line until the transaction ends, or until `Offer::answer` has no claim.
pub fn take(line: Line, bell: Bell) -> Option<Offer> {
    let durability = transaction::durability();
    let offer = bell.listeners().find_map(|place| {
        with_slot(place, |slot| {
            (slot.durability <= durability && slot.lines.contains(&line)).then_some(())?;
            slot.stage.apply(Transition::Take)?;
            slot.claim = Claim::default();
            Some(Offer {
                lease: slot.lease,
                worker: Text::from_bytes(&slot.worker[..slot.worker_length]),
                place,
            })
        })
    })?;
    TAKEN_SLOT.set(Some(offer.place));
    Some(offer)
}

impl Offer {
    pub fn answer(self, claim: Option<Claim>) {
        let Some(claim) = claim else { return conclude(false) };
        // The consumer has the time of the WAL flush to get back on a processor.
        process::wake(with_slot(self.place, |slot| {
            slot.claim = claim;
            slot.consumer
        }));
    }
}

fn conclude(has_committed: bool) {
    let Some(place) = TAKEN_SLOT.take() else { return };
    let (is_abandoned, claim, consumer) = with_slot(place, |slot| {
        let transition = if has_committed { Transition::Commit } else { Transition::Return };
        let is_abandoned = slot.stage.apply(transition) == Some(Stage::Abandoned);
        (is_abandoned, slot.claim, slot.consumer)
    });
    if !is_abandoned {
        process::wake(consumer);
    } else if has_committed {
        orphans::add(claim);
    }
}

pub(super) fn publish(ending: Ending) {
    match ending {
        Ending::Commit => {
            conclude(true);
            if HAS_ACCEPTED.replace(false) {
                HAS_OFFER.set(false);
                with_own_slot(|slot| slot.stage.apply(Transition::Accept));
            }
        }
        Ending::Rollback => {
            conclude(false);
            HAS_ACCEPTED.set(false);
            withdraw();
        }
        Ending::RollbackToSavepoint | Ending::Prepare => {}
    }
}
