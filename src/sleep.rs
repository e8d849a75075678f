//! The loop of the procedures that sleep until something has happened.

use crate::hints::sleepers;
use crate::hints::waiters::Bell;
use crate::pg::function::MayCommit;
use crate::pg::{Interval, Procedure, Result, SECOND, Time, process, transaction};
use crate::{check, error};

/// Looks this often in case a hint was lost and no ticker is there to notice.
const LONGEST_SLEEP: i64 = 4 * SECOND;

pub enum Look<T> {
    Found(T),
    AgainAt(Time),
}

pub fn sleep_until<T>(
    may_commit: MayCommit,
    timeout: Option<Interval>,
    bells: &[Bell],
    mut look: impl FnMut(Time) -> Result<Look<T>>,
) -> Result<Option<T>> {
    let deadline = Time::now() + check::span("timeout", timeout)?.unwrap_or(30 * SECOND);
    if transaction::is_standby() {
        return Err(error!(WrongState, "cannot wait on a standby").hint("Connect to the primary."));
    }
    let procedure = Procedure::enter(may_commit).ok_or_else(|| {
        error!(WrongState, "cannot wait inside a transaction block or a function")
            .hint("CALL it with autocommit on.")
    })?;
    let found = loop {
        bells.iter().for_each(|bell| bell.listen());
        let now = Time::now();
        match procedure.look(|| look(now))? {
            Look::Found(found) => break Some(found),
            Look::AgainAt(_) if now >= deadline => break None,
            Look::AgainAt(time) => {
                procedure.commit();
                process::sleep((time.min(deadline) - Time::now()).min(LONGEST_SLEEP));
                // A job claimed for a consumer that has gone would be stuck until its lease lapses.
                if process::has_client_left() {
                    break None;
                }
            }
        }
    };
    sleepers::leave();
    Ok(found)
}
