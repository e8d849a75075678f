//! One database's loop: give each duty that is due one transaction, then sleep until the next is.
//!
//! `agenda` shares a duty's time between the lanes in its `line`, `lane` keeps what each has set aside, `sweep` finds
//! work that no mark tells of, and `deputy` takes what cannot be cut short.

mod agenda;
pub mod deputy;
mod lane;
mod line;
mod sweep;

use super::duty::Memory;
use super::{SWEEP_EVERY, leave_seat, take_seat};
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Mark};
use crate::hints::waiters::Bell;
use crate::hints::{board, errands, pool, troubles};
use crate::pg::catalog::{self, Installation};
use crate::pg::{MILLISECOND, SECOND, Time, background, process, settings, transaction, warn};
use agenda::{Agenda, Outcome};
use deputy::Sent;
use std::cell::Cell;
use std::ffi::CStr;
use std::sync::atomic::Ordering::SeqCst;
use sweep::Sweep;

/// Whoever holds a lock that we want, the other lanes must not wait for them.
const LOCK_TIMEOUT: &CStr = c"20ms";
/// How long it goes on with due work once another database needs its seat.
const LEAVE_WITHIN: i64 = 250 * MILLISECOND;

struct Ticker {
    database: &'static Database,
    agendas: [Agenda; Duty::ALL.len()],
    memory: Memory,
    deputies: [Option<Sent>; 2],
    /// The duty to ask first for an errand, so that all get their turn.
    next_errand: usize,
}

fn installation() -> Installation {
    transaction::run(catalog::installation).unwrap_or(Installation::Current)
}

fn is_installed() -> bool {
    installation() == Installation::Current
}

impl Ticker {
    fn new(database: &'static Database, sweep: impl Fn(Duty) -> Sweep) -> Self {
        let mut agendas = Duty::ALL.map(|duty| Agenda::new(duty, sweep(duty)));
        let (memory, mut deputies, next_errand): (_, [_; 2], _) = Default::default();
        for sent in Sent::outstanding() {
            agendas[sent.errand.duty as usize].adopt(&sent.errand);
            let post = deputy::post_of(sent.errand.duty);
            deputies[post] = Some(sent);
        }
        troubles::list().iter().for_each(|trouble| agendas[trouble.duty as usize].inherit(trouble));
        Self { database, agendas, memory, deputies, next_errand }
    }

    fn sweep(&mut self, duties: [Duty; 2]) {
        duties.into_iter().for_each(|duty| self.agendas[duty as usize].sweep.ask());
    }

    /// Forgets all that it knew if the server, the extension, the data or the clock is new.
    fn check_for_fresh_start(&mut self) {
        // The clock may have been ahead for only a part of the last pass.
        let (latest, now) = (Time::take_latest_reading(), Time::now());
        let has_gone_back = latest.max(Time(self.database.last_pass.swap(now.0, SeqCst))) > now + SECOND;
        if self.database.duty(Duty::Review).must_sweep.swap(false, SeqCst) || has_gone_back {
            *self = Self::new(self.database, Sweep::new);
            self.sweep([Duty::Review, Duty::Repair]);
        }
        if self.database.was_enabled.swap(settings::enabled(), SeqCst) != settings::enabled() {
            self.sweep([Duty::Fire, Duty::Announce]);
        }
    }

    fn due(&self, duty: Duty, now: Time) -> Time {
        let agenda = &self.agendas[duty as usize];
        if duty == Duty::Notify && self.deputies[deputy::post_of(duty)].is_some() {
            return Time::MAX;
        }
        let times = [agenda.needed_at(now), agenda.sweep.due(now), self.database.duty(duty).posted.get()];
        times.into_iter().flatten().fold(Time::MAX, Time::min).max(agenda.not_before)
    }

    fn perform(&mut self, duty: Duty) -> Outcome {
        let (database, state) = (self.database, self.database.duty(duty));
        // Whatever is counted here has posted its marks by the time that we collect them.
        let published = database.published.load(SeqCst);
        state.planned.replace(state.due());
        state.posted.replace(None);
        let is_asked = duty != Duty::Review && state.must_sweep.swap(false, SeqCst);
        for (duty, lane, mark) in board::collect(database) {
            self.agendas[duty as usize].mark(lane, mark);
        }
        let agenda = &mut self.agendas[duty as usize];
        if is_asked {
            agenda.sweep.ask();
        }
        let (outcome, now) = (agenda.perform(database, &mut self.memory), Time::now());
        state.planned.replace(agenda.needed_at(now));
        if outcome == Outcome::Succeeded {
            state.succeeded_at.replace(Some(now));
        }
        if duty == Duty::Sequence {
            if !agenda.is_due(now)
                && agenda.sweep.needed_at(now).is_none()
                && !agenda.has_errands()
                && self.deputies[0].is_none()
            {
                database.sequenced.fetch_max(published, SeqCst);
            }
            Bell::streams().ring();
        }
        outcome
    }

    fn hear_from_deputies(&mut self) {
        for post in &mut self.deputies {
            if let Some((step, took)) = post.as_ref().and_then(Sent::outcome)
                && let Some(Sent { errand, .. }) = post.take()
            {
                self.agendas[errand.duty as usize].take_answer(&errand, &step, took);
                self.database.duty(errand.duty).wake_by(self.database, Time::now());
            }
        }
    }

    fn send_deputies(&mut self) {
        self.next_errand = (self.next_errand + 1) % Duty::ALL.len();
        for duty in Duty::ALL.into_iter().cycle().skip(self.next_errand).take(Duty::ALL.len()) {
            let post = &mut self.deputies[deputy::post_of(duty)];
            if post.is_none() {
                *post = self.agendas[duty as usize].take_errand().map(Sent::new);
            }
        }
    }

