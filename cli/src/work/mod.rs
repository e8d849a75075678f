//! `pg-scheduler work`: any program as a consumer.

mod child;
mod job;

use crate::StopSignals;
use crate::database::{Database, Problem};
use job::Job;
use std::ffi::OsString;
use std::time::Duration;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

const RETRY_AFTER: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Options {
    queue: String,
    /// How many jobs to run at once
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    concurrency: u16,
    /// How long a job stays ours without a heartbeat, such as '30s' [default: the queue's]
    #[arg(long)]
    lease: Option<String>,
    /// Seconds that running jobs get to finish after SIGTERM, before they are stopped and released
    #[arg(long, default_value_t = 25)]
    grace: u64,
    /// The program and its arguments. It gets the payload on standard input
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

struct Worker {
    database: Database,
    options: Options,
    jobs: JoinSet<anyhow::Result<()>>,
    give_up: watch::Sender<bool>,
    is_cut_off: bool,
}

impl Worker {
    fn room(&self) -> usize {
        usize::from(self.options.concurrency) - self.jobs.len()
    }

    /// Returns whether the queue had fewer jobs than we have room for.
    async fn claim(&mut self) -> Result<bool, Problem> {
        let room = self.room().to_string();
        for row in self
            .database
            .query(job::CLAIM, &[Some(&self.options.queue), Some(&room), self.options.lease.as_deref()])
            .await?
        {
            self.jobs.spawn(
                Job::new(self.database.clone(), row, self.give_up.subscribe())
                    .run(self.options.command.clone()),
            );
        }
        Ok(self.room() > 0)
    }

    /// Claims until a signal or an error that will not pass.
    async fn serve(&mut self, signals: &mut StopSignals) -> anyhow::Result<()> {
        loop {
            while let Some(finished) = self.jobs.try_join_next() {
                finished??;
            }
            // Never abandoned for a signal: its jobs would be held until their leases lapse.
            let is_idle = if self.room() > 0 { self.claim().await } else { Ok(false) };
            let was_cut_off = std::mem::replace(&mut self.is_cut_off, is_idle.is_err());
            match &is_idle {
                Err(problem) if !problem.is_transient() => return Err(anyhow::anyhow!("{problem}")),
                Err(problem) if !was_cut_off => eprintln!("{problem}; trying again"),
                Ok(_) if was_cut_off => eprintln!("connected again"),
                _ => {}
            }
            let (database, queue) = (&self.database, [Some(self.options.queue.as_str())]);
            // Not given up when a job ends, because the server would go on sleeping on that connection.
            let pause = async {
                if is_idle.is_err()
                    || database.query("CALL scheduler.wait(ARRAY[$1], '5s')", &queue).await.is_err()
                {
                    sleep(RETRY_AFTER).await;
                }
            };
            let is_full = matches!(is_idle, Ok(false));
            tokio::select! {
                biased;
                () = signals.next() => return Ok(()),
                Some(finished) = self.jobs.join_next(), if is_full => finished??,
                () = pause, if !is_full => {}
            }
        }
    }

    async fn wind_down(&mut self, signals: &mut StopSignals) {
        let all_done = async { while self.jobs.join_next().await.is_some() {} };
        tokio::select! {
            () = all_done => return,
            () = sleep(Duration::from_secs(self.options.grace)) => {}
            () = signals.next() => {}
        }
        self.give_up.send_replace(true);
        while self.jobs.join_next().await.is_some() {}
    }
}

pub async fn run(database: Database, options: Options) -> anyhow::Result<()> {
    database.check().await?;
    let mut signals = StopSignals::new()?;
    let mut worker = Worker {
        database,
        options,
        jobs: JoinSet::new(),
        give_up: watch::Sender::new(false),
        is_cut_off: false,
    };
    eprintln!("working on queue {}", crate::status::printable(&worker.options.queue));
    let outcome = worker.serve(&mut signals).await;
    // The pool may hand the abandoned `wait` to a job, whose ack would then queue behind it.
    worker.database.drop_idle_connections();
    worker.wind_down(&mut signals).await;
    outcome
}
