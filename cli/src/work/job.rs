//! One claimed job: handle it, keep the lease, and report the outcome.

use super::claim::Claim;
use super::handler::{Failure, Outcome};
use super::stop::{LAST_WORDS, Phase};
use super::{RETRY_AFTER, Shared};
use crate::database::Problem;
use serde_json::json;
use serde_json::value::RawValue;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

const LEAST_PATIENCE: Duration = Duration::from_secs(1);
const MOST_PATIENCE: Duration = Duration::from_secs(10);

/// Why a job is no longer ours.
#[derive(Clone, Copy)]
enum Loss {
    Told,
    TimedOut,
    Lapsed,
}

/// The arguments after the id and the token, and the values for `$3` and on.
type Rest<'a> = (&'a str, &'a [Option<&'a str>]);

pub struct Job {
    pub shared: Arc<Shared>,
    pub claim: Claim,
}

impl Job {
    /// Leaves time to try a new connection if one has gone silent.
    fn patience(&self) -> Duration {
        (self.claim.lease / 3).clamp(LEAST_PATIENCE, MOST_PATIENCE)
    }

    /// Returns the answer, and when it was asked for.
    async fn call(
        &self,
        function: &str,
        (rest, values): Rest<'_>,
        patience: Duration,
    ) -> Result<(Option<String>, Instant), Problem> {
        let (id, sql) =
            (self.claim.id.to_string(), format!("SELECT scheduler.{function}($1::bigint, $2::bigint{rest})"));
        let mut session = self.shared.database.session().await?.within(patience);
        let values = [Some(id.as_str()), Some(&self.claim.token)].into_iter().chain(values.iter().copied());
        let (values, asked_at) =
            (values.map(|value| value.map(String::from)).collect::<Vec<_>>(), Instant::now());
        // As a task, so that a job which ends during a heartbeat does not cost the connection.
        let statement =
            async move { session.text(&sql, &values.iter().map(Option::as_deref).collect::<Vec<_>>()).await };
        Ok((tokio::spawn(statement).await.map_err(Problem::unreachable)??, asked_at))
    }

    /// Returns when the lease was renewed, or `None` if it was refused. It asks every second, to learn of a cancel soon.
    async fn renew(&self) -> Option<Instant> {
        let pause = (self.claim.lease / 4).clamp(Duration::from_millis(20), Duration::from_secs(1));
        let mut tried_at = Instant::now();
        loop {
            sleep_until(tried_at + pause).await;
            tried_at = Instant::now();
            match self.call("heartbeat", ("", &[]), self.patience()).await {
                Err(problem) if problem.is_transient() => {}
                Ok((held, asked_at)) if held.as_deref() == Some("t") => return Some(asked_at),
                _ => return None,
            }
        }
    }

    async fn keep_lease(&self) -> Loss {
        let mut renewed_at = self.claim.asked_at;
        loop {
            let lapses_at = renewed_at + self.claim.lease;
            let times_out_at = self.claim.times_out_at.filter(|time| *time <= lapses_at);
            tokio::select! {
                biased;
                renewed = self.renew() => match renewed {
                    Some(time) => renewed_at = time,
                    None => return Loss::Told,
                },
                () = sleep_until(times_out_at.unwrap_or(lapses_at)) => {
                    return if times_out_at.is_some() { Loss::TimedOut } else { Loss::Lapsed };
                }
            }
        }
    }

    /// Keeps trying through an outage: a late ack is good until the job is taken back.
    async fn settle(&self, function: &str, rest: Rest<'_>) -> Result<(), Problem> {
        let mut patience = self.patience();
        let tries = async {
            loop {
                match self.call(function, rest, patience).await {
                    Err(problem) if problem.is_transient() => sleep(RETRY_AFTER).await,
                    outcome => return outcome.map(drop),
                }
                // The statement may just be slow.
                patience = (patience * 2).min(6 * MOST_PATIENCE);
            }
        };
        tokio::select! {
            outcome = tries => outcome,
            () = self.shared.stop.after(Phase::GivingUp, LAST_WORDS) => Err(Problem::unreachable("the worker can wait no longer")),
        }
    }

    /// Settles with the first form of `$3` that the server takes, since the attempt is over in any case.
    async fn settle_with(
        &self,
        function: &str,
        (rest, values): Rest<'_>,
        forms: Vec<Option<String>>,
    ) -> Result<(), Problem> {
        let mut outcome = Ok(());
        for form in forms {
            outcome = self.settle(function, (rest, &[&[form.as_deref()], values].concat())).await;
            if !outcome.as_ref().is_err_and(Problem::is_bad_value) {
                break;
            }
        }
        outcome
    }

