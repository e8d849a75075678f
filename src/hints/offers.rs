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
        stage: Stage::Open,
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
        if slot.stage == Stage::Free {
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
            slot.stage = Stage::Free;
            HAS_OFFER.set(false);
            Answer::None
        }
    })
}

/// Gives up the offer and any job that it has brought but `collect` has not returned.
pub fn withdraw() {
    if !HAS_ACCEPTED.get() && HAS_OFFER.replace(false) {
        let delivered = with_own_slot(|slot| {
            let delivered = (slot.stage == Stage::Delivered).then_some(slot.claim);
            slot.stage = if slot.stage == Stage::Taken { Stage::Abandoned } else { Stage::Free };
            delivered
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
            (slot.stage == Stage::Open && slot.durability <= durability && slot.lines.contains(&line)).then(
                || {
                    (slot.stage, slot.claim) = (Stage::Taken, Claim::default());
                    Offer {
                        lease: slot.lease,
                        worker: Text::from_bytes(&slot.worker[..slot.worker_length]),
                        place,
                    }
                },
            )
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
        let is_abandoned = slot.stage == Stage::Abandoned;
        slot.stage = match (is_abandoned, has_committed) {
            (true, _) => Stage::Free,
            (false, true) => Stage::Delivered,
            (false, false) => Stage::Open,
        };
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
                with_own_slot(|slot| slot.stage = Stage::Free);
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
