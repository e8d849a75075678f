//! The SQL in `routes/`.
//!
//! `--- METHOD PATH (FIELDS)` begins a route. Its statement reads the fields from `a` and returns one value,
//! which is sent as JSON. No row means 404. `--- PART NAME` begins a text that takes the place of `@NAME`.

const FILES: &[&str] = &[
    include_str!("routes/jobs.sql"),
    include_str!("routes/queues.sql"),
    include_str!("routes/schedules.sql"),
];

fn sections() -> impl Iterator<Item = (&'static str, &'static str)> {
    FILES.iter().flat_map(|file| file.split("\n--- ").skip(1)).filter_map(|section| section.split_once('\n'))
}

/// Puts in the parts that the text names. It must hold nothing of a user's.
pub fn expand(text: &str) -> String {
    let parts =
        sections().filter_map(|(heading, part)| Some((format!("@{}", heading.strip_prefix("PART ")?), part)));
    parts.fold(text.into(), |text, (name, part)| match text.contains(&name) {
        true => text.replace(&name, &expand(part.trim_end())),
        false => text,
    })
}

/// Each route's heading and statement.
pub fn routes() -> impl Iterator<Item = (String, String)> {
    let routes = sections().filter(|(heading, _)| !heading.starts_with("PART "));
    routes.map(|(heading, statement)| (expand(heading), expand(statement)))
}
