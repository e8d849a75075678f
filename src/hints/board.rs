//! The marks that commits have left and no ticker has collected yet, in all databases.
//!
//! A full stripe gives up a mark, and has that mark's duty sweep its tables instead.

use super::databases::Database;
use super::duties::{Duty, Mark, Start};
use crate::pg::shared::{Mutex, SharedArray};

pub(super) const STRIPE_COUNT: usize = 256;

pub(super) static STRIPES: SharedArray<Mutex<Stripe>> = SharedArray::new(c"pg_scheduler board", STRIPE_COUNT);

#[derive(Clone, Copy, PartialEq)]
struct Address {
    database: usize,
    duty: Duty,
    lane: i64,
}

impl Address {
    fn stripe(self) -> usize {
        (self.lane as usize).wrapping_add(self.duty as usize * 37 + self.database * 101) % STRIPE_COUNT
    }
}

#[derive(Default)]
pub(super) struct Stripe {
    /// Filled from the front.
    marks: [Option<(Address, Mark)>; 32],
    next_victim: usize,
}

impl Stripe {
    fn place_for(&mut self, address: Address) -> usize {
        let found = self.marks.iter().position(|entry| entry.is_none_or(|(other, _)| other == address));
        found.unwrap_or_else(|| {
            std::hint::cold_path();
            self.next_victim = (self.next_victim + 1) % self.marks.len();
            if let Some((victim, mark)) = self.marks[self.next_victim].take() {
                Database::at(victim.database).note_lost_mark(victim.duty, mark.due);
            }
            self.next_victim
        })
    }
}

pub fn post(database: &Database, duty: Duty, lane: i64, mark: Mark) {
    let address = Address { database: database.place(), duty, lane };
    STRIPES.all()[address.stripe()].with(|stripe| {
        let place = stripe.place_for(address);
        stripe.marks[place] = Some((address, mark.and(stripe.marks[place].map(|(_, mark)| mark))));
    });
    database.note_stripe(address.stripe());
    database.duty(duty).wake_by(database, mark.due);
}

pub fn peek(database: &Database, duty: Duty, lane: i64) -> Option<Start> {
    let address = Address { database: database.place(), duty, lane };
    STRIPES.all()[address.stripe()].with(|stripe| {
        stripe.marks.iter().flatten().find(|(other, _)| *other == address).map(|(_, mark)| mark.from)
    })
}

/// Takes the database's marks off the board.
pub fn collect(database: &Database) -> Vec<(Duty, i64, Mark)> {
    let (place, mut collected) = (database.place(), Vec::new());
    for stripe in database.take_stripes() {
        STRIPES.all()[stripe].with(|stripe| {
            let mut kept = 0;
            for index in 0..stripe.marks.len() {
                let Some((address, mark)) = stripe.marks[index].take() else { break };
                if address.database == place {
                    collected.push((address.duty, address.lane, mark));
                } else {
                    stripe.marks[kept] = Some((address, mark));
                    kept += 1;
                }
            }
        });
    }
    collected
}
