//! From a query string to conditions on `scheduler.jobs`. A user's text is always a parameter.

use crate::dashboard::api::unknown_field;
use std::collections::BTreeMap;

const MOST_JOBS: usize = 10_000;
const UNFINISHED: &[&str] = &["scheduled", "blocked", "ready", "running"];
const FINISHED: &[&str] = &["completed", "dead", "cancelled", "expired", "skipped"];

/// Each field, and its condition with `?` for the value. The first `INDEXED` have an index.
const CONDITIONS: &[(&str, &str)] = &[
    ("queue", "queue = ?"),
    ("schedule", "schedule = ?"),
    ("tag", "? = ANY (tags)"),
    ("id", "id = ?::bigint"),
    ("batch", "batch = ?::bigint"),
    ("group_key", "group_key = ?"),
    ("key", "? IN (unique_key, serial_key)"),
    ("worker", "worker = ?"),
    ("payload", "payload @> ?::jsonb"),
    ("error", "strpos(lower(last_error), lower(?)) > 0"),
    ("cause", "@cause = ?"),
    (
        "text",
        // The payload is searched as JSON, in which a quote or a backslash is escaped.
        "(strpos(lower(concat_ws(E'\\n', payload, command, last_error, unique_key COLLATE \"default\", \
          serial_key COLLATE \"default\", array_to_string(tags, E'\\n'))), lower(?)) > 0 \
         OR (SELECT to_json(?)::text <> concat('\"', ?, '\"')) \
         AND strpos(lower(payload::text), (SELECT lower(left(substr(to_json(?)::text, 2), -1)))) > 0)",
    ),
    ("created_after", "created_at > (SELECT ?::timestamptz)"),
    ("created_before", "created_at < (SELECT ?::timestamptz)"),
    ("finished_after", "finished_at > (SELECT ?::timestamptz)"),
    ("finished_before", "finished_at < (SELECT ?::timestamptz)"),
];
const INDEXED: usize = 5;
const OTHER_FIELDS: [&str; 4] = ["state", "can", "before", "max_jobs"];

pub struct Filter {
    /// In the order of their parameters.
    given: Vec<(&'static str, String)>,
    states: Vec<&'static str>,
    /// What a state that is not one of the nine also asks.
    refinement: &'static str,
    pub before: i64,
    pub max_jobs: Option<usize>,
}

fn states_of(word: Option<&str>) -> Result<(Vec<&'static str>, &'static str), String> {
    let all = [UNFINISHED, FINISHED].concat();
    match word {
        None => Ok((all, "true")),
        Some("retrying") => Ok((vec!["scheduled", "ready"], "attempt > 0 AND last_error IS NOT NULL")),
        Some("suspended") => Ok((vec!["blocked"], "waiting_for ~ '^(signal|batch|the time) '")),
        Some(word) => match all.iter().find(|state| **state == word) {
            Some(state) => Ok((vec![state], "true")),
            None => Err(format!("state must be retrying, suspended or one of {}", all.join(", "))),
        },
    }
}

impl Filter {
    pub fn parse(query: Vec<(String, String)>) -> Result<Self, String> {
        let mut fields: BTreeMap<_, _> = query.into_iter().filter(|(_, value)| !value.is_empty()).collect();
        let [state, can, before, max_jobs] = OTHER_FIELDS.map(|name| fields.remove(name));
        let names = || CONDITIONS.iter().map(|(name, _)| *name);
        let given = names().filter_map(|name| Some((name, fields.remove(name)?))).collect();
        if let Some(unknown) = fields.keys().next() {
            return Err(unknown_field(unknown, names().chain(OTHER_FIELDS)));
        }
        let (mut states, refinement) = states_of(state.as_deref())?;
        match can.as_deref() {
            None => {}
            Some("cancel") => states.retain(|state| UNFINISHED.contains(state)),
            Some("redrive") => states.retain(|state| FINISHED[1..].contains(state)),
            Some("purge") => states.retain(|state| FINISHED.contains(state)),
            Some(_) => return Err("can must be cancel, redrive or purge".into()),
        }
        let before = before.map_or(Ok(i64::MAX), |id| id.parse().or(Err("before must be a job's id")))?;
        let page_size = |text: String| text.parse().ok().filter(|size| (1..=MOST_JOBS).contains(size));
        let max_jobs =
            max_jobs.map(|text| page_size(text).ok_or(format!("max_jobs must be 1 to {MOST_JOBS}")));
        Ok(Self { given, states, refinement, before, max_jobs: max_jobs.transpose()? })
    }

    pub fn values(&self) -> Vec<Option<&str>> {
        self.given.iter().map(|(_, value)| Some(value.as_str())).collect()
    }

    /// The field's place in a statement, if it is given.
    pub fn parameter(&self, field: &str) -> Option<String> {
        self.given.iter().position(|(name, _)| *name == field).map(|place| format!("${}::text", place + 1))
    }

    /// The server refuses a parameter whose type no part of the statement shows.
    pub fn declarations(&self) -> String {
        Vec::from_iter(self.given.iter().filter_map(|(name, _)| self.parameter(name))).join(", ")
    }

    fn joined(&self, conditions: &[(&str, &str)]) -> String {
        let given =
            conditions.iter().filter_map(|(name, sql)| Some(sql.replace('?', &self.parameter(name)?)));
        let states = format!("state = ANY ('{{{}}}')", self.states.join(","));
        Vec::from_iter(given.chain(self.has_states().then_some(states)).chain(["true".into()])).join(" AND ")
    }

    fn has_states(&self) -> bool {
        self.states.len() < UNFINISHED.len() + FINISHED.len()
    }

    pub fn conditions(&self) -> String {
        format!("{} AND {}", self.joined(CONDITIONS), self.refinement)
    }

    /// A condition whose newest job is found at once.
    pub fn states_indexed_by_id(&self) -> &'static str {
        match self.states.as_slice() {
            ["dead"] => "state = 'dead'",
            _ => "true",
        }
    }

    /// The conditions that an index may serve. A queue's completed jobs have none that is of use.
    pub fn scope(&self) -> String {
        let has_own_index = CONDITIONS[1..INDEXED].iter().any(|(name, _)| self.parameter(name).is_some());
        match has_own_index || !self.states.contains(&"completed") {
            true => self.joined(&CONDITIONS[..INDEXED]),
            false => "true".into(),
        }
    }
}
