//! What a file can hold. The options of each kind are the arguments of the function that defines one,
//! and are read back from the columns of the same names.

use super::values::to_toml;
use crate::database::{Function, Parameter, Session, array};
use std::collections::BTreeMap;

/// Starts the tag by which a schedule remembers the file that created it.
pub const ORIGIN: &str = "applied-from:";

/// A table of the file, which is also the view, and the functions that define and remove one.
/// Each may refer to those before it.
const KINDS: [(&str, &str, &str); 3] = [
    ("calendars", "configure_calendar", "drop_calendar"),
    ("queues", "configure_queue", "drop_queue"),
    ("schedules", "register", "unregister"),
];
const COLUMNS: &str =
    "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid = to_regclass('scheduler.' || $1)";
const IS_OWN: &str = "(owner IN (SELECT rolname FROM pg_catalog.pg_roles WHERE pg_has_role(oid, 'USAGE'))
    OR current_setting('is_superuser')::boolean)";

pub enum Scope<'a> {
    Own,
    Named(&'a [String]),
}

#[derive(PartialEq)]
pub struct Setting {
    pub name: String,
    pub json: String,
    pub toml: String,
}

pub struct Stored {
    /// Those that are not at their defaults.
    pub options: Vec<Setting>,
    pub origin: Option<String>,
    /// If it is other than active.
    pub state: Option<String>,
    /// If it is another role.
    pub owner: Option<String>,
}

pub type Table = BTreeMap<String, Stored>;

pub struct Kind {
    pub table: &'static str,
    pub function: Function,
    pub remover: &'static str,
    columns: Vec<String>,
}

impl Kind {
    pub async fn load_all(session: &mut Session) -> anyhow::Result<Vec<Self>> {
        let mut kinds = Vec::new();
        for (table, function, remover) in KINDS {
            let function = Function::load(session, function).await?;
            let columns = session
                .query(COLUMNS, &[Some(table)])
                .await?
                .iter()
                .map(|row| row.try_get(0))
                .collect::<Result<_, _>>()?;
            kinds.extend((!function.parameters.is_empty()).then_some(Self {
                table,
                function,
                remover,
                columns,
            }));
        }
        Ok(kinds)
    }

    pub fn has_tags(&self) -> bool {
        self.table == "schedules"
    }

    /// The arguments that a file may give.
    pub fn options(&self) -> impl Iterator<Item = &Parameter> {
        self.function.parameters.iter().skip(1).filter(|parameter| parameter.name != "reset")
    }

    /// SQL for the value that an option has when it is left out.
    fn default(&self, option: &Parameter) -> String {
        match (self.table, option.name.as_str()) {
            // The view shows what these come to.
            ("schedules", "queue") => "CASE WHEN command IS NOT NULL THEN 'sql:' || owner END",
            ("schedules", "overlap") => {
                "CASE WHEN command IS NULL THEN 'allow' WHEN catch_up = 'all' THEN 'queue' ELSE 'skip' END"
            }
            ("schedules", "keep_runs") => "20",
            ("schedules", "cost") => "1",
            ("queues", "schedule_events") => "false",
            _ => option.default.as_deref().unwrap_or("NULL"),
        }
        .into()
    }

    /// Needs a transaction, whose way of writing times it sets.
    pub async fn read(&self, session: &mut Session, scope: Scope<'_>) -> anyhow::Result<Table> {
        let column = |option: &Parameter| {
            let (name, default) = (&option.name, self.default(option));
            format!(
                ", CASE WHEN \"{name}\" IS DISTINCT FROM {default} THEN to_jsonb(\"{name}\") END AS \"{name}\""
            )
        };
        let options: String =
            self.options().filter(|option| self.columns.contains(&option.name)).map(column).collect();
        let state = match self.table {
            "schedules" => "nullif(state, 'active')",
            "queues" => "CASE WHEN paused THEN 'paused' END",
            _ => "NULL",
        };
        let (condition, names) = match scope {
            Scope::Own => (IS_OWN, None),
            Scope::Named([]) => return Ok(Table::new()),
            Scope::Named(names) => ("name = ANY ($1::text[])", Some(array(names))),
        };
        session
            .run("SELECT set_config('timezone', 'UTC', true), set_config('intervalstyle', 'postgres', true)")
            .await?;
        let sql = format!(
            "SELECT name, {state}, nullif(owner, current_user){options} FROM scheduler.{} WHERE {condition}",
            self.table
        );
        let mut table = Table::new();
        for row in session.query(&sql, &[names.as_deref()]).await? {
            let mut stored =
                Stored { options: Vec::new(), origin: None, state: row.try_get(1)?, owner: row.try_get(2)? };
            for (name, json) in row.cells().skip(3).filter_map(|(name, json)| Some((name, json?))) {
                stored.add(self.function.parameter(name)?, json.into())?;
            }
            table.insert(row.try_get(0)?, stored);
        }
        Ok(table)
    }
}

impl Stored {
    pub fn toml(&self, name: &str) -> Option<&str> {
        self.options.iter().find(|option| option.name == name).map(|option| option.toml.as_str())
    }

    fn add(&mut self, parameter: &Parameter, mut json: String) -> serde_json::Result<()> {
        if parameter.name == "tags" {
            let mut tags: Vec<String> = serde_json::from_str(&json)?;
            self.origin = tags.extract_if(.., |tag| tag.starts_with(ORIGIN)).last();
            if tags.is_empty() {
                return Ok(());
            }
            json = serde_json::to_string(&tags)?;
        }
        let toml = to_toml(&json, parameter.sql_type == "jsonb");
        self.options.push(Setting { name: parameter.name.clone(), json, toml });
        Ok(())
    }
}
