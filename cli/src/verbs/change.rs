//! `pg-scheduler cancel`, `redrive`, `purge`, `pause` and `resume`.

use crate::database::{Database, array};
use crate::output::{self, counted, printable};
use anyhow::bail;
use serde_json::json;
use std::process::ExitCode;

/// A function that takes a job's id, and the word for a job that it has changed.
pub struct Action(&'static str, &'static str);
pub const CANCEL: Action = Action("cancel", "cancelled");
pub const REDRIVE: Action = Action("redrive", "redriven");

#[derive(clap::Args)]
pub struct Jobs {
    /// The jobs. Each is changed by itself
    #[arg(required = true, value_name = "ID")]
    ids: Vec<i64>,
}

pub async fn each_job(
    database: &Database,
    Action(function, done): Action,
    jobs: Jobs,
    as_json: bool,
) -> anyhow::Result<ExitCode> {
    let (mut session, mut status) = (database.session().await?, 0);
    for id in jobs.ids {
        let id_text = id.to_string();
        let changed = match session
            .text(&format!("SELECT scheduler.{function}($1::bigint)"), &[Some(&id_text)])
            .await
        {
            Ok(answer) => answer.as_deref() == Some("t"),
            Err(problem) if problem.is_transient() => bail!("job {id}: {problem}"),
            Err(problem) => {
                let job = format!("job {id}");
                let subject = if problem.message.contains(&job) { String::new() } else { job + ": " };
                output::note(&format!("pg-scheduler: {subject}{problem}"));
                status = 2;
                continue;
            }
        };
        status = status.max(u8::from(!changed));
        if as_json {
            output::line(json!({"id": id, "changed": changed}))?;
        } else if changed {
            output::line(format!("job {id} was {done}"))?;
        } else {
            let state = session
                .text("SELECT state FROM scheduler.jobs WHERE id = $1::bigint", &[Some(&id_text)])
                .await?;
            output::note(&format!(
                "job {id} was not {done}{}",
                state.map_or(String::new(), |state| format!(": it is {state}"))
            ));
        }
    }
    Ok(status.into())
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  pg-scheduler purge emails --state dead,completed --older-than '7 days'")]
pub struct Purge {
    /// Whose jobs to delete
    queue: String,
    /// The states to delete
    #[arg(long, alias = "states", default_value = "dead", value_delimiter = ',',
        value_parser = ["completed", "dead", "cancelled", "expired", "skipped"])]
    state: Vec<String>,
    /// Only jobs that finished at least this long ago
    #[arg(long, value_name = "INTERVAL")]
    older_than: Option<String>,
}

pub async fn purge(database: &Database, options: Purge, as_json: bool) -> anyhow::Result<()> {
    let (mut session, states) = (database.session().await?, array(options.state));
    let values = [Some(options.queue.as_str()), Some(&states), options.older_than.as_deref()];
    // In a transaction, so that Ctrl-C deletes nothing.
    session.begin().await?;
    let count = session
        .text("SELECT scheduler.purge($1, $2::text[], $3::interval)", &values)
        .await?
        .unwrap_or_default();
    session.run("COMMIT").await?;
    output::line(if as_json {
        format!("{{\"count\":{count}}}")
    } else {
        format!("purged {}", counted(count, "job"))
    })
}

#[derive(clap::Args)]
pub struct Switch {
    /// A schedule or a queue
    name: String,
    /// It is the schedule, if a queue has the same name
    #[arg(long, conflicts_with = "queue")]
    schedule: bool,
    /// It is the queue, if a schedule has the same name
    #[arg(long)]
    queue: bool,
}

const KINDS: &str = "SELECT 'schedule' FROM scheduler.schedules WHERE name = $1 UNION ALL SELECT 'queue' FROM scheduler.queues WHERE name = $1";

/// `verb` is "pause" or "resume".
pub async fn switch(database: &Database, verb: &str, options: Switch, as_json: bool) -> anyhow::Result<()> {
    let (mut session, name) = (database.session().await?, options.name.as_str());
    let kind = match session.query(KINDS, &[Some(name)]).await?.as_slice() {
        _ if options.schedule => "schedule".into(),
        _ if options.queue => "queue".into(),
        [only] => only.try_get::<_, String>(0)?,
        [] => bail!("there is no schedule or queue {name:?}, or this role may not see it"),
        _ => bail!("{name:?} is both a schedule and a queue: add --schedule or --queue"),
    };
    let sql = format!("SELECT scheduler.{verb}{}($1)", if kind == "queue" { "_queue" } else { "" });
    let changed = session.text(&sql, &[Some(name)]).await?.as_deref() == Some("t");
    let outcome = match (changed, verb) {
        (true, _) => format!("was {verb}d"),
        (false, "pause") => "was already paused".into(),
        (false, _) => "was not paused".into(),
    };
    match as_json {
        true => output::line(json!({"kind": kind, "name": name, "changed": changed})),
        false => output::line(format!("{kind} {} {outcome}", printable(name))),
    }
}
