//! The SQL job that this process is running, as its command sees it.

use super::claim::Claimed;
use crate::pg::{Json, Result};
use crate::queue::LiveQueue;
use crate::store::*;
use crate::{check, error, sql_functions};
use std::cell::RefCell;

struct Current {
    id: i64,
    result: Option<Json>,
}

thread_local!(static CURRENT: RefCell<Option<Current>> = const { RefCell::new(None) });

pub fn begin(id: i64) {
    CURRENT.set(Some(Current { id, result: None }));
}

/// Returns what the command has set as its result.
pub fn end() -> Option<Json> {
    CURRENT.take()?.result
}

sql_functions!(
    fn current_job() -> Result<Vec<Claimed>> {
        let job = CURRENT.with_borrow(|current| Some(current.as_ref()?.id)).and_then(|id| JOB_BY_ID.get(id));
        Ok(Vec::from_iter(job.and_then(|job| Some(Claimed::new(&*LiveQueue::with_id(job.queue_id)?, job)))))
    }

    fn set_result(result: Option<Json>) -> Result<()> {
        check::json("result", &result)?;
        let result = result.as_ref().map(Json::detached);
        let set = CURRENT.with_borrow_mut(|current| current.as_mut().map(|current| current.result = result));
        set.ok_or_else(|| {
            error!(WrongState, "set_result works only inside a SQL job")
                .hint("A consumer passes its result to scheduler.ack.")
        })
    }
);
