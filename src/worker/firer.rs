//! Fires due schedules, a batch for each owner in turn, so that no role's schedules hold up another's.

use super::ticker::{Setback, transact};
use crate::hints::databases::Mark;
use crate::pg::{MILLISECOND, Time};
use crate::schedule::tick::{self, Place};
use crate::store::*;
use std::collections::BTreeMap;

const RETRY_AFTER: i64 = 100 * MILLISECOND;

struct Owner {
    /// How far the round in progress has come.
    cursor: Option<Place>,
    next_round: Mark,
}

#[derive(Default)]
pub struct Firer {
    owners: BTreeMap<i64, Owner>,
}

impl Owner {
    fn take_turn(&mut self, id: i64) -> Result<(), Setback> {
        let now = Time::now();
        if self.cursor.is_none() && self.next_round.due <= now {
            self.cursor = Some(Place(Time(std::mem::take(&mut self.next_round).from), 0));
        }
        let Some(cursor) = self.cursor else { return Ok(()) };
        let (resume, postponed, upcoming) = transact(|| {
            let progress = tick::fire_batch(id, cursor, now);
            let upcoming = DUE.eq(id).above(now).first().and_then(|schedule| schedule.next_run_at);
            (progress.resume, progress.postponed, upcoming)
        })?;
        let retry = postponed.map(|time| Mark { due: now + RETRY_AFTER, from: time.0 });
        self.next_round = retry.into_iter().chain(upcoming.map(Mark::at)).fold(self.next_round, Mark::and);
        self.cursor = resume;
        Ok(())
    }
}

impl Firer {
    pub fn run(&mut self, mark: Mark) -> Result<Mark, Setback> {
        let mut due = Time::MAX;
        for id in transact(|| ROLE_BY_ID.all().rows().map(|known| known.id).collect::<Vec<_>>())? {
            let owner = self.owners.entry(id).or_insert(Owner { cursor: None, next_round: Mark::EVERYTHING });
            if mark.from != i64::MAX {
                // A position ahead of us says when to look, too.
                owner.next_round = owner.next_round.and(Mark::at(Time(mark.from)));
            }
            owner.take_turn(id)?;
            due = due.min(if owner.cursor.is_some() { Time::MIN } else { owner.next_round.due });
        }
        Ok(Mark { due, from: i64::MAX })
    }
}
