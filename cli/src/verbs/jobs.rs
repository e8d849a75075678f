//! `pg-scheduler jobs` and `show`.

use crate::database::{Database, Function, Row, Session};
use crate::output::{self, indented, printable};
use anyhow::Context;

const STATES: [&str; 9] =
    ["scheduled", "blocked", "ready", "running", "completed", "dead", "cancelled", "expired", "skipped"];
const SUMMARY: &str = "id, queue, state, attempt || '/' || max_attempts AS attempt, date_trunc('second', created_at) AS created,
    schedule, left(payload::text, 41) AS payload, left(replace(last_error, chr(10), ' '), 61) AS error";
const DETAILS: &str = "
    SELECT to_jsonb(j) || jsonb_build_object('errors', ARRAY(
        SELECT to_jsonb(e) - 'job_id' FROM scheduler.job_errors e WHERE job_id = j.id ORDER BY failed_at))
    FROM scheduler.jobs j WHERE id = $1::bigint";
const ERRORS: &str = "
    SELECT format('attempt %s failed at %s', attempt, failed_at) || coalesce(' on ' || worker, ''), error
    FROM scheduler.job_errors WHERE job_id = $1::bigint ORDER BY failed_at";

#[derive(clap::Args)]
#[command(after_help = "Examples:
  pg-scheduler jobs --state dead --since 12h
  pg-scheduler jobs --payload '{\"order\": 4711}'")]
pub struct Search {
    /// Only this queue's
    #[arg(long)]
    queue: Option<String>,
    /// Only those in this state
    #[arg(long, value_parser = STATES)]
    state: Option<String>,
    /// Only this schedule's
    #[arg(long)]
    schedule: Option<String>,
    /// Only those with this tag
    #[arg(long)]
    tag: Option<String>,
    /// Only those whose payload contains this
    #[arg(long, value_name = "JSON")]
    payload: Option<String>,
    /// Only those whose last error has this text, in any letter case
    #[arg(long, value_name = "TEXT")]
    error: Option<String>,
    /// Only those created after a time, or within an interval such as 12h
    #[arg(long, alias = "created-after", value_name = "TIME")]
    since: Option<String>,
    /// Only those created before a time, or longer ago than an interval
    #[arg(long, alias = "created-before", value_name = "TIME")]
    until: Option<String>,
    /// The last id of the page before
    #[arg(long, value_name = "ID")]
    before: Option<String>,
    /// How many to list
    #[arg(long, short = 'n', alias = "max-jobs", default_value = "50")]
    limit: String,
}

/// A time as it is, and an interval as the time that long ago.
async fn moment(session: &mut Session, text: Option<String>) -> anyhow::Result<Option<String>> {
    let Some(text) = text else { return Ok(None) };
    let ago = session
        .text("SELECT to_json(now() - greatest($1::interval, -$1::interval)) #>> '{}'", &[Some(&text)])
        .await;
    // A unit tells an interval from 03:00 or 2030-01, which the server would also read as one.
    let has_unit = text.contains(char::is_alphabetic);
    Ok(ago.ok().flatten().filter(|_| has_unit).or(Some(text)))
}

fn summaries(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return "No jobs.\n".into() };
    let cell = |(name, text): (&str, Option<&str>)| {
        let (text, room) = (
            text.unwrap_or_default(),
            match name {
                "payload" => 40,
                "error" => 60,
                _ => usize::MAX,
            },
        );
        text.char_indices().nth(room).map_or(text.into(), |(end, _)| format!("{}…", &text[..end]))
    };
    let mut lines = vec![first.cells().map(|(name, _)| name.to_uppercase()).collect()];
    lines.extend(rows.iter().map(|row| row.cells().map(cell).collect()));
    output::table(&lines)
}

pub async fn list(database: &Database, search: Search, as_json: bool) -> anyhow::Result<()> {
    let mut session = database.session().await?;
    let function = Function::load(&mut session, "find_jobs").await?;
    let mut call = function.call();
    for (name, value) in [
        ("queue", search.queue),
        ("state", search.state),
        ("schedule", search.schedule),
        ("tag", search.tag),
        ("payload", search.payload),
        ("error", search.error),
        ("created_after", moment(&mut session, search.since).await?),
        ("created_before", moment(&mut session, search.until).await?),
        ("before", search.before),
        ("max_jobs", Some(search.limit)),
    ] {
        value.map(|value| call.set(name, &value)).transpose()?;
    }
    let found = format!("FROM scheduler.jobs j WHERE id = ANY (ARRAY(SELECT {}))", call.sql(&[]));
    if as_json {
        let sql = format!("SELECT coalesce(json_agg(j ORDER BY id DESC), '[]') {found}");
        return output::line(session.text(&sql, &call.values()).await?.unwrap_or_default());
    }
    output::print(&summaries(
        &session.query(&format!("SELECT {SUMMARY} {found} ORDER BY id DESC"), &call.values()).await?,
    ))
}

pub async fn show(database: &Database, id: i64, as_json: bool) -> anyhow::Result<()> {
    let (mut session, id) = (database.session().await?, id.to_string());
    let sql = if as_json { DETAILS } else { "SELECT * FROM scheduler.jobs WHERE id = $1::bigint" };
    let job = session.query(sql, &[Some(&id)]).await?.pop();
    let job = job.with_context(|| format!("there is no job {id}, or this role may not read its queue"))?;
    if as_json {
        return output::line(job.try_get::<_, &str>(0)?);
    }
    let errors = session.query(ERRORS, &[Some(&id)]).await?;
    let last_error = errors.last().map(|row| row.try_get::<_, &str>(1)).transpose()?;
    let mut page = String::new();
    for (name, value) in job.cells() {
        match value {
            None => {}
            Some(_) if name == "last_error" && value == last_error => {}
            Some(text) if text.contains('\n') => page += &format!("{name}\n{}", indented(text)),
            Some(text) => page += &format!("{name:14} {}\n", printable(text)),
        }
    }
    for row in &errors {
        page += &format!("\n{}\n{}", printable(row.try_get(0)?), indented(row.try_get(1)?));
    }
    output::print(&page)
}
