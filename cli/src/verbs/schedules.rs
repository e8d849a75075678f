//! `pg-scheduler run`, `logs` and `next`.

use crate::database::{Database, Function, Problem, Row, array};
use crate::output::{self, indented, printable};
use anyhow::bail;
use std::process::ExitCode;
use std::time::Duration;

/// The jobs of the run that this transaction has just made of `$2`, which are several if it is a flow.
/// `$1` stands for the first, and is another's job if that one holds its `unique_key`.
const RUN: &str = "
    SELECT id FROM scheduler.jobs WHERE schedule = $2 AND scheduled_for = (
        SELECT scheduled_for FROM scheduler.jobs
        WHERE id = (SELECT scheduler.find_jobs(schedule => $2, max_jobs => 1)) AND created_at >= now())
    UNION SELECT $1::bigint ORDER BY id";
const ENTRIES: &str = "
    SELECT concat_ws('  ', date_trunc('second', coalesce(started_at, run_at)), 'job ' || id, step, state,
                     CASE WHEN attempt > 1 THEN 'attempt ' || attempt END,
                     round(extract(epoch FROM finished_at - started_at)::numeric, 2) || ' s', worker),
           result #>> '{}', CASE WHEN state <> 'completed' THEN last_error END
    FROM scheduler.jobs WHERE id = ANY ($1::bigint[]) ORDER BY id";
const AS_JSON: &str =
    "(SELECT coalesce(json_agg(j ORDER BY id), '[]') FROM scheduler.jobs j WHERE id = ANY ($1::bigint[]))";

fn first_column(rows: Vec<Row>) -> Result<Vec<String>, Problem> {
    rows.iter().map(|row| row.try_get(0)).collect()
}

