//! Fires one owner's due schedules.

use super::turn::{Gather, Place, Sight, Step, Terms, Turn};
use crate::hints::duties::Subject;
use crate::pg::{Result, Stored, Time, settings};
use crate::schedule::tick::{Firing, Progress};
use crate::store::*;

impl Gather for (Firing, Terms) {
    fn begin(terms: Terms) -> Self {
        (Firing::new(Time::now(), terms.deadline), terms)
    }

    fn end(self) {
        self.0.close();
    }
}

pub fn fire(turn: &mut Turn) -> Result<()> {
    if !settings::enabled() {
        return Ok(());
    }
    let (from, horizon) = (turn.from(), turn.horizon());
    let sight = |schedule: &Stored<Schedule>| {
        let key = schedule.next_run_at.unwrap_or(horizon).0;
        Sight::Due(Place { key, tie: schedule.id }, Subject::Schedule(schedule.id))
    };
    let schedules = turn.due_rows(DUE.eq(turn.lane), horizon, 0).starting_at(Time(from.key), from.tie).rows();
    turn.each(schedules, sight, |(firing, terms): &mut (Firing, Terms), schedule| {
        Ok(match if terms.is_alone { firing.fire_or_break(schedule) } else { Ok(firing.fire(schedule)?) } {
            Ok(Progress::Done) => Step::Done,
            Ok(Progress::Partial) => Step::Unfinished,
            Ok(Progress::Locked) => Step::Locked,
            Err(failure) => failure.into(),
        })
    })
}
