//! Reading and writing the TOML file.

use super::kind::{Kind, Stored, Table};
use super::values::{key, to_sql};
use super::{Argument, Entry};
use crate::input::Input;
use crate::output::printable;
use serde_json::json;
use std::ops::Range;
use toml::de::DeTable;

/// The entries, with each kind before those that may refer to it.
pub fn parse(input: &Input, kinds: &[Kind]) -> anyhow::Result<Vec<Entry>> {
    let line_ends: Vec<_> = input.text.match_indices('\n').map(|(place, _)| place).collect();
    let line_of = |span: Range<usize>| 1 + line_ends.partition_point(|end| *end < span.start);
    let document = DeTable::parse(&input.text)
        .map_err(|error| input.error(line_of(error.span().unwrap_or_default()), error.message()))?;
    let mut entries = Vec::new();
    for (table, members) in document.get_ref() {
        let kind = kinds.iter().position(|kind| kind.table == table.get_ref());
        let (Some(rank), Some(members)) = (kind, members.get_ref().as_table()) else {
            let known: Vec<_> = kinds.iter().map(|kind| format!("[{}.NAME]", kind.table)).collect();
            let cause =
                format!("{:?} cannot stand here: the file has tables {}", table.get_ref(), known.join(", "));
            return Err(input.error(line_of(table.span()), cause));
        };
        let kind = &kinds[rank];
        for (name, options) in members {
            let (line, name, mut arguments) = (line_of(name.span()), name.get_ref().to_string(), Vec::new());
            let options = options.get_ref().as_table();
            let options = options.ok_or_else(|| {
                input.error(line, format!("{name:?} must be under a heading [{}.NAME]", kind.table))
            })?;
            for (option, value) in options {
                let (line, option) = (line_of(option.span()), option.get_ref().to_string());
                let Some(parameter) = kind.options().find(|known| known.name == option) else {
                    let known: Vec<_> = kind.options().map(|known| known.name.as_str()).collect();
                    let hint =
                        if value.get_ref().is_table() { ". A name with a dot needs quotes" } else { "" };
                    return Err(input.error(
                        line,
                        format!("unknown key {option:?}: {} take {}{hint}", kind.table, known.join(", ")),
                    ));
                };
                let value = to_sql(value.get_ref(), &parameter.sql_type)
                    .map_err(|cause| input.error(line, format!("{option}: {cause}")))?;
                arguments.push(Argument { name: option, value, line });
            }
            let is_given = |wanted: &str| arguments.iter().any(|argument| argument.name == wanted);
            if let Some(missing) =
                kind.options().find(|known| known.default.is_none() && !is_given(&known.name))
            {
                return Err(input
                    .error(line, format!("[{}.{}] needs the key {}", kind.table, key(&name), missing.name)));
            }
            entries.push((rank, Entry { table: kind.table, name, line, arguments }));
        }
    }
    entries.sort_by_key(|(rank, entry)| (*rank, entry.line));
    Ok(entries.into_iter().map(|(_, entry)| entry).collect())
}

pub fn as_toml(tables: &[(&str, Table)]) -> String {
    let mut sections = Vec::new();
    for (table, members) in tables {
        for (name, stored) in members {
            let owner = stored.owner.as_ref().map(|owner| format!("owned by {}", printable(owner)));
            let remarks: String =
                stored.state.iter().chain(&owner).map(|remark| format!(" # {remark}")).collect();
            let options: String =
                stored.options.iter().map(|option| format!("{} = {}\n", option.name, option.toml)).collect();
            sections.push(format!("[{table}.{}]{remarks}\n{options}", key(name)));
        }
    }
    sections.join("\n")
}

fn object<'a>(members: impl Iterator<Item = (&'a str, String)>) -> String {
    format!(
        "{{{}}}",
        members.map(|(name, value)| format!("{}:{value}", json!(name))).collect::<Vec<_>>().join(",")
    )
}

pub fn options_as_json(stored: &Stored) -> String {
    object(stored.options.iter().map(|option| (option.name.as_str(), option.json.clone())))
}

pub fn as_json(tables: &[(&str, Table)]) -> String {
    let members =
        |table: &Table| object(table.iter().map(|(name, stored)| (name.as_str(), options_as_json(stored))));
    object(tables.iter().map(|(name, table)| (*name, members(table)))) + "\n"
}
