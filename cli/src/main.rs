//! The companion of the `pg_scheduler` extension. It uses only the public SQL interface.

mod dashboard;
mod database;
mod files;
mod input;
mod manual;
mod output;
mod verbs;
mod work;

use clap::{CommandFactory, Parser, Subcommand};
use database::Database;
use std::process::ExitCode;
use std::time::Duration;
use tokio::signal::unix::{Signal, SignalKind, signal};
use verbs::{change, enqueue, jobs, schedules, status};

#[derive(Parser)]
#[command(version, about, after_long_help = manual::EXIT_STATUS)]
struct Arguments {
    /// Where to connect: a URL, "key=value" settings or a database's name, as for psql
    ///
    /// What it leaves out comes from the PG* variables, ~/.pg_service.conf and ~/.pgpass.
    #[arg(long, env = "DATABASE_URL", global = true, hide_env_values = true, display_order = 900)]
    url: Option<String>,
    /// Print JSON
    #[arg(long, global = true, display_order = 901)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print health, queues and schedules. Exits with 1 if a health check is an error
    Status,
    /// Add a job, and print its id
    Enqueue(Box<enqueue::Options>),
    /// List jobs, newest first
    Jobs(jobs::Search),
    /// Print all that is known of a job, with the error of each attempt
    Show {
        /// The job
        id: i64,
    },
    /// Cancel unfinished jobs. Exits with 1 if one had already finished
    Cancel(change::Jobs),
    /// Run dead, cancelled or expired jobs again. Exits with 1 if one is in another state
    Redrive(change::Jobs),
    /// Delete a queue's dead letters, or other finished jobs
    Purge(change::Purge),
    /// Stop a schedule from firing, or a queue from giving out jobs
    Pause(change::Switch),
    /// Let a paused schedule or queue go on
    Resume(change::Switch),
    /// Run a schedule now, and print the job's id
    Run(schedules::Run),
    /// Print a schedule's latest runs, with their output and errors
    Logs(schedules::Logs),
    /// Print when an expression fires
    Next(schedules::Next),
    /// Make schedules and queues match a TOML file, in one transaction
    Apply(files::Apply),
    /// Print your schedules and queues as a file for apply
    Export,
    /// Turn the lines of a crontab into schedules, for work --shell to run
    ImportCrontab(files::Import),
    /// Run a program, a crontab line or an HTTP request for each job
    Work(work::Options),
    /// Serve the dashboard, the JSON API and Prometheus metrics
    Dashboard(dashboard::Options),
    /// Print a shell's completion script
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man,
}

/// SIGTERM and Ctrl-C.
struct StopSignals(Signal, Signal);

impl StopSignals {
    fn new() -> std::io::Result<Self> {
        Ok(Self(signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?))
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
        }
    }
}

async fn run(Arguments { url, json, command }: Arguments) -> anyhow::Result<ExitCode> {
    let database = Database::new(url.as_deref().unwrap_or_default())?;
    match command {
        Command::Status => return status::print(&database, json).await,
        Command::Cancel(jobs) => return change::each_job(&database, change::CANCEL, jobs, json).await,
        Command::Redrive(jobs) => return change::each_job(&database, change::REDRIVE, jobs, json).await,
        Command::Run(options) => return schedules::run(&database, options, json).await,
        Command::Enqueue(options) => enqueue::run(&database, *options, json).await?,
        Command::Jobs(search) => jobs::list(&database, search, json).await?,
        Command::Show { id } => jobs::show(&database, id, json).await?,
        Command::Purge(options) => change::purge(&database, options, json).await?,
        Command::Pause(options) => change::switch(&database, "pause", options, json).await?,
        Command::Resume(options) => change::switch(&database, "resume", options, json).await?,
        Command::Logs(options) => schedules::logs(&database, options, json).await?,
        Command::Next(options) => schedules::next(&database, options, json).await?,
        Command::Apply(options) => files::apply(&database, options, json).await?,
        Command::Export => files::export(&database, json).await?,
        Command::ImportCrontab(options) => files::import(&database, options, json).await?,
        Command::Work(options) => work::run(database, options, json).await?,
        Command::Dashboard(options) => dashboard::serve(database, options).await?,
        Command::Completions { shell } => output::print(&manual::completions(Arguments::command(), shell))?,
        Command::Man => output::print(&manual::page(Arguments::command())?)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn start() -> anyhow::Result<ExitCode> {
    let arguments = Arguments::parse();
    // SAFETY: the first thread starts below.
    unsafe { database::settings::add_default_timeout() };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(run(arguments));
    // A thread may still be waiting for a host that does not answer.
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}

fn main() -> ExitCode {
    if work::guard::is_this_process() {
        work::guard::watch();
        return ExitCode::SUCCESS;
    }
    start().unwrap_or_else(|error| {
        output::note(&format!("pg-scheduler: {error:#}"));
        ExitCode::from(2)
    })
}
