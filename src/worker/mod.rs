//! The background workers: one launcher, a ticker for each database, and executors for SQL jobs.

mod duty;
mod eviction;
mod executor;
mod history;
mod launcher;
mod status;
mod ticker;

use crate::hints::pool::{self, Leg, Process, Seat};
use crate::hints::{audience, pending};
use crate::pg::background::takeover::Takeover;
use crate::pg::background::{self, WorkerKind};
use crate::pg::command::companion;
use crate::pg::hooks::{self, Moment, Statement};
use crate::pg::lock::{Mode, Subject};
use crate::pg::{Result, SECOND, Time, catalog, process, shield};
use crate::{sql_functions, worker_entry};

const LAUNCHER: WorkerKind = WorkerKind { name: c"pg_scheduler launcher", entry: c"scheduler_launcher_main" };
const TICKER: WorkerKind = WorkerKind { name: c"pg_scheduler ticker", entry: c"scheduler_ticker_main" };
const EXECUTOR: WorkerKind = WorkerKind { name: c"pg_scheduler executor", entry: c"scheduler_executor_main" };
const DEPUTY: WorkerKind = WorkerKind { name: c"pg_scheduler deputy", entry: c"scheduler_deputy_main" };
worker_entry!(scheduler_deputy_main, ticker::deputy::main);
worker_entry!(scheduler_launcher_main, launcher::main);
worker_entry!(scheduler_ticker_main, ticker::main);
worker_entry!(scheduler_executor_main, executor::main);

/// How often the tables are read without trusting any hint.
const SWEEP_EVERY: i64 = 4 * SECOND;

pub fn init() {
    hooks::on_statement(|statement| match statement {
        Statement::NeedsEmpty(database) => pool::with(|pool| pool.begin_eviction(database)),
        Statement::DropsByForce(database) => eviction::clear_for_force(database),
        Statement::NoLongerNeedsEmpty => pool::with(pool::Pool::end_eviction),
        Statement::Listens(channel) if channel == audience::CHANNEL => audience::join(),
        Statement::LoadsOurTables => hold_off_workers(),
        Statement::ChangesSubscription => pending::start_over(),
        Statement::ChangesSessionDefaults => pending::retire_workers(),
        Statement::FinishesPrepared(Moment::Before) => pending::finish_prepared(),
        Statement::FinishesPrepared(Moment::After) | Statement::Listens(_) => {}
    });
    companion::init();
    let is_expected = || executor::ticket_of_connection().is_some();
    Takeover { is_expected, main: executor::main_in_connection, on_exit: leave_seat }.install();
    if !process::is_binary_upgrade() {
        LAUNCHER.keep_running();
    }
}

/// Claims the seat that the launcher reserved, unless it has been given up meanwhile.
fn take_seat(ticket: usize) -> Option<Seat> {
    shield::install(|is_committing| pool::with(|pool| pool.set_committing(is_committing)));
    pool::with(|pool| {
        let seat = pool.seat(ticket)?;
        // A process that was given up on may still arrive beside the one that replaces it.
        seat.process.is_none().then_some(())?;
        seat.process = Some(Process::current());
        if let Some(trip) = seat.trip.as_mut().filter(|trip| trip.leg == Leg::Away) {
            trip.pid = Some(process::pid());
        }
        Some(*seat)
    })
}

fn leave_seat() {
    let last_words = background::last_words();
    pool::with(|pool| {
        if let Some(seat) = pool.own_seat() {
            seat.trip.iter_mut().for_each(|trip| trip.last_words = last_words.as_str().into());
            if !seat.begin_next_leg() {
                pool.vacate(|seat| seat.process == Some(Process::current()));
            }
        }
        pool.wake_launcher();
    });
}

fn hold_off_workers() {
    Subject::Restore.lock_for_session(Mode::Use);
    pending::start_over();
}

/// Whether neither a restore nor a subscription is loading our tables. No restore starts to load our tables until the transaction ends.
fn may_work() -> bool {
    Subject::Restore.try_lock(Mode::Observe) && !catalog::is_subscriber()
}

sql_functions!(
    fn installed() -> Result<()> {
        pending::start_over();
        Ok(())
    }

    /// A statement trigger. Our own writes bypass triggers, so only a restore fires it.
    fn hold_off_workers() -> Result<()> {
        hold_off_workers();
        Ok(())
    }

    fn library_version() -> Result<crate::pg::Text> {
        Ok(crate::pg::Text::new(catalog::VERSION))
    }

    fn now() -> Result<Time> {
        Ok(Time::now())
    }
);
