//! Keeps `cron.job` and the schedules that run a command in step.

use crate::hints::databases::Database;
use crate::hints::duties::Duty;
use crate::hints::pool;
use crate::pg::command::companion::{self, Companion};
use crate::pg::{Result, SECOND, Text, Time, Wait, transaction, warn};
use crate::queue::{Batch, Transition};
use crate::schedule::{lock_own, no_such_schedule};
use crate::store::*;
use crate::{check, sql_functions};

fn companion() -> Option<Companion> {
    (!companion::is_mirroring()).then(Companion::find).flatten()
}

/// Call once a schedule has been saved or deleted. If it has lost its command, pass it as it was.
pub(in crate::schedule) fn show(schedule: &Schedule) {
    if schedule.command.is_some() {
        companion().map(|companion| companion.call("show", &[&schedule.id]));
    }
}

/// As `show`, for the ticker, which must not wait for a row of `cron.job`.
pub(in crate::schedule) fn show_later(schedule: &Schedule) {
    if schedule.command.is_some() && companion().is_some() {
        catch_up_later();
    }
}

fn catch_up_later() {
    Database::current().inspect(|database| database.ask_for_sweep(Duty::Repair, Time::now() + SECOND));
}

/// Call once many schedules have been paused, resumed or given away.
pub(in crate::schedule) fn show_all() {
    companion().map(|companion| companion.call("show_all", &[]));
}

/// For the ticker, after a start or a restore.
pub fn catch_up() {
    let Some(companion) = companion() else { return };
    match transaction::attempt(|| Ok(companion.call("catch_up", &[]))) {
        Ok(_) => {}
        Err(failure) if failure.is_lock_conflict() => catch_up_later(),
        Err(failure) => {
            warn(&format!(
                "cron.job could not be compared with the schedules: {}",
                failure.message().to_utf8()
            ));
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Revision {
    Amend,
    CancelWaiting,
    CancelAll,
}

const REVISIONS: [(Revision, &str); 3] = [
    (Revision::Amend, "amend"),
    (Revision::CancelWaiting, "cancel waiting"),
    (Revision::CancelAll, "cancel all"),
];

fn revise(batch: &mut Batch, schedule: &Schedule, id: i64, revision: Revision) {
    while let Some(mut job) = JOB_BY_ID.get(id)
        && let Some(queue) = batch.queue(job.queue_id)
    {
        let change = match revision {
            // With its row locked it could not end, and the caller may go on to wait for its tables.
            Revision::CancelAll if job.state == State::Running => {
                return Chore::new(ChoreKind::CancelRun, schedule.id, id).leave();
            }
            _ if job.state == State::Running => return,
            Revision::Amend if job.runner != schedule.owner || job.step.is_some() => return,
            Revision::Amend => queue.update(&mut job, Transition::Amend, Wait::Block, |job| {
                (job.command, job.database) = (schedule.command.clone(), schedule.database.clone());
            }),
            _ => batch.finish(&queue, job, Transition::Cancel, Wait::Block),
        };
        if change.done() {
            return;
        }
    }
}

sql_functions!(
    /// A run that makes the change itself is left to finish.
    fn cron_revise_runs(name: Text, how: Text) -> Result<()> {
        let revision = check::one_of("how", &how, &REVISIONS)?;
        let schedule = lock_own(&name)?.ok_or_else(|| no_such_schedule(&name))?;
        let own =
            pool::with(|pool| pool.own_seat().filter(|seat| seat.trip.is_none())?.job).map(|(id, _)| id);
        Batch::run(|batch| {
            for id in schedule.unfinished_jobs().into_keys().filter(|id| Some(*id) != own) {
                revise(batch, &schedule, id, revision);
            }
            Ok(())
        })
    }
);
