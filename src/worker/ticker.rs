//! One database's loop: perform each duty that is due, then sleep until the next is.

use super::announcer::Announcer;
use super::firer::Firer;
use super::pruner::Pruner;
use super::{SWEEP_EVERY, chores, leave_seat, may_work, rescuer, review, take_seat, tallier};
use crate::hints::databases::{Database, Duty, Mark};
use crate::hints::pool;
use crate::hints::waiters::Bell;
use crate::pg::background;
use crate::pg::catalog::{self, Installation};
use crate::pg::{MILLISECOND, MINUTE, SECOND, Time, process, settings, transaction, warn};
use crate::store::OUTBOX_IN_ORDER;
use crate::stream::sequencer;
use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

const RETRY_AFTER: i64 = 250 * MILLISECOND;

/// Why a duty was not done.
pub(super) enum Setback {
    /// A lock or a restore is in the way.
    Blocked,
    Failed(String),
}

/// Runs one of the ticker's transactions.
pub(super) fn transact<T>(work: impl FnOnce() -> T) -> Result<T, Setback> {
    match transaction::run(|| may_work().then(work)) {
        Ok(result) => result.ok_or(Setback::Blocked),
        Err(failure) if failure.is_lock_conflict() => Err(Setback::Blocked),
        Err(failure) => Err(Setback::Failed(failure.message().to_utf8().into_owned())),
    }
}

/// The least time between two runs of a duty that has no backlog. It coalesces bursts.
fn pace(duty: Duty) -> i64 {
    match duty {
        Duty::Sweep | Duty::Fire | Duty::Sequence => 0,
        Duty::Chores => 2 * MILLISECOND,
        Duty::Announce | Duty::Rescue | Duty::Expire | Duty::Tally => 10 * MILLISECOND,
        Duty::Prune => SECOND,
    }
}

#[derive(Clone, Copy)]
struct Plan {
    mark: Mark,
    not_before: Time,
}

struct Ticker {
    database: &'static Database,
    plans: [Plan; Duty::ALL.len()],
    firer: Firer,
    announcer: Announcer,
    pruner: Pruner,
    deep_sweep_at: Time,
    was_enabled: bool,
}

impl Ticker {
    fn new(database: &'static Database) -> Self {
        Self {
            database,
            plans: [Plan { mark: Mark::now_from(i64::MAX), not_before: Time::MIN }; Duty::ALL.len()],
            firer: Firer::default(),
            announcer: Announcer::default(),
            pruner: Pruner::default(),
            deep_sweep_at: Time::MIN,
            was_enabled: settings::enabled(),
        }
    }

    fn due(&self, duty: Duty) -> Time {
        let plan = self.plans[duty as usize];
        plan.mark.due.min(self.database.peek(duty).due).max(plan.not_before)
    }

    /// Has the duties start from the beginning of their indexes. `from` the very start, it also
    /// forgets all it knew: the server, the extension, the data or the clock is new.
    fn sweep(&mut self, mark: Mark, now: Time) -> Result<Mark, Setback> {
        if mark.from == i64::MIN {
            transact(|| review::review(now))?;
            *self = Self::new(self.database);
        }
        let mut duties =
            vec![Duty::Fire, Duty::Rescue, Duty::Expire, Duty::Chores, Duty::Sequence, Duty::Announce];
        // Nothing waits for these two, and behind an old snapshot their scans are the longest.
        if now >= self.deep_sweep_at || settings::allows_prepared_transactions() {
            duties.push(Duty::Tally);
        }
        if now >= self.deep_sweep_at {
            duties.push(Duty::Prune);
            self.deep_sweep_at = now + MINUTE;
        }
        duties.into_iter().for_each(|duty| self.plans[duty as usize].mark = Mark::EVERYTHING);
        self.announcer.distrust_hints();
        Ok(Mark { due: now + SWEEP_EVERY, from: i64::MAX })
    }

    fn sequence(&self, mark: Mark) -> Result<Mark, Setback> {
        // Whatever is counted here has left its position by the time that we look again below.
        let published = self.database.published.load(SeqCst);
        let reached = transact(|| {
            let (mut from, mut outbox) = (mark.from, OUTBOX_IN_ORDER.all().at_least(mark.from).rows());
            // An event that committed before one that this scan sees must be numbered before it.
            while self.database.peek(Duty::Sequence).from < from {
                from = self.database.peek(Duty::Sequence).from;
                outbox = OUTBOX_IN_ORDER.all().at_least(from).rows();
            }
            sequencer::sequence(outbox)
        })?;
        if let Some(from) = reached {
            return Ok(Mark::now_from(from));
        }
        self.database.sequenced.fetch_max(published, SeqCst);
        Bell::streams().ring();
        Ok(Mark::NONE)
    }

