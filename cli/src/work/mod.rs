//! `pg-scheduler work`: any program or web application as a consumer.

mod child;
mod claim;
mod family;
pub mod guard;
mod handler;
mod http;
mod job;
mod log;
mod program;
mod shell;
mod stop;
mod webhook;

use crate::database::{Database, Problem, array};
use claim::Claimer;
use handler::Handler;
use job::Job;
use log::Log;
use std::ffi::OsString;
use std::sync::Arc;
use std::time::Duration;
use stop::{Phase, Stop};
use tokio::task::JoinSet;
use tokio::time::sleep;

const RETRY_AFTER: Duration = Duration::from_millis(500);
const WAIT: &str = "CALL scheduler.wait($1::text[], '5s')";
const PATIENCE_WITH_WAIT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("handler").required(true).args(["command", "http", "shell"]),
    override_usage = "pg-scheduler work [OPTIONS] <QUEUE>... (-- <PROGRAM>... | --http <URL> | --shell)",
    after_help = "Examples:
  pg-scheduler work emails reports --concurrency 4 -- ./handle-job
  pg-scheduler work emails --http https://app.example.com/jobs
  pg-scheduler work cron --shell"
)]
pub struct Options {
    /// The queues take turns
    #[arg(required = true, value_name = "QUEUE")]
    queues: Vec<String>,
    /// How many jobs to run at once [default: 1, and 16 with --shell]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    concurrency: Option<u16>,
    /// How long a job stays ours without a heartbeat, such as '30s' [default: the queue's]
    #[arg(long, value_name = "INTERVAL")]
    lease: Option<String>,
    /// Seconds that running jobs get to finish after SIGTERM, before they are stopped and released
    #[arg(long, default_value_t = 25, value_name = "SECONDS")]
    grace: u64,
    /// Exit codes that make a dead letter at once, such as 64,65
    #[arg(long, value_name = "CODE", value_delimiter = ',', conflicts_with = "http",
        value_parser = clap::value_parser!(u8).range(1..))]
    no_retry_exit: Vec<u8>,
    /// Run the crontab line in each payload. Whoever may enqueue can then run anything as this user
    #[arg(long)]
    shell: bool,
    #[command(flatten)]
    web: http::Options,
    /// The program and its arguments. It gets the payload on standard input
    #[arg(last = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

/// What all of a worker's jobs use.
struct Shared {
    database: Database,
    handler: Handler,
    stop: Stop,
    log: Log,
}

struct Worker {
    shared: Arc<Shared>,
    claimer: Claimer,
    concurrency: usize,
    jobs: JoinSet<anyhow::Result<()>>,
}

impl Worker {
    fn room(&self) -> usize {
        self.concurrency - self.jobs.len()
    }

    /// Gives each queue a turn, and a share of the room.
    async fn claim(&mut self) -> Result<(), Problem> {
        let had_room = self.room();
        for queues_left in (1..=self.claimer.queues.len()).rev() {
            if self.room() == 0 || self.shared.stop.has_begun() {
                break;
            }
            for claim in self.claimer.next(&self.shared.database, self.room().div_ceil(queues_left)).await? {
                self.jobs.spawn(Job { shared: self.shared.clone(), claim }.run());
            }
        }
        if self.room() == had_room {
            self.claimer.forget_leases();
        }
        Ok(())
    }

    /// Claims until a signal or an error that will not pass.
    async fn serve(&mut self) -> anyhow::Result<()> {
        let (Shared { database, stop, log, .. }, queues) =
            (&*self.shared.clone(), array(&self.claimer.queues));
        let mut is_cut_off = false;
        loop {
            while let Some(finished) = self.jobs.try_join_next() {
                finished??;
            }
            // Not abandoned at the first signal: its jobs would be held until their leases lapse.
            let claimed = tokio::select! {
                claimed = self.claim() => claimed,
                () = stop.after(Phase::Stopping, stop::LAST_WORDS) => return Ok(()),
            };
            let was_cut_off = std::mem::replace(&mut is_cut_off, claimed.is_err());
            match claimed {
                Err(problem) if !problem.is_transient() => return Err(problem.into()),
                Err(problem) if !was_cut_off => log.say(format!("{problem}; trying again")),
                Ok(()) if was_cut_off => log.say("connected again".into()),
                _ => {}
            }
            let wait = async {
                database.session().await?.within(PATIENCE_WITH_WAIT).query(WAIT, &[Some(&queues)]).await
            };
            let pause = async {
                if is_cut_off || wait.await.is_err() {
                    sleep(RETRY_AFTER).await;
                }
            };
            let is_full = self.room() == 0;
            tokio::select! {
                biased;
                () = stop.reached(Phase::Stopping) => return Ok(()),
                Some(finished) = self.jobs.join_next(), if is_full => finished??,
                () = pause, if !is_full => {}
            }
        }
    }
}

pub async fn run(database: Database, options: Options, as_json: bool) -> anyhow::Result<()> {
    let log = Log::start(as_json);
    let handler = Handler::new(&options)?;
    database.check().await?;
    let stop = Stop::listen(Duration::from_secs(options.grace))?;
    log.say(format!(
        "working on queue{} {}",
        if options.queues.len() == 1 { "" } else { "s" },
        options.queues.join(", ")
    ));
    if matches!(&handler, Handler::Http(endpoint) if !endpoint.signs()) {
        log.say("requests are not signed, because PG_SCHEDULER_WEBHOOK_SECRET is not set".into());
    }
    let mut worker = Worker {
        shared: Arc::new(Shared { database, handler, stop, log }),
        claimer: Claimer::new(options.queues, options.lease),
        concurrency: options.concurrency.unwrap_or(if options.shell { 16 } else { 1 }).into(),
        jobs: JoinSet::new(),
    };
    let mut outcome = worker.serve().await;
    worker.shared.stop.begin();
    while let Some(finished) = worker.jobs.join_next().await {
        outcome = outcome.and(finished.unwrap_or_else(|panic| Err(panic.into())));
    }
    worker.shared.log.flush().await;
    outcome
}
