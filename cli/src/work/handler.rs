//! What a worker does with a job, and how that can end.

use super::Options;
use super::claim::Claim;
use super::http::Endpoint;
use super::log::Log;
use super::program::{self, Launcher};
use super::shell::Account;
use std::ffi::OsString;
use std::time::Duration;

/// Text that the server takes, from any bytes.
pub fn text_of(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\0', "\u{fffd}")
}

#[derive(Default)]
pub struct Failure {
    /// Its first line goes to the log.
    pub error: String,
    pub retry_in: Option<Duration>,
    /// If the worker is told to stop within this time, the stop is taken for the cause.
    pub may_precede_stop: Option<Duration>,
}

pub enum Outcome {
    Done {
        output: String,
        is_cut: bool,
    },
    Failed(Failure),
    /// Another attempt would fare no better.
    Hopeless(String),
    Interrupted,
}

pub enum Handler {
    Program(Launcher, Vec<OsString>),
    Shell(Launcher, Account),
    Http(Endpoint),
}

impl Handler {
    pub fn new(options: &Options) -> anyhow::Result<Self> {
        let launcher = || Launcher::new(options.no_retry_exit.clone());
        Ok(match Endpoint::new(&options.web)? {
            Some(endpoint) => Self::Http(endpoint),
            None if options.shell => Self::Shell(launcher(), Account::own()),
            None => {
                program::require(&options.command[0])?;
                Self::Program(launcher(), options.command.clone())
            }
        })
    }

    /// Fails only for a cause that no other job would fare better with.
    pub async fn run(&self, claim: &Claim, log: &Log, interrupt: impl Future) -> anyhow::Result<Outcome> {
        match self {
            Self::Program(launcher, words) => launcher.run_program(words, claim, log, interrupt).await,
            Self::Shell(launcher, account) => account.run_line(launcher, claim, log, interrupt).await,
            Self::Http(endpoint) => tokio::select! {
                biased;
                outcome = endpoint.post(claim) => Ok(outcome),
                _ = interrupt => Ok(Outcome::Interrupted),
            },
        }
    }
}
