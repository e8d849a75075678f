//! Running a program for a job, with the claim in its environment.

use super::child::Child;
use super::claim::Claim;
use super::guard::{Guard, Ticket};
use super::handler::{Failure, Outcome};
use super::log::Log;
use crate::database::settings::added_variable;
use anyhow::{Context, ensure};
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};
use nix::unistd::{AccessFlags, access};
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;
use tokio::process::Command;

pub struct Launcher {
    guard: Guard,
    no_retry_exits: Vec<u8>,
}

/// Gives the command the claim's columns. JSON goes in files, because the environment has little room.
fn describe(command: &mut Command, claim: &Claim, ticket: &mut Ticket) -> anyhow::Result<()> {
    command.env("PG_SCHEDULER_JOB_ID", claim.id.to_string()).env("PG_SCHEDULER_TOKEN", &claim.token);
    for (name, value) in &claim.facts {
        command.env(format!("PG_SCHEDULER_{}", name.to_uppercase()), value.as_deref().unwrap_or_default());
    }
    for (name, json) in &claim.documents {
        let file = json.as_ref().map(|json| ticket.file(json)).transpose();
        let file = file.with_context(|| format!("cannot write a file for the job's {name}: set TMPDIR"))?;
        command.env(format!("PG_SCHEDULER_{}_FILE", name.to_uppercase()), file.unwrap_or_default());
    }
    Ok(())
}

/// Fails now, rather than at the first job, if the program is not there. It searches as `execvp` does.
pub fn require(program: &OsStr) -> anyhow::Result<()> {
    let is_path = program.as_encoded_bytes().contains(&b'/');
    let folders = if is_path { "".into() } else { env::var_os("PATH").unwrap_or("/bin:/usr/bin".into()) };
    let is_program = |path: PathBuf| path.is_file() && access(&path, AccessFlags::X_OK).is_ok();
    ensure!(
        env::split_paths(&folders).any(|folder| is_program(folder.join(program))),
        "cannot run {}: there is no such executable file{}",
        program.display(),
        if is_path { "" } else { " in PATH" }
    );
    Ok(())
}

impl Launcher {
    pub fn new(no_retry_exits: Vec<u8>) -> Self {
        Self { guard: Guard::default(), no_retry_exits }
    }

    fn failure(&self, status: ExitStatus, errors: &str) -> Outcome {
        let error = format!("{status}\n{errors}");
        if self.no_retry_exits.iter().any(|code| status.code() == Some((*code).into())) {
            return Outcome::Hopeless(error);
        }
        // A shell reports the signal that ended its command as 128 more.
        let signal = status.signal().or(status.code().map(|code| code - 128));
        let was_asked = [SIGTERM, SIGINT, SIGHUP].iter().any(|asks| signal == Some(*asks as i32));
        let may_precede_stop = Some(Duration::from_millis(if was_asked { 2_000 } else { 50 }));
        Outcome::Failed(Failure { error, retry_in: None, may_precede_stop })
    }

    /// The inner error says that the command cannot be started.
    pub async fn run(
        &self,
        mut command: Command,
        input: String,
        claim: &Claim,
        log: &Log,
        interrupt: impl Future,
    ) -> anyhow::Result<std::io::Result<Outcome>> {
        let mut ticket =
            self.guard.ticket().context("cannot start the process that guards against orphans")?;
        describe(&mut command, claim, &mut ticket)?;
        ticket.cover(&mut command);
        let (id, log) = (claim.id, log.clone());
        let mut child = match Child::start(command, input, move |line| log.copy(id, line)) {
            Ok(child) => child,
            Err(cause) => return Ok(Err(cause)),
        };
        let status = tokio::select! {
            biased;
            status = child.exited() => status.ok(),
            _ = interrupt => None,
        };
        let (output, errors) = child.finish().await;
        Ok(Ok(match status {
            Some(status) if status.success() => {
                Outcome::Done { is_cut: output.len() >= super::child::MOST_OUTPUT, output }
            }
            Some(status) => self.failure(status, &errors),
            None => Outcome::Interrupted,
        }))
    }

    pub async fn run_program(
        &self,
        words: &[OsString],
        claim: &Claim,
        log: &Log,
        interrupt: impl Future,
    ) -> anyhow::Result<Outcome> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        added_variable().map(|name| command.env_remove(name));
        let started = self.run(command, format!("{}\n", claim.payload), claim, log, interrupt).await?;
        started.with_context(|| format!("cannot run {}", words[0].display()))
    }
}