    /// Returns false if the extension is no longer there to serve.
    fn pass(&mut self, is_late: bool) -> bool {
        self.check_for_fresh_start();
        self.hear_from_deputies();
        for duty in Duty::ALL {
            let now = Time::now();
            self.agendas[duty as usize].sweep.is_last = is_late;
            if self.due(duty, now) <= now
                && self.perform(duty) != Outcome::Succeeded
                && !is_serving(self.database)
            {
                return false;
            }
        }
        self.send_deputies();
        self.hear_from_deputies();
        true
    }

    fn sleep(&self, longest: i64) {
        let next = || {
            let now = Time::now();
            let has_errand = |duty: Duty| {
                self.agendas[duty as usize].has_errands() && self.deputies[deputy::post_of(duty)].is_none()
            };
            Duty::ALL
                .map(|duty| if has_errand(duty) { now } else { self.due(duty, now) })
                .into_iter()
                .fold(Time::MAX, Time::min)
        };
        self.database.watch(next());
        process::sleep((next() - Time::now()).min(longest));
        // While it works, no commit needs to signal it.
        self.database.watch(Time::MIN);
    }

    /// A sweep in progress is finished first, or none would ever reach its last lanes.
    fn may_leave(&self, is_late: bool) -> bool {
        let now = Time::now();
        let has_work = |duty: Duty| {
            let agenda = &self.agendas[duty as usize];
            // What a pass has enqueued is announced now rather than by the next ticker.
            let soon = if duty == Duty::Announce { now + 10 * MILLISECOND } else { now };
            self.due(duty, now) <= soon && (!is_late || agenda.is_sweeping())
        };
        !Duty::ALL.into_iter().any(has_work)
    }

    /// Leaves for the next ticker what its sweeps would not find.
    fn hand_back(&self) {
        self.database.last_pass.fetch_max(Time::take_latest_reading().0, SeqCst);
        for (duty, agenda) in Duty::ALL.into_iter().zip(&self.agendas) {
            let now = Time::now();
            let needed_at =
                agenda.needed_at(now).into_iter().chain(agenda.has_errands().then_some(now)).min();
            self.database.duty(duty).planned.replace(needed_at.map(|time| time.max(agenda.not_before)));
            agenda.sweep.bequeath(self.database.duty(duty));
            if !duty.is_swept() {
                agenda.lanes().for_each(|lane| board::post(self.database, duty, lane, Mark::whole_lane()));
                agenda.sweep.needed_at(now).inspect(|due| self.database.ask_for_sweep(duty, *due));
            }
        }
    }
}

/// Whether the current version is installed. If not, the database needs no ticker until a commit says so.
fn is_serving(database: &Database) -> bool {
    // Cleared before looking: a `CREATE EXTENSION` that we miss sets them again.
    let posted = Duty::ALL.map(|duty| database.duty(duty).posted.replace(None));
    let installation = installation();
    database.has_extension.store(installation != Installation::Absent, SeqCst);
    if installation == Installation::Current {
        Duty::ALL
            .into_iter()
            .zip(posted)
            .for_each(|(duty, due)| _ = due.inspect(|due| database.duty(duty).wake_by(database, *due)));
        return true;
    }
    if installation == Installation::OtherVersion {
        warn("pg_scheduler is idle in this database until ALTER EXTENSION pg_scheduler UPDATE is run");
    }
    if installation == Installation::Subscriber {
        database.rests_until.store((Time::now() + SECOND).0, SeqCst);
    }
    database.duty(Duty::Review).must_sweep.store(true, SeqCst);
    errands::end_deputies(|oid| oid == database.oid());
    Duty::ALL.into_iter().for_each(|duty| _ = database.duty(duty).planned.replace(None));
    troubles::forget(|oid| oid == database.oid());
    database.last_pass.store(Time::now().0, SeqCst);
    false
}

thread_local!(static UNFINISHED: Cell<Option<&'static Database>> = const { Cell::new(None) });

fn on_exit() {
    if let Some(database) = UNFINISHED.get() {
        database.rests_until.store((Time::now() + SECOND).0, SeqCst);
        database.start_over();
        database.ask_for_sweep(Duty::Notify, Time::now());
    }
    leave_seat();
}

pub fn main(ticket: usize) {
    background::become_worker(on_exit);
    let Some(seat) = take_seat(ticket) else { return };
    let Some(database) = Database::find_or_add(seat.database) else { return };
    UNFINISHED.set(Some(database));
    database.needs_new_ticker.store(false, SeqCst);
    background::connect(Some(seat.database), None);
    settings::force(c"lock_timeout", LOCK_TIMEOUT);
    let (mut ticker, mut leaves_at) =
        (Ticker::new(database, |duty| Sweep::inherit(duty, database.duty(duty))), None::<Time>);
    let mut is_needed = is_serving(database);
    while is_needed {
        process::housekeeping();
        let is_late = leaves_at.is_some_and(|time| !(0..=LEAVE_WITHIN).contains(&(time - Time::now())));
        is_needed = ticker.pass(is_late);
        if pool::with(|pool| pool.seat(ticket).is_none_or(|seat| seat.must_leave)) {
            leaves_at.get_or_insert(Time::now() + LEAVE_WITHIN);
        }
        if is_needed && leaves_at.is_some() && ticker.may_leave(is_late) {
            ticker.hand_back();
            break;
        }
        if is_needed {
            ticker.sleep(if leaves_at.is_some() { LEAVE_WITHIN } else { SWEEP_EVERY });
        }
    }
    UNFINISHED.set(None);
}
