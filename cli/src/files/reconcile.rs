//! Making the database match a file. The difference is what the views show before and after the calls,
//! so the server alone decides what is valid, and what means the same.

use super::difference::{self, Change};
use super::kind::{Kind, ORIGIN, Scope};
use super::origin;
use super::values::key;
use super::{Argument, Entry};
use crate::database::{Problem, Session, array};
use crate::input::Input;
use crate::output;
use sha2::{Digest, Sha256};

const LONGEST_TAG: usize = 200;

pub struct Source {
    pub input: Input,
    /// The name that it is remembered by, as the creator of what it creates.
    pub name: Option<String>,
    pub prunes: bool,
    pub adopts: Adopts,
    pub is_dry_run: bool,
}

/// Of which schedules that were there before it also counts as the creator.
#[derive(Clone, Copy, PartialEq)]
pub enum Adopts {
    None,
    /// It is an error to name one that another file created.
    Unclaimed,
    All,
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

async fn define_all(
    session: &mut Session,
    kind: &Kind,
    entries: &mut [&mut Entry],
    source: &Source,
) -> anyhow::Result<Vec<Change>> {
    let names: Vec<_> = entries.iter().map(|entry| entry.name.clone()).collect();
    let mut before = kind.read(session, Scope::Named(&names)).await?;
    for entry in entries {
        let old = before.get(&entry.name);
        if source.adopts == Adopts::Unclaimed
            && let Some(other) =
                old.and_then(|old| old.origin.as_ref()).filter(|tag| source.tag().as_ref() != Some(tag))
        {
            let problem = format!(
                "schedule {:?} is from the {}. Give this one another --name to keep both, or the start of that schedule's name to replace it",
                entry.name,
                other.trim_start_matches(ORIGIN)
            );
            return Err(source.input.error(entry.line, problem));
        }
        let old = old.filter(|_| source.adopts == Adopts::None || source.name.is_none());
        match old.map_or_else(|| source.tag(), |old| old.origin.clone()) {
            Some(tag) if kind.has_tags() => entry.add_tag(&tag),
            Some(tag) => origin::record(session, kind, &entry.name, &tag).await?,
            None => {}
        }
        entry.define(session, kind, &source.input).await?;
    }
    let mut after = kind.read(session, Scope::Named(&names)).await?;
    let change = |name: String| Change {
        table: kind.table,
        before: before.remove(&name),
        after: after.remove(&name),
        name,
    };
    Ok(names.into_iter().map(change).collect())
}

/// Removes what the file created and no longer has, unless it is in use.
async fn prune(
    session: &mut Session,
    kind: &Kind,
    entries: &[Entry],
    source: &Source,
) -> anyhow::Result<Vec<Change>> {
    let (Some(tag), mut changes) = (source.tag(), Vec::new()) else { return Ok(Vec::new()) };
    let kept: Vec<_> =
        entries.iter().filter(|entry| entry.table == kind.table).map(|entry| &entry.name).collect();
    let names = origin::created_by(session, kind, &tag, &array(kept)).await?;
    for (name, stored) in kind.read(session, Scope::Named(&names)).await? {
        let gone = format!("{}.{} is no longer in the file", kind.table, key(&name));
        if !source.prunes {
            output::note(&format!("{gone}: --prune removes it"));
            continue;
        }
        session.run("SAVEPOINT removal").await?;
        if kind.table == "queues" {
            // Producers would wait in line behind the removal.
            session.run("SET LOCAL lock_timeout = '100ms'").await?;
        }
        match session.query(&format!("SELECT scheduler.{}($1)", kind.remover), &[Some(&name)]).await {
            Err(Problem { sqlstate: Some(code), message, .. })
                if ["55000", "55P03"].contains(&code.as_str()) =>
            {
                session.run("ROLLBACK TO removal").await?;
                let reason = if code == "55000" { &message } else { "an open transaction is using it" };
                output::note(&format!("{gone}, but stays: {reason}"));
            }
            outcome => {
                outcome?;
                origin::forget(session, kind, &name, &tag).await?;
                changes.push(Change { table: kind.table, name, before: Some(stored), after: None });
            }
        }
        session.run("RELEASE removal").await?;
    }
    Ok(changes)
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
        let mut own: Vec<_> = entries.iter_mut().filter(|entry| entry.table == kind.table).collect();
        changes.extend(define_all(session, kind, &mut own, source).await?);
    }
    for kind in kinds.iter().rev() {
        changes.extend(prune(session, kind, &entries, source).await?);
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
