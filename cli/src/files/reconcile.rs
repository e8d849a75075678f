//! Making the database match a file. The difference is what the views show before and after the calls,
//! so the server alone decides what is valid, and what means the same.

use super::difference::{self, Change};
use super::kind::{Kind, ORIGIN, Scope};
use super::{Argument, Entry};
use crate::database::{Problem, Session, array};
use crate::input::Input;
use crate::output;
use sha2::{Digest, Sha256};

const LONGEST_TAG: usize = 200;
const LEFT_BEHIND: &str = "SELECT name FROM scheduler.schedules WHERE $1 = ANY (tags) AND owner = current_user AND name <> ALL ($2::text[]) ORDER BY name";

pub struct Source {
    pub input: Input,
    /// What the schedules that it creates remember it by.
    pub name: Option<String>,
    pub prunes: bool,
    /// Whether it also counts as the creator of schedules that were there before.
    pub adopts: bool,
    pub is_dry_run: bool,
}

/// Eight hexadecimal digits that stand for the text.
pub fn fingerprint(text: &str) -> String {
    Sha256::digest(text)[..4].iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Source {
    fn tag(&self) -> Option<String> {
        let tag = format!("{ORIGIN}{}", self.name.as_ref()?);
        let cut = || format!("{} {}", &tag[..tag.floor_char_boundary(LONGEST_TAG - 9)], fingerprint(&tag));
        Some(if tag.len() > LONGEST_TAG { cut() } else { tag })
    }
}

impl Entry {
    fn argument(&self, name: &str) -> Option<&Argument> {
        self.arguments.iter().find(|argument| argument.name == name)
    }

    fn add_tag(&mut self, tag: &str) {
        let added = array([tag]);
        match self.arguments.iter_mut().find(|argument| argument.name == "tags") {
            None => self.arguments.push(Argument { name: "tags".into(), value: added, line: self.line }),
            Some(tags) => match tags.value.strip_suffix('}') {
                Some("{") => tags.value = added,
                Some(start) => tags.value = format!("{start},{}", &added[1..]),
                None => {}
            },
        }
    }

    /// The line of the key that the server's message starts with or quotes, or else that of the heading.
    fn line_of(&self, problem: &Problem) -> usize {
        let subject = problem.message.trim_start_matches("invalid ").split(' ').next().unwrap_or_default();
        let quoted = || {
            self.arguments
                .iter()
                .find(|argument| problem.message.contains(&format!("\"{}\"", argument.value)))
        };
        self.argument(subject).or_else(quoted).map_or(self.line, |argument| argument.line)
    }

    async fn define(&self, session: &mut Session, kind: &Kind, input: &Input) -> anyhow::Result<()> {
        let mut call = kind.function.call();
        call.set(&kind.function.parameters[0].name, &self.name)?;
        self.arguments.iter().try_for_each(|argument| call.set(&argument.name, &argument.value))?;
        if kind.function.parameter("reset").is_ok() {
            call.set(
                "reset",
                &array(
                    kind.options().map(|option| &option.name).filter(|name| self.argument(name).is_none()),
                ),
            )?;
        }
        let calls = async {
            // A time without an offset is in the schedule's zone.
            if kind.options().any(|option| {
                option.sql_type.starts_with("timestamp") && self.argument(&option.name).is_some()
            }) {
                let zone = self.argument("timezone").map_or("UTC", |zone| zone.value.trim());
                session.query("SELECT set_config('timezone', $1, true)", &[Some(zone)]).await?;
            }
            call.run(session).await
        };
        match calls.await {
            Err(problem) if problem.is_transient() => Err(problem.into()),
            outcome => outcome.map(drop).map_err(|problem| input.error(self.line_of(&problem), problem)),
        }
    }
}

/// The schedules that the file created and no longer has. Without pruning, it only says so.
async fn to_remove(session: &mut Session, source: &Source, kept: &[&str]) -> anyhow::Result<Vec<String>> {
    let rows = session.query(LEFT_BEHIND, &[source.tag().as_deref(), Some(&array(kept))]).await?;
    let mut names = rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<String>, _>>()?;
    if !source.prunes {
        names.drain(..).for_each(|name| {
            output::note(&format!("schedule {name:?} is no longer in the file: --prune removes it"))
        });
    }
    Ok(names)
}

async fn change(
    session: &mut Session,
    kind: &Kind,
    mut entries: Vec<Entry>,
    source: &Source,
) -> anyhow::Result<Vec<Change>> {
    let kept: Vec<_> = entries.iter().map(|entry| entry.name.clone()).collect();
    let mut names: Vec<_> = kept.iter().map(String::as_str).collect();
    let are_schedules = kind.table == "schedules";
    let removed = if are_schedules { to_remove(session, source, &names).await? } else { Vec::new() };
    names.extend(removed.iter().map(String::as_str));
    let mut before = kind.read(session, Scope::Named(&names)).await?;
    for entry in &mut entries {
        let old = before.get(&entry.name).filter(|_| !(source.adopts && source.name.is_some()));
        if let Some(tag) =
            old.map_or_else(|| source.tag(), |old| old.origin.clone()).filter(|_| are_schedules)
        {
            entry.add_tag(&tag);
        }
        entry.define(session, kind, &source.input).await?;
    }
    for name in &removed {
        session.query("SELECT scheduler.unregister($1)", &[Some(name)]).await?;
    }
    let mut after = kind.read(session, Scope::Named(&names)).await?;
    let change = |name: &str| Change {
        table: kind.table,
        name: name.into(),
        before: before.remove(name),
        after: after.remove(name),
    };
    Ok(names.into_iter().map(change).collect())
}

pub async fn run(
    session: &mut Session,
    kinds: &[Kind],
    mut entries: Vec<Entry>,
    source: &Source,
    as_json: bool,
) -> anyhow::Result<()> {
    let mut changes = Vec::new();
    session.begin().await?;
    // Two deployments at once would deadlock, or each see the other's half of the difference.
    session.run("SELECT pg_advisory_xact_lock(hashtextextended('pg-scheduler apply', 0))").await?;
    for kind in kinds {
        let entries = entries.extract_if(.., |entry| entry.table == kind.table).collect();
        changes.extend(change(session, kind, entries, source).await?);
    }
    let commits =
        !source.is_dry_run && changes.iter().any(|change| change.is_visible() || change.changes_origin());
    changes.retain(Change::is_visible);
    if !as_json {
        output::print(&difference::as_text(&changes))?;
    }
    session.run(if commits { "COMMIT" } else { "ROLLBACK" }).await?;
    output::line(if as_json { difference::as_json } else { difference::summary }(&changes, source.is_dry_run))
}
