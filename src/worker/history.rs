//! Keeps `cron.job_run_details`, where that exists.

use crate::hints::databases::Database;
use crate::hints::pool;
use crate::pg::command::Completion;
use crate::pg::command::companion::{Argument, Companion};
use crate::pg::{Failure, MILLISECOND, MINUTE, SECOND, Text, Time, process, transaction, warn};
use crate::store::*;
use std::sync::atomic::Ordering::SeqCst;

/// A new executor also reads the catalogs.
const FREE_PAGES: i64 = 1_000;
const REST_FOR_PAGE: i64 = 5 * MILLISECOND;

type Claim = (i64, i64);

/// How a run ended, in pg_cron's words.
pub struct Ending {
    has_succeeded: bool,
    message: Vec<u8>,
    pid: Option<i32>,
}

impl Ending {
    pub fn success(completion: &Completion, pid: i32) -> Self {
        let message = match completion.rows {
            Some(1) => "1 row".into(),
            Some(rows) => format!("{rows} rows"),
            None => completion.tag.clone(),
        };
        Self { has_succeeded: true, message: message.into(), pid: Some(pid) }
    }

    /// As libpq prints it.
    pub fn error(failure: &Failure, pid: i32) -> Self {
        let mut message = [b"ERROR:  ", &failure.message[..], b"\n"].concat();
        for line in failure.explanation.split(|byte| *byte == b'\n').skip(1) {
            let labels = ["DETAIL: ", "HINT: ", "CONTEXT: "].map(str::as_bytes);
            match labels.into_iter().find(|label| line.starts_with(label)) {
                Some(label) => message.extend([label, b" ", &line[label.len()..], b"\n"].concat()),
                None => message.extend([line, b"\n"].concat()),
            }
        }
        Self { has_succeeded: false, message, pid: Some(pid) }
    }

    pub fn failure(cause: &Text, pid: Option<i32>) -> Self {
        Self { has_succeeded: false, message: cause.bytes().into(), pid }
    }

    pub fn cancel(pid: i32) -> Self {
        Self::failure(&Text::new("job canceled"), Some(pid))
    }
}

pub fn is_installed() -> bool {
    Companion::find().is_some()
}

pub fn is_kept(job: &Job) -> bool {
    job.runner != CONSUMERS && job.schedule_id.is_some() && is_installed()
}

/// A user's trigger or lock on the history must not cost a run, so an error is only returned.
fn call(function: &str, (id, token): Claim, more: &[&dyn Argument]) -> Result<(), Failure> {
    let Some(companion) = Companion::find() else { return Ok(()) };
    let arguments = [&[&id as &dyn Argument, &token], more].concat();
    transaction::attempt(|| Ok(companion.call(function, &arguments))).map(drop)
}

fn call_end(function: &str, claim: Claim, ending: &Ending) -> Result<(), Failure> {
    call(function, claim, &[&ending.has_succeeded, &Text::from_bytes(&ending.message), &ending.pid])
}

fn log(outcome: Result<(), Failure>) {
    if let Err(failure) = outcome {
        warn(&format!("cron.job_run_details could not be written: {}", failure.message().to_utf8()));
    }
}

/// Also ends the rows of lost runs. That passes every dead row of the history, so it rests by what it cost.
pub fn begin(claim: Claim, pid: Option<i32>) {
    let rests = |database: &&Database| {
        let since = Time::now().0 - database.lost_runs_sought_at.load(SeqCst);
        (0..database.lost_runs_rest.load(SeqCst)).contains(&since)
    };
    let seeker = Database::current().filter(|database| !rests(database));
    let ((), pages) = process::with_pages(|| log(call("start_run", claim, &[&pid, &seeker.is_some()])));
    if let Some(database) = seeker {
        database.lost_runs_sought_at.store(Time::now().0, SeqCst);
        // One search may have cleared the way for the next.
        let longest = (2 * database.lost_runs_rest.load(SeqCst)).clamp(SECOND, 10 * MINUTE);
        database.lost_runs_rest.store((REST_FOR_PAGE * (pages - FREE_PAGES)).clamp(0, longest), SeqCst);
    }
}

pub fn end(claim: Claim, ending: &Ending) {
    log(call_end("end_run", claim, ending));
}

/// Returns false if it must be repeated.
pub fn try_to_end(claim: Claim, ending: &Ending) -> bool {
    call_end("end_run_at_once", claim, ending).is_ok()
}

/// For a claim that the ticker fails: its executor is gone, or its role cannot have one.
pub fn note_failure(job: &Job, cause: &Text) {
    if let Some(token) = job.token.filter(|_| is_kept(job)) {
        log(call("begin_run", (job.id, token), &[&None::<i32>]));
        end((job.id, token), &Ending::failure(cause, None));
    }
}

/// The process of a run in another database cannot enter its own id here.
pub fn note_visitor(job: &Job) {
    let Some(claim) =
        job.token.filter(|_| job.database.is_some() && is_kept(job)).map(|token| (job.id, token))
    else {
        return;
    };
    if let Some(pid) = pool::with(|pool| pool.running(claim)?.trip?.pid) {
        // The next renewal tries again.
        let _ = call("note_pid", claim, &[&pid]);
    }
}
