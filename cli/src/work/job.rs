//! One claimed job: run the program, keep the lease, and report the outcome.

use super::child::{Child, MOST_OUTPUT};
use crate::database::{Database, Problem};
use crate::status::printable;
use anyhow::Context;
use serde_json::json;
use serde_json::value::RawValue;
use std::ffi::OsString;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_postgres::Row;

pub const CLAIM: &str = "
    SELECT id::text, token::text, payload::text, extract(epoch FROM lease_until - clock_timestamp())::float8,
           attempt::text, max_attempts::text, queue, coalesce(schedule, '')
    FROM scheduler.claim($1, $2::integer, $3::interval)";

pub struct Job {
    database: Database,
    id: String,
    token: String,
    row: Row,
    /// Turns true when the worker can wait no longer for its jobs.
    give_up: watch::Receiver<bool>,
}

impl Job {
    pub fn new(database: Database, row: Row, give_up: watch::Receiver<bool>) -> Self {
        Self { database, id: row.get(0), token: row.get(1), row, give_up }
    }

    /// `call` takes the id and the token, and then `$3`.
    async fn call(&self, function: &str, rest: &str, value: Option<&str>) -> Result<Option<String>, Problem> {
        let sql = format!("SELECT scheduler.{function}($1::bigint, $2::bigint, {rest})::text");
        self.database.text(&sql, &[Some(&self.id), Some(&self.token), value]).await
    }

    /// Keeps trying through an outage: a late ack is good until the job is taken back.
    async fn settle(
        &self,
        function: &str,
        rest: &str,
        value: Option<&str>,
    ) -> Result<Option<String>, Problem> {
        loop {
            match self.call(function, rest, value).await {
                Err(problem) if problem.is_transient() && !*self.give_up.borrow() => {
                    sleep(super::RETRY_AFTER).await
                }
                outcome => return outcome,
            }
        }
    }

    /// Returns when the job is no longer ours. It asks every second, to learn of a cancel soon.
    async fn keep_lease(&self) {
        let pause = Duration::from_secs_f64((self.row.get::<_, f64>(3) / 3.0).clamp(0.02, 1.0));
        loop {
            sleep(pause).await;
            match self.call("heartbeat", "$3::interval", None).await {
                Ok(held) if held.as_deref() == Some("false") => return,
                Err(problem) if !problem.is_transient() => return,
                _ => {}
            }
        }
    }

    async fn ack(&self, output: &str) -> Result<Option<String>, Problem> {
        let text = output.strip_suffix('\n').unwrap_or(output);
        let cut = json!({"truncated": true, "output": text[..text.floor_char_boundary(500)]}).to_string();
        let mut forms = vec![Some(cut), None];
        if output.is_empty() {
            forms.remove(0);
        } else if output.len() < MOST_OUTPUT {
            let as_json = serde_json::from_str::<&RawValue>(text).ok().map(|_| text.to_string());
            forms.splice(..0, as_json.into_iter().chain([json!(text).to_string()]).map(Some));
        }
        // The work is done, so a result that the server refuses falls back to a plainer form.
        let is_refused = |problem: &Problem| {
            problem.sqlstate.as_ref().is_some_and(|code| code.starts_with("22") || code.starts_with("54"))
        };
        let mut outcome = Ok(None);
        for form in forms {
            outcome = self.settle("ack", "$3::jsonb", form.as_deref()).await;
            if !outcome.as_ref().is_err_and(is_refused) {
                break;
            }
        }
        outcome
    }

    fn report(&self, what: &str, outcome: Result<Option<String>, Problem>) {
        match outcome {
            Ok(_) => eprintln!("job {} {what}", self.id),
            Err(problem) => eprintln!(
                "job {} {what}, but that was not recorded: {}",
                self.id,
                printable(&problem.to_string())
            ),
        }
    }

    pub async fn release(&self) {
        let release = self.call("release", "$3::interval", None);
        if let Ok(outcome) = timeout(Duration::from_secs(5), release).await {
            self.report("was released", outcome);
        }
    }

    /// Fails only if the program cannot be started, which no other job would fare better with.
    pub async fn run(self, command: Vec<OsString>) -> anyhow::Result<()> {
        let names = [
            "PG_SCHEDULER_ATTEMPT",
            "PG_SCHEDULER_MAX_ATTEMPTS",
            "PG_SCHEDULER_QUEUE",
            "PG_SCHEDULER_SCHEDULE",
        ];
        let mut environment: Vec<_> =
            (4..).zip(names).map(|(column, name)| (name, self.row.get(column))).collect();
        environment.push(("PG_SCHEDULER_JOB_ID", self.id.clone()));
        let started = Child::start(&command, environment, format!("{}\n", self.row.get::<_, &str>(2)));
        if started.is_err() {
            self.release().await;
        }
        let mut child = started.with_context(|| format!("cannot run {}", command[0].display()))?;
        let mut give_up = self.give_up.clone();
        let status = tokio::select! {
            biased;
            status = child.exited() => Some(status?),
            () = self.keep_lease() => None,
            _ = give_up.wait_for(|give_up| *give_up) => None,
        };
        let (output, errors) = child.finish().await;
        match status {
            Some(status) if status.success() => self.report("completed", self.ack(&output).await),
            Some(status) => {
                let error = format!("{status}\n{errors}");
                self.report(
                    &format!("failed with {status}"),
                    self.settle("fail", "$3", Some(error.trim_end())).await,
                );
            }
            None if *self.give_up.borrow() => self.release().await,
            None => eprintln!("job {} was stopped: it was cancelled, timed out or was taken back", self.id),
        }
        Ok(())
    }
}
