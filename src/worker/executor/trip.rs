//! A command for another database. A process is bound to one, so three take turns in the seat: the first
//! claims the job, the second runs the command there, and the third settles it and goes on as any executor.
//!
//! None of them waits for another, so a single worker slot is enough.

use super::settle::Settlement;
use super::{Executor, Task, express, is_past, label};
use crate::hints::pool::{self, GRACE_AFTER_CANCEL, Leg, Trip};
use crate::pg::background::{self, parcel::Parcel};
use crate::pg::command::{Command, Completion, portable};
use crate::pg::{Failure, Text, Time, process, transaction};
use crate::worker::history;

pub(super) fn refusal(sqlstate: &str, obstacle: &str) -> Failure {
    Failure::new(sqlstate, &format!("the command was not run: {obstacle}"))
}

fn with_trip<T>(executor: &Executor, work: impl FnOnce(&mut Trip) -> T) -> Option<T> {
    executor.with_seat(|seat| seat.trip.as_mut().map(work)).flatten()
}

/// Leaves the command in the seat. This process must then exit. Call in a transaction.
pub(super) fn set_out(executor: &Executor, task: &Task, name: &Text) -> Result<(), Failure> {
    let place = format!("database {name}");
    let database =
        process::database_named(name).ok_or_else(|| refusal("3D000", &format!("{place} does not exist")))?;
    if let Some(obstacle) = task.role.obstacle_in(database, &place) {
        return Err(refusal("42501", &obstacle));
    }
    if task.role.is_shut_out_of(database) {
        return Err(refusal("53300", &format!("its role or {place} has CONNECTION LIMIT 0")));
    }
    let trip = Trip {
        is_short: task.is_short_trip,
        leg: Leg::Leaving,
        database,
        role: task.role,
        deadline: task.deadline,
        command: Some(portable::pack_command(&task.command, &task.payload)),
        outcome: None,
        pid: None,
        is_stopped: false,
        last_words: "".into(),
        has_timed_out: false,
    };
    // The deadline is for the process that runs the command.
    executor.with_seat(|seat| (seat.trip, seat.terminate_at) = (Some(trip), None));
    Ok(())
}

fn run_there(executor: &Executor, trip: &Trip, parcel: Parcel) -> Result<Completion, Failure> {
    let (text, payload) = transaction::run(|| {
        let command = portable::unpack_command(parcel)?;
        // Before version 17, the server lets a worker in without LOGIN.
        trip.role.connection_obstacle().map_or(Ok(command), |obstacle| Err(refusal("42501", &obstacle)))
    })??;
    let may_go_on = || !is_past(trip.deadline) && with_trip(executor, |trip| trip.is_stopped) == Some(false);
    let mut completion = None;
    if may_go_on() {
        Command { text: text.bytes(), deadline: trip.deadline }.run(&payload, |done| {
            completion = may_go_on().then(|| done.clone());
            executor.let_go();
            completion.is_some()
        })?;
    }
    completion.ok_or_else(|| Failure::new("57014", "the command was stopped, and rolled back"))
}

pub(super) fn visit(executor: &Executor, claim: (i64, i64), connect: impl Fn()) -> Result<(), Failure> {
    background::keep_last_words();
    let trip = pool::with(|pool| {
        pool.wake_launcher();
        let seat = pool.seat(executor.ticket)?;
        seat.terminate_at = seat.trip?.deadline.map(|deadline| deadline + GRACE_AFTER_CANCEL);
        seat.trip
    });
    let Some(trip) = trip else { return Ok(()) };
    connect();
    label(claim);
    let Some(parcel) = with_trip(executor, |trip| trip.command.take()).flatten() else { return Ok(()) };
    let started = Time::now();
    let outcome = run_there(executor, &trip, parcel);
    if outcome.is_ok() && trip.is_short {
        express::note_success(started);
    }
    let has_timed_out = outcome.is_err() && is_past(trip.deadline);
    executor.let_go();
    let parcel = transaction::run(|| portable::pack_outcome(&outcome))?;
    with_trip(executor, |trip| (trip.outcome, trip.has_timed_out) = (Some(parcel), has_timed_out));
    Ok(())
}

pub(super) fn come_back(executor: &Executor, claim: (i64, i64), connect: impl Fn()) -> Result<(), Failure> {
    let Some(trip) = executor.with_seat(|seat| seat.trip.take()).flatten() else { return Ok(()) };
    // Connecting fails if the database is gone, so the parcels are freed first.
    trip.command.into_iter().for_each(Parcel::discard);
    let has_timed_out = trip.has_timed_out || (trip.outcome.is_none() && is_past(trip.deadline));
    let outcome = trip.outcome.map(|parcel| parcel.open(|parts| parts.map(Vec::from)));
    connect();
    let (outcome, has_history) = transaction::run(|| {
        let lost = || {
            let cause = trip.last_words.as_str();
            Err(Failure::new("08006", &format!("the executor in the job's database ended: {cause}")))
        };
        (outcome.map_or_else(lost, portable::unpack_outcome), history::is_installed())
    })?;
    let mut settlement = Settlement::new(claim, has_history, trip.pid.unwrap_or(0));
    let is_acked = match &outcome {
        Ok(completion) => transaction::run(|| settlement.ack(completion))?,
        Err(_) => false,
    };
    let settled = if is_acked { settlement.close() } else { settlement.fail(outcome.err(), has_timed_out) };
    executor.let_go();
    settled
}
