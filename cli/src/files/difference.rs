//! What a file changes, for people and as JSON.

use super::document::options_as_json;
use super::kind::Stored;
use super::values::key;
use crate::output::{indented, printable};
use serde_json::json;

pub struct Change {
    pub table: &'static str,
    pub name: String,
    pub before: Option<Stored>,
    pub after: Option<Stored>,
}

impl Change {
    pub fn is_visible(&self) -> bool {
        self.before.as_ref().map(|stored| &stored.options)
            != self.after.as_ref().map(|stored| &stored.options)
    }

    pub fn changes_origin(&self) -> bool {
        self.before.as_ref().map(|stored| &stored.origin) != self.after.as_ref().map(|stored| &stored.origin)
    }

    fn action(&self) -> (char, &'static str) {
        match (&self.before, &self.after) {
            (None, _) => ('+', "create"),
            (_, None) => ('-', "remove"),
            _ => ('~', "change"),
        }
    }

    fn as_text(&self) -> String {
        let mut text = printable(&format!("{} {}.{}", self.action().0, self.table, key(&self.name))) + "\n";
        for (sign, side, other) in [('-', &self.before, &self.after), ('+', &self.after, &self.before)] {
            for option in side.iter().flat_map(|stored| &stored.options) {
                if other.as_ref().and_then(|stored| stored.toml(&option.name)) != Some(&option.toml) {
                    text += &indented(&format!("{sign} {} = {}", option.name, option.toml));
                }
            }
        }
        text
    }

    fn as_json(&self) -> String {
        let [before, after] =
            [&self.before, &self.after].map(|side| side.as_ref().map_or("null".into(), options_as_json));
        let (action, table, name) = (self.action().1, self.table, json!(self.name));
        format!(
            r#"{{"action":"{action}","table":"{table}","name":{name},"before":{before},"after":{after}}}"#
        )
    }
}

pub fn as_text(changes: &[Change]) -> String {
    changes.iter().map(Change::as_text).collect()
}

pub fn summary(changes: &[Change], is_dry_run: bool) -> String {
    let [created, changed, removed] =
        ['+', '~', '-'].map(|sign| changes.iter().filter(|change| change.action().0 == sign).count());
    match is_dry_run {
        _ if changes.is_empty() => "No changes.".into(),
        true => format!("A dry run: {created} to create, {changed} to change, {removed} to remove."),
        false => format!("{created} created, {changed} changed, {removed} removed."),
    }
}

pub fn as_json(changes: &[Change], is_dry_run: bool) -> String {
    format!(
        r#"{{"dry_run":{is_dry_run},"changes":[{}]}}"#,
        changes.iter().map(Change::as_json).collect::<Vec<_>>().join(",")
    )
}
