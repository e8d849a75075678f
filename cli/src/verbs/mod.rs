//! The verbs that make a call or two and print the answer. The server writes the JSON of payloads and
//! results, so no number in them is ever rounded.

pub mod change;
pub mod enqueue;
pub mod jobs;
mod lines;
pub mod schedules;
pub mod status;

/// Parses the `NAME=VALUE` of `--set`.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.trim().replace('-', "_"), value.into()))
}
