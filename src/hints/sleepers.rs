//! The consumers that are asleep, for the view `workers`.

use super::waiters::PROCESS_BITS;
use crate::pg::shared::{Mutex, SharedArray};
use crate::pg::transaction::Ending;
use crate::pg::{Oid, Text, process};
use std::cell::Cell;

/// A consumer is not shown for its later queues.
const MOST_QUEUES: usize = 16;
const LONGEST_WORKER: usize = 200;

pub(super) static SLOTS: SharedArray<Mutex<Option<Sleeper>>> =
    SharedArray::new(c"pg_scheduler sleepers", PROCESS_BITS);

thread_local!(static IS_LISTED: Cell<bool> = const { Cell::new(false) });

#[derive(Clone, Copy)]
pub(super) struct Sleeper {
    database: Oid,
    queues: [Option<i64>; MOST_QUEUES],
    worker: ([u8; LONGEST_WORKER], usize),
}

fn with_own_slot(work: impl FnOnce(&mut Option<Sleeper>)) {
    SLOTS.all()[process::number() % PROCESS_BITS].with(work);
}

/// Lists this process until `leave`, unless another has its slot.
pub fn enter(mut queues: impl Iterator<Item = i64>, worker: &Text) {
    let (mut name, worker) = ([0; LONGEST_WORKER], worker.clipped(LONGEST_WORKER));
    name[..worker.size()].copy_from_slice(worker.bytes());
    let queues = std::array::from_fn(|_| queues.next());
    let sleeper = Sleeper { database: process::database(), queues, worker: (name, worker.size()) };
    with_own_slot(|slot| {
        if slot.is_none() || IS_LISTED.get() {
            *slot = Some(sleeper);
            IS_LISTED.set(true);
        }
    });
}

pub fn leave() {
    if IS_LISTED.replace(false) {
        with_own_slot(|slot| *slot = None);
    }
}

/// An error and the end of the session both roll back.
pub(super) fn publish(ending: Ending) {
    if ending == Ending::Rollback {
        leave();
    }
}

/// Each queue and worker name in this database.
pub fn list() -> impl Iterator<Item = (i64, Text)> {
    let sleepers = SLOTS.all().iter().filter_map(|slot| slot.with(|slot| *slot));
    sleepers.filter(|sleeper| sleeper.database == process::database()).flat_map(|sleeper| {
        let (name, length) = sleeper.worker;
        sleeper.queues.into_iter().flatten().map(move |queue| (queue, Text::from_bytes(&name[..length])))
    })
}