    fn report(&self, what: &str, outcome: Result<(), Problem>) {
        let caveat = match outcome {
            Ok(()) => String::new(),
            Err(problem) if problem.sqlstate.as_deref() == Some("55000") => {
                ", but it had been cancelled, settled or taken back".into()
            }
            Err(problem) => format!(", but that was not recorded: {problem}"),
        };
        self.shared.log.about(self.claim.id, &format!("{what}{caveat}"));
    }

    async fn ack(&self, output: &str, is_cut: bool) {
        let text = output.strip_suffix('\n').unwrap_or(output);
        let mut forms = Vec::new();
        if !output.is_empty() {
            if !is_cut {
                forms.extend(serde_json::from_str::<&RawValue>(text).ok().map(|_| Some(text.to_string())));
                forms.push(Some(json!(text).to_string()));
            }
            forms.push(Some(
                json!({"truncated": true, "output": text[..text.floor_char_boundary(500)]}).to_string(),
            ));
        }
        forms.push(None);
        self.report("completed", self.settle_with("ack", (", $3::jsonb", &[]), forms).await);
    }

    async fn end_in_error(&self, (function, what): (&str, &str), rest: Rest<'_>, error: &str) {
        // The database's encoding may lack some letters.
        let forms =
            [error.trim_end().into(), error.trim_end().replace(|letter: char| !letter.is_ascii(), "?")];
        let outcome = self.settle_with(function, rest, forms.map(Some).into()).await;
        self.report(&format!("{what} {}", error.lines().next().unwrap_or_default()), outcome);
    }

    async fn release(&self, why: &str) {
        self.report(&format!("was released{why}"), self.settle("release", ("", &[])).await);
    }

    async fn fail(&self, failure: Failure) {
        // A service manager signals the worker and its programs at about the same time.
        if let Some(time) = failure.may_precede_stop
            && timeout(time, self.shared.stop.reached(Phase::Stopping)).await.is_ok()
        {
            return self.release(": it failed during the stop").await;
        }
        let retry_in = failure.retry_in.map(|time| format!("{} seconds", time.as_secs()));
        self.end_in_error(
            ("fail", "failed with"),
            (", $3, $4::interval", &[retry_in.as_deref()]),
            &failure.error,
        )
        .await;
    }

    async fn handle(&self, loss: watch::Receiver<Option<Loss>>) -> anyhow::Result<()> {
        let Shared { handler, stop, log, .. } = &*self.shared;
        let interrupt = async {
            let mut loss = loss.clone();
            tokio::select! {
                _ = loss.wait_for(Option::is_some) => {}
                () = stop.reached(Phase::GivingUp) => {}
            }
        };
        let outcome = if stop.has_begun() {
            Ok(Outcome::Interrupted)
        } else {
            handler.run(&self.claim, log, interrupt).await
        };
        let loss = *loss.borrow();
        match (outcome, loss) {
            (Ok(Outcome::Done { output, is_cut }), _) => self.ack(&output, is_cut).await,
            (Ok(Outcome::Failed(failure)), _) => self.fail(failure).await,
            (Ok(Outcome::Hopeless(error)), _) => {
                self.end_in_error(("dead_letter", "is a dead letter:"), (", $3", &[]), &error).await
            }
            (Ok(Outcome::Interrupted), None) => self.release("").await,
            (Ok(Outcome::Interrupted), Some(Loss::Told)) => {
                self.report("was stopped: it was cancelled, settled or taken back", Ok(()))
            }
            (Ok(Outcome::Interrupted), Some(Loss::TimedOut)) => {
                self.report("was stopped: it timed out", Ok(()))
            }
            (Ok(Outcome::Interrupted), Some(Loss::Lapsed)) => {
                self.report("was stopped: its lease could not be renewed", Ok(()))
            }
            (Err(cause), _) => {
                // Or the worker would claim it again.
                stop.begin();
                self.release("").await;
                return Err(cause);
            }
        }
        Ok(())
    }

    pub async fn run(self) -> anyhow::Result<()> {
        let (tell, loss) = watch::channel(None);
        let keep_lease = async {
            tell.send_replace(Some(self.keep_lease().await));
            pending().await
        };
        tokio::select! {
            biased;
            outcome = self.handle(loss) => outcome,
            never = keep_lease => never,
        }
    }
}
