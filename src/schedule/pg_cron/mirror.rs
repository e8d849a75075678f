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

/// Call once a schedule has been saved or deleted.
pub(in crate::schedule) fn show(schedule: i64) {
    companion().map(|companion| companion.call("show", &[&schedule]));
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
        Err(failure) if failure.is_lock_conflict() => {
            Database::current()
                .inspect(|database| database.ask_for_sweep(Duty::Repair, Time::now() + SECOND));
        }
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
        && (job.state != State::Running || revision == Revision::CancelAll)
        && let Some(queue) = batch.queue(job.queue_id)
    {
        let change = match revision {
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
