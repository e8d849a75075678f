//! `pg-scheduler import-crontab`.

use super::crontab::{self, Line};
use super::kind::Kind;
use super::reconcile::{self, Adopts, Source, fingerprint};
use super::{Argument, Entry, is_stream};
use crate::database::Database;
use crate::input::Input;
use crate::output;
use crate::verbs::assignment;
use anyhow::bail;
use serde_json::json;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  crontab -l | pg-scheduler import-crontab - --name shop
  pg-scheduler import-crontab /etc/cron.d/backup --system --user root
  pg-scheduler work cron --shell")]
pub struct Import {
    /// The crontab, or - for standard input. Importing it again replaces what it created before
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Each line names a user, as in /etc/crontab and /etc/cron.d
    #[arg(long)]
    system: bool,
    /// Take only this user's lines
    #[arg(long, requires = "system")]
    user: Option<String>,
    /// The queue that the runs go to
    #[arg(long, default_value = "cron")]
    queue: String,
    /// The zone of lines that no CRON_TZ precedes [default: this machine's]
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// The name to remember the crontab by, which also starts its schedules' names [default: its path]
    #[arg(long)]
    name: Option<String>,
    /// An argument of scheduler.register for every line, such as overlap=skip. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Show the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
}

fn machine_zone() -> String {
    let of_path = |path: &Path| Some(path.to_str()?.rsplit_once("zoneinfo/")?.1.to_string());
    let of_link = |path: &str| of_path(&std::fs::read_link(path).unwrap_or(path.into()));
    let zone = match std::env::var("TZ").unwrap_or_default().trim_start_matches(':') {
        "" => of_link("/etc/localtime"),
        path if path.starts_with('/') => of_link(path),
        name => Some(name.into()),
    };
    let zone = zone.or_else(|| Some(std::fs::read_to_string("/etc/timezone").ok()?.trim().into()));
    zone.filter(|zone| !["", "Etc/UTC"].contains(&zone.as_str())).unwrap_or("UTC".into())
}

/// The name of the program that a command is about, as far as one can tell.
fn program(command: &str) -> String {
    let last = command.rsplit("&&").next().unwrap_or(command);
    let word = last.split_whitespace().find(|word| !word.contains('=') && word.contains(char::is_alphabetic));
    let name = word.unwrap_or("job").rsplit('/').next().unwrap_or_default();
    name.chars().filter(|letter| letter.is_ascii_alphanumeric() || "_-.".contains(*letter)).take(40).collect()
}

impl Import {
    /// A schedule's name depends on what it runs, so it keeps its history if its line moves or gets other times.
    fn entries(&self, lines: Vec<Line>) -> Vec<Entry> {
        let stem =
            self.file.file_stem().filter(|_| !is_stream(&self.file)).map(|stem| stem.to_string_lossy());
        let prefix = self.name.as_deref().or(stem.as_deref()).unwrap_or("crontab");
        let (zone, mut uses) = (self.timezone.clone().unwrap_or_else(machine_zone), BTreeMap::new());
        let entry = |Line { number, expression, user, command, stdin, env }| {
            let what = fingerprint(&json!([self.queue, user, command, stdin]).to_string());
            let mut name =
                format!("{}:{}-{what}", &prefix[..prefix.floor_char_boundary(100)], program(&command));
            if let count @ 2.. = *uses.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1) {
                name += &format!("-{count}");
            }
            let mut arguments = BTreeMap::from([
                ("schedule", expression),
                ("queue", self.queue.clone()),
                ("timezone", env.get("CRON_TZ").filter(|own| !own.is_empty()).unwrap_or(&zone).clone()),
                (
                    "payload",
                    json!({"command": command, "stdin": stdin, "env": env, "user": user}).to_string(),
                ),
                // cron does not retry.
                ("max_attempts", "1".into()),
            ]);
            arguments.extend(self.set.iter().map(|(name, value)| (name.as_str(), value.clone())));
            let arguments = arguments.into_iter().map(|(name, value)| Argument {
                name: name.into(),
                value,
                line: number,
            });
            Entry { table: "schedules", name, line: number, arguments: arguments.collect() }
        };
        lines.into_iter().map(entry).collect()
    }

    /// The same crontab for another queue or user is another source.
    fn source_name(&self) -> Option<String> {
        let path =
            || Some(self.file.canonicalize().ok().filter(|_| !is_stream(&self.file))?.display().to_string());
        let user = self.user.as_ref().map_or(String::new(), |user| format!(" as {user}"));
        Some(format!("crontab {} for {}{user}", self.name.clone().or_else(path)?, self.queue))
    }
}

/// Says where the schedules will not do what cron did.
fn warn(lines: &[Line], input: &Input) {
    for line in lines.iter().filter(|line| line.expression.eq_ignore_ascii_case("@reboot")) {
        output::note(
            &input.error(line.number, "@reboot will fire when Postgres starts, not this machine").to_string(),
        );
    }
    if lines.iter().any(|line| line.env.get("MAILTO").is_some_and(|address| !address.is_empty())) {
        output::note("MAILTO sends no mail: pg-scheduler logs shows each run's output");
    }
    if lines.iter().map(|line| &line.user).collect::<BTreeSet<_>>().len() > 1 {
        output::note(
            "a worker runs only its own user's lines: give each user a queue, with --user and --queue",
        );
    }
}

pub async fn import(database: &Database, options: Import, as_json: bool) -> anyhow::Result<()> {
    if !options.system
        && (options.file == Path::new("/etc/crontab") || options.file.starts_with("/etc/cron.d"))
    {
        bail!("the lines of {} name a user: add --system", options.file.display());
    }
    let input = Input::read(&options.file)?;
    let mut lines = crontab::parse(&input, options.system)?;
    lines.retain(|line| options.user.is_none() || line.user == options.user);
    warn(&lines, &input);
    let (mut name, mut session) = (options.source_name(), database.session().await?);
    if input.lines().next().is_none() {
        // It is what a failed `crontab -l` leaves.
        output::note("the crontab is empty, so nothing is removed: for that, import one with just a comment");
        name = None;
    } else if name.is_none() {
        output::note("without --name, a later import cannot remove the lines that the crontab has lost");
    }
    let kinds = Kind::load_all(&mut session).await?;
    let adopts = if options.name.is_some() { Adopts::All } else { Adopts::Unclaimed };
    let source = Source { input, name, prunes: true, adopts, is_dry_run: options.dry_run };
    reconcile::run(&mut session, &kinds, options.entries(lines), &source, as_json).await
}
