//! Sending a job a signal.

use crate::access::Right;
use crate::pg::role::Role;
use crate::pg::{Json, Result, Text};
use crate::queue::transition::suspension;
use crate::queue::{Batch, require_issued};
use crate::store::*;
use crate::{check, error, sql_functions};

const MOST_UNTAKEN: usize = 1_000;

sql_functions!(
    fn signal(id: i64, name: Text, payload: Option<Json>) -> Result<bool> {
        check::name("name", &name)?;
        check::json("payload", &payload)?;
        JOBS.expect_write();
        Batch::run(|batch| {
            let Some(job) = find_job(id) else { return require_issued(id).map(|()| false) };
            let Some(queue) = batch.queue(job.queue_id) else { return Ok(false) };
            batch.require(Role::current(), &queue, Right::Enqueue)?;
            if job.is_finished() {
                return Ok(false);
            }
            let payload = payload.unwrap_or_else(Json::empty_object);
            if suspension::deliver(&queue, &job, &name, &payload) {
                return Ok(true);
            }
            let signals = SIGNAL_BY_JOB.eq(id);
            let gate = signals.gate();
            // Signals of other names must not keep out the one that would wake it.
            if job.awaited_signal.as_ref() != Some(&name)
                && signals.dirty_rows().nth(MOST_UNTAKEN - 1).is_some()
            {
                return Err(error!(PastLimit, "job {id} has {MOST_UNTAKEN} signals that it has not taken"));
            }
            SIGNALS.insert(Signal { job_id: id, id: IDS.next(), name, payload });
            drop(gate);
            suspension::wake_now_or_later(batch, job);
            Ok(true)
        })
    }
);