    fn perform(&mut self, duty: Duty, mark: Mark, now: Time) -> Result<Mark, Setback> {
        match duty {
            Duty::Sweep => self.sweep(mark, now),
            Duty::Fire if !settings::enabled() => Ok(Mark::NONE),
            Duty::Fire => self.firer.run(mark),
            Duty::Rescue => transact(|| rescuer::rescue(mark)),
            Duty::Expire => transact(|| rescuer::expire(mark)),
            Duty::Chores => transact(|| chores::run(mark)),
            Duty::Sequence => self.sequence(mark),
            Duty::Announce => self.announcer.run(self.database, mark),
            Duty::Tally => transact(|| tallier::run(mark)),
            Duty::Prune => self.pruner.run(mark),
        }
    }

    /// Returns false if the extension is no longer there to serve.
    fn pass(&mut self) -> bool {
        // The clock may have been ahead for only a part of the last pass.
        let (latest, now) = (Time::take_latest_reading(), Time::now());
        if latest.max(Time(self.database.last_pass.swap(now.0, SeqCst))) > now + SECOND {
            *self = Self::new(self.database);
            self.plans[Duty::Sweep as usize].mark = Mark::EVERYTHING;
        }
        if std::mem::replace(&mut self.was_enabled, settings::enabled()) != settings::enabled() {
            self.plans[Duty::Sweep as usize].mark.due = Time::MIN;
        }
        for duty in Duty::ALL {
            let now = Time::now();
            if self.due(duty) > now {
                continue;
            }
            let mark = self.plans[duty as usize].mark.and(self.database.take(duty));
            self.plans[duty as usize] = match self.perform(duty, mark, now) {
                Ok(mark) => {
                    Plan { mark, not_before: if mark.due == Time::MIN { now } else { now + pace(duty) } }
                }
                Err(Setback::Blocked) => Plan { mark, not_before: now + RETRY_AFTER },
                Err(Setback::Failed(_)) if !is_installed(self.database) => return false,
                Err(Setback::Failed(cause)) => {
                    warn(&format!("pg_scheduler will try its {duty:?} duty again: {cause}"));
                    Plan { mark, not_before: now + SWEEP_EVERY }
                }
            };
        }
        true
    }

    fn sleep(&self) {
        let next = || Duty::ALL.map(|duty| self.due(duty)).into_iter().fold(Time::MAX, Time::min);
        self.database.watch(next());
        process::sleep((next() - Time::now()).min(SWEEP_EVERY));
        // While it works, no commit needs to signal it.
        self.database.watch(Time::MIN);
    }

    /// Leaves its deadlines for the launcher. The next ticker starts with a sweep anyway.
    fn hand_back(&self) {
        self.database.last_pass.fetch_max(Time::take_latest_reading().0, SeqCst);
        for (duty, plan) in Duty::ALL
            .into_iter()
            .zip(self.plans)
            .filter(|(duty, plan)| *duty != Duty::Sweep || plan.mark.from == i64::MIN)
        {
            self.database.mark(duty, Mark { due: plan.mark.due.max(plan.not_before), from: plan.mark.from });
        }
    }
}

fn is_installed(database: &Database) -> bool {
    // Cleared before looking: a `CREATE EXTENSION` that we miss sets them again.
    let marks = Duty::ALL.map(|duty| (duty, database.take(duty)));
    let installation = transaction::run(catalog::installation).unwrap_or(Installation::Current);
    database.has_extension.store(installation != Installation::Absent, SeqCst);
    match installation {
        Installation::Current => marks.into_iter().for_each(|(duty, mark)| database.mark(duty, mark)),
        Installation::OtherVersion => {
            warn("pg_scheduler is idle in this database until ALTER EXTENSION pg_scheduler UPDATE is run")
        }
        Installation::Absent => {}
    }
    if installation != Installation::Current {
        database.last_pass.store(Time::now().0, SeqCst);
    }
    installation == Installation::Current
}

thread_local!(static UNFINISHED: Cell<Option<&'static Database>> = const { Cell::new(None) });

fn on_exit() {
    if let Some(database) = UNFINISHED.get() {
        database.rests_until.store((Time::now() + SECOND).0, SeqCst);
        database.mark(Duty::Sweep, Mark::EVERYTHING);
    }
    leave_seat();
}

pub fn main(ticket: usize) {
    background::become_worker(on_exit);
    let Some(seat) = take_seat(ticket) else { return };
    let Some(database) = Database::find_or_add(seat.database) else { return };
    UNFINISHED.set(Some(database));
    background::connect(Some(seat.database), None);
    // Whoever holds a lock that we want, the other schedules must not wait for them.
    settings::force(c"lock_timeout", c"20ms");
    let mut ticker = Ticker::new(database);
    let mut is_serving = is_installed(database);
    while is_serving {
        process::housekeeping();
        is_serving = ticker.pass();
        if is_serving && pool::with(|pool| pool.seat(ticket).is_none_or(|seat| seat.must_leave)) {
            // What the pass enqueued is announced now rather than by the next ticker.
            ticker.plans[Duty::Announce as usize].not_before = Time::MIN;
            ticker.pass();
            ticker.hand_back();
            break;
        }
        if is_serving {
            ticker.sleep();
        }
    }
    UNFINISHED.set(None);
}
