//! A short-lived worker that does one errand for a ticker: a row that takes long, or notifications that
//! wait behind the application's own.

use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark, Start, Subject};
use crate::hints::errands::{Answer, Errand, Stage, Ticket};
use crate::hints::pending;
use crate::pg::{MILLISECOND, SECOND, Time, background, settings, shield, transaction};
use crate::worker::duty::turn::{Manner, Round, Step, Turn};
use crate::worker::duty::{self, Memory};
use crate::worker::{DEPUTY, SWEEP_EVERY, may_work};
use std::cell::Cell;

/// One that has not begun by then failed to start.
const START_WITHIN: i64 = 10 * SECOND;
const SLICE: i64 = 200 * MILLISECOND;

fn work_on(errand: &Errand, lane: i64, memory: &mut Memory) -> Step {
    let manner =
        if errand.subject == Subject::Lane { Manner::OneByOne } else { Manner::Only(errand.subject) };
    let round = Round::new(errand.from, true, Some(Time::now() + SWEEP_EVERY));
    let mut turn = Turn { slice: SLICE, ..Turn::new(errand.duty, lane, round, manner) };
    if let Err(error) = duty::work(&mut turn, memory) {
        return Step::Failed(error.message);
    }
    let report = turn.report;
    if errand.subject != Subject::Lane {
        let is_trouble = |step: &Step| matches!(step, Step::Locked | Step::Failed(_));
        return report.steps.into_iter().map(|(.., step)| step).find(is_trouble).unwrap_or(Step::Done);
    }
    let left = report.steps.iter().map(|(key, ..)| Mark { due: Time::now() + SLICE, from: Start::Key(*key) });
    let marks = left.chain(report.next).chain(report.resume.map(|place| Mark::now_from(place.key)));
    marks.for_each(|mark| pending::mark(errand.duty, lane, mark));
    Step::Done
}

fn perform(errand: &Errand) -> Answer {
    let (began, mut memory) = (Time::now(), Memory::default());
    let work = || {
        errand.lanes().iter().map(|lane| work_on(errand, *lane, &mut memory)).find(|step| *step != Step::Done)
    };
    match transaction::run(|| may_work().then(work)).unwrap_or_else(|failure| Some(Some(failure.into()))) {
        Some(None) => Answer::Done { took: Time::now() - began },
        Some(Some(Step::Failed(cause))) => Answer::Failed(cause.as_str().into()),
        _ => Answer::Locked,
    }
}

/// An errand as its ticker sees it.
pub struct Sent {
    pub errand: Errand,
    at: Time,
    progress: Result<Ticket, Answer>,
}

/// A ticker has one deputy for notifications, and one for everything else.
pub fn post_of(duty: Duty) -> usize {
    usize::from(duty == Duty::Notify)
}

impl Sent {
    /// With no worker slot free, the ticker does the errand itself.
    pub fn new(errand: Errand) -> Self {
        let ticket = Ticket::take(&errand);
        let progress = ticket.filter(|ticket| DEPUTY.start(ticket.0)).ok_or_else(|| {
            ticket.into_iter().for_each(Ticket::give_back);
            settings::force(c"lock_timeout", c"500ms");
            let answer = perform(&errand);
            settings::force(c"lock_timeout", super::LOCK_TIMEOUT);
            answer
        });
        Self { errand, at: Time::now(), progress }
    }

    /// A deputy goes on when its ticker leaves, and the next ticker hears its answer.
    pub fn outstanding() -> impl Iterator<Item = Self> {
        Ticket::outstanding().into_iter().map(|(ticket, errand)| Self {
            errand,
            at: Time::now(),
            progress: Ok(ticket),
        })
    }

    /// The outcome, and the time that it took, once it is over.
    pub fn outcome(&self) -> Option<(Step, i64)> {
        let answer = match self.progress.map(Ticket::stage) {
            Err(answer) | Ok(Stage::Answered(answer)) => answer,
            Ok(Stage::Starting) if (Time::now() - self.at).abs() > START_WITHIN => {
                Answer::Failed("its deputy did not start".into())
            }
            Ok(_) => return None,
        };
        self.progress.into_iter().for_each(Ticket::give_back);
        Some(match answer {
            Answer::Done { took } => (Step::Done, took),
            Answer::Locked => (Step::Locked, 0),
            Answer::Failed(cause) => (Step::Failed(cause.as_str().into()), 0),
        })
    }
}

thread_local!(static OWN_TICKET: Cell<Option<Ticket>> = const { Cell::new(None) });
thread_local!(static OWN_DUTY: Cell<Option<(&'static Database, Duty)>> = const { Cell::new(None) });

fn on_exit() {
    OWN_TICKET.get().inspect(|ticket| ticket.answer(Answer::Locked));
    // A turn follows even if nothing is left, since readers of streams wait for one.
    OWN_DUTY.get().inspect(|(database, duty)| database.duty(*duty).wake_by(database, Time::now()));
}

pub fn main(argument: usize) {
    background::become_worker(on_exit);
    let ticket = Ticket(argument);
    OWN_TICKET.set(Some(ticket));
    shield::install(|is_committing| {
        _ = OWN_TICKET.get().inspect(|ticket| ticket.set_committing(is_committing))
    });
    let Some((database, errand)) = ticket.accept() else { return };
    OWN_DUTY.set(Database::find_or_add(database).map(|database| (database, errand.duty)));
    background::connect(Some(database), None);
    settings::force(c"lock_timeout", if errand.duty == Duty::Notify { c"0" } else { c"1s" });
    if errand.duty == Duty::Shrink {
        duty::shrink::run_errand(errand.subject);
    }
    ticket.answer(perform(&errand));
}
