//! The background workers: one launcher, a ticker for each database, and executors for SQL jobs.

mod announcer;
mod chores;
mod eviction;
mod executor;
mod firer;
mod launcher;
mod pruner;
mod rescuer;
mod review;
mod tallier;
mod ticker;

use crate::hints::databases::{Database, Duty, Mark};
use crate::hints::pending;
use crate::hints::pool::{self, Process, Seat};
use crate::pg::background::WorkerKind;
use crate::pg::function::OneRow;
use crate::pg::hooks::{self, Moment, Statement};
use crate::pg::lock::{Mode, Subject};
use crate::pg::{Result, SECOND, Time, settings};
use crate::pg::{process, shield};
use crate::{record, sql_functions, worker_entry};
use std::sync::atomic::Ordering::SeqCst;

const LAUNCHER: WorkerKind = WorkerKind { name: c"pg_scheduler launcher", entry: c"scheduler_launcher_main" };
const TICKER: WorkerKind = WorkerKind { name: c"pg_scheduler ticker", entry: c"scheduler_ticker_main" };
const EXECUTOR: WorkerKind = WorkerKind { name: c"pg_scheduler executor", entry: c"scheduler_executor_main" };
worker_entry!(scheduler_launcher_main, launcher::main);
worker_entry!(scheduler_ticker_main, ticker::main);
worker_entry!(scheduler_executor_main, executor::main);

/// How often the tables are read without trusting any hint.
const SWEEP_EVERY: i64 = 4 * SECOND;
/// How many rows one of the ticker's transactions handles.
const BATCH: usize = 2_000;

pub fn init() {
    hooks::on_statement(|statement| match statement {
        Statement::NeedsEmpty(database) => pool::with(|pool| pool.begin_eviction(database)),
        Statement::DropsByForce(database) => eviction::clear_for_force(database),
        Statement::NoLongerNeedsEmpty => pool::with(pool::Pool::end_eviction),
        Statement::ChangesSessionDefaults => pending::retire_executors(),
        Statement::FinishesPrepared(Moment::Before | Moment::After) => {}
    });
    if !process::is_binary_upgrade() {
        LAUNCHER.keep_running();
    }
}

/// Claims the seat that the launcher reserved, unless it has been given up meanwhile.
fn take_seat(ticket: usize) -> Option<Seat> {
    shield::install(|is_committing| pool::with(|pool| pool.set_committing(is_committing)));
    pool::with(|pool| {
        let seat = pool.seat(ticket)?;
        seat.process = Some(Process::current());
        Some(*seat)
    })
}

fn leave_seat() {
    pool::with(|pool| {
        pool.vacate(|seat| seat.process == Some(Process::current()));
        pool.wake_launcher();
    });
}

/// Whether no restore is in progress. None starts to load our tables until the transaction ends.
fn may_work() -> bool {
    Subject::Restore.try_lock(Mode::Observe)
}

record! {
    struct Status {
        has_launcher: bool,
        has_ticker: bool,
        last_pass_at: Option<Time>,
        executors: i32,
        max_executors: i32,
        waiting_queues: i32,
        is_short_of_slots: bool,
    }
}

sql_functions!(
    fn installed() -> Result<()> {
        pending::mark(Duty::Sweep, Mark::EVERYTHING);
        Ok(())
    }

    /// A statement trigger. Our own writes bypass triggers, so only a restore fires it.
    fn hold_off_workers() -> Result<()> {
        Subject::Restore.lock_for_session(Mode::Use);
        pending::mark(Duty::Sweep, Mark::EVERYTHING);
        Ok(())
    }

    fn library_version() -> Result<crate::pg::Text> {
        Ok(crate::pg::Text::new(crate::pg::catalog::VERSION))
    }

    fn now() -> Result<Time> {
        Ok(Time::now())
    }

    fn worker_status() -> Result<OneRow<Status>> {
        let here = process::database();
        let last_pass = Database::current().map_or(0, |database| database.last_pass.load(SeqCst));
        Ok(OneRow(pool::with(|pool| Status {
            has_launcher: pool.launcher.is_some(),
            has_ticker: {
                pool.seats().any(|seat| seat.is_ticker() && seat.database == here && seat.process.is_some())
            },
            last_pass_at: (last_pass != 0).then_some(Time(last_pass)),
            executors: pool.seats().filter(|seat| !seat.is_ticker()).count() as i32,
            max_executors: settings::max_executors() as i32,
            waiting_queues: pool.demands().iter().filter(|demand| demand.database == here).count() as i32,
            is_short_of_slots: pool.short_of_slots_at.is_some_and(|at| Time::now() - at < 2 * SWEEP_EVERY),
        })))
    }
);
