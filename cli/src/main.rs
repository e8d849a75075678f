//! The companion of the `pg_scheduler` extension. It uses only the public SQL interface.

mod dashboard;
mod database;
mod status;
mod work;

use clap::{Parser, Subcommand};
use std::process::ExitCode;
use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(Parser)]
#[command(version, about)]
struct Arguments {
    /// Where to connect. What it leaves out comes from PGHOST, PGUSER and the other PG* variables
    #[arg(long, env = "DATABASE_URL", global = true, hide_env_values = true)]
    url: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve the dashboard, the JSON API and Prometheus metrics
    Dashboard(dashboard::Options),
    /// Run a program for each job of a queue
    Work(work::Options),
    /// Print health, queues and schedules. Exits with 1 if a health check is an error
    Status {
        /// Print JSON instead of tables
        #[arg(long)]
        json: bool,
    },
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

async fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let database = database::Database::new(arguments.url.as_deref().unwrap_or_default())?;
    match arguments.command {
        Command::Dashboard(options) => dashboard::serve(database, options).await.map(|()| ExitCode::SUCCESS),
        Command::Work(options) => work::run(database, options).await.map(|()| ExitCode::SUCCESS),
        Command::Status { json } => status::print(&database, json).await,
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    run(Arguments::parse()).await.unwrap_or_else(|error| {
        eprintln!("pg-scheduler: {error:#}");
        ExitCode::from(2)
    })
}