/// A heading for each job, and below it what the job gave or why it failed.
async fn print_entries(database: &Database, ids: &[String]) -> anyhow::Result<()> {
    for row in database.query(ENTRIES, &[Some(&array(ids))]).await? {
        let details: String = row.cells().skip(1).filter_map(|(_, text)| text.map(indented)).collect();
        output::print(&format!("{}\n{details}", printable(row.try_get(0)?)))?;
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Run {
    /// It may be paused
    schedule: String,
    /// Wait for the run, retries included, and print its outcome. Exits with 1 if it fails
    #[arg(long)]
    wait: bool,
}

/// Waits through outages, and returns the state that the job ended in.
async fn ending(database: &Database, id: &str) -> Result<String, Problem> {
    loop {
        match database.text("CALL scheduler.wait_job($1::bigint, '20s')", &[Some(id)]).await {
            Ok(Some(state)) => return Ok(state),
            Ok(None) => {}
            Err(problem) if problem.is_transient() => tokio::time::sleep(Duration::from_secs(1)).await,
            Err(problem) => return Err(problem),
        }
    }
}

pub async fn run(database: &Database, options: Run, as_json: bool) -> anyhow::Result<ExitCode> {
    let name = Some(options.schedule.as_str());
    let mut session = database.session().await?;
    session.begin().await?;
    let id = session.text("SELECT scheduler.run_now($1)", &[name]).await?.unwrap_or_default();
    let ids =
        if options.wait { first_column(session.query(RUN, &[Some(&id), name]).await?)? } else { Vec::new() };
    session.run("COMMIT").await?;
    drop(session);
    if !as_json {
        output::line(&id)?;
    } else if !options.wait {
        output::line(format!("{{\"id\":{id}}}"))?;
    }
    if !options.wait {
        return Ok(ExitCode::SUCCESS);
    }
    let mut states = Vec::new();
    for id in &ids {
        states.push(ending(database, id).await?);
    }
    // A step for the case of failure is skipped in a run that succeeds.
    let failure = states.iter().find(|state| !["completed", "skipped"].contains(&state.as_str()));
    let state =
        failure.or(states.iter().find(|state| *state == "completed")).map_or("skipped", String::as_str);
    if as_json {
        let sql = format!(
            "SELECT json_build_object('id', $2::bigint, 'state', $3,
                'result', (SELECT result FROM scheduler.jobs WHERE id = $2::bigint), 'jobs', {AS_JSON})"
        );
        output::line(
            database.text(&sql, &[Some(&array(&ids)), Some(&id), Some(state)]).await?.unwrap_or_default(),
        )?;
    } else {
        print_entries(database, &ids).await?;
    }
    Ok(u8::from(state != "completed").into())
}

#[derive(clap::Args)]
pub struct Logs {
    /// It may have been unregistered since
    schedule: String,
    /// How many jobs to print. The newest comes last
    #[arg(long, short = 'n', default_value = "20")]
    limit: String,
}

pub async fn logs(database: &Database, options: Logs, as_json: bool) -> anyhow::Result<()> {
    let (name, newest) =
        (options.schedule.as_str(), "SELECT scheduler.find_jobs(schedule => $1, max_jobs => $2::integer)");
    let ids = first_column(database.query(newest, &[Some(name), Some(&options.limit)]).await?)?;
    if ids.is_empty()
        && database
            .text("SELECT name FROM scheduler.schedules WHERE name = $1", &[Some(name)])
            .await?
            .is_none()
    {
        bail!("there is no schedule {name:?}, or this role may not see it");
    }
    match as_json {
        true => output::line(
            database.text(&format!("SELECT {AS_JSON}"), &[Some(&array(ids))]).await?.unwrap_or_default(),
        ),
        false if ids.is_empty() => output::line("No runs that this role may read."),
        false => print_entries(database, &ids).await,
    }
}

#[derive(clap::Args)]
#[command(after_help = "Example:
  pg-scheduler next '0 9 * * MON-FRI' --timezone Europe/Berlin")]
pub struct Next {
    /// A cron pattern, an interval, a phrase such as 'Mondays at 9am', or any other that register takes
    expression: String,
    /// The zone of the times, and of an expression that names none
    #[arg(long, default_value = "UTC", value_name = "ZONE")]
    timezone: String,
    /// How many times to print
    #[arg(long, short = 'n', default_value = "5")]
    count: String,
    /// Count from this time [default: now]
    #[arg(long, value_name = "TIME")]
    after: Option<String>,
    /// A cron pattern whose minutes are left out
    #[arg(long, value_name = "PATTERN")]
    exclude: Option<String>,
    /// A calendar whose dates are left out
    #[arg(long, value_name = "NAME")]
    calendar: Option<String>,
    /// The schedule's name, which picks the value of an H
    #[arg(long)]
    name: Option<String>,
}

pub async fn next(database: &Database, options: Next, as_json: bool) -> anyhow::Result<()> {
    let mut session = database.session().await?;
    let function = Function::load(&mut session, "next_runs").await?;
    let mut call = function.call();
    call.set("schedule", &options.expression)?;
    call.set("timezone", &options.timezone)?;
    options.name.map(|name| call.set("name", &name)).transpose()?;
    // This checks the zone, for which the extension has the better words.
    call.run(&mut session).await?;
    for (name, value) in [
        ("count", Some(options.count)),
        ("after", options.after),
        ("exclude", options.exclude),
        ("calendar", options.calendar),
    ] {
        value.map(|value| call.set(name, &value)).transpose()?;
    }
    session.begin().await?;
    session
        .query(
            "SELECT set_config('timezone', trim($1), true), set_config('datestyle', 'ISO', true)",
            &[Some(&options.timezone)],
        )
        .await?;
    let times = format!("ARRAY(SELECT {})", call.sql(&[]));
    let sql = format!(
        "SELECT english, times, json_build_object('english', english, 'next_runs', times) FROM (SELECT scheduler.describe($1), {times}) p (english, times)"
    );
    for row in session.query(&sql, &call.values()).await? {
        if as_json {
            output::line(row.try_get::<_, &str>(2)?)?;
        } else {
            output::note(row.try_get(0)?);
            row.try_get::<_, Vec<String>>(1)?.iter().try_for_each(output::line)?;
        }
    }
    Ok(session.run("COMMIT").await?)
}
