//! The syntax of crontab(5). The server checks the times.

use crate::input::Input;
use std::collections::BTreeMap;

const BLANKS: [char; 2] = [' ', '\t'];

#[derive(Debug, PartialEq)]
pub struct Line {
    pub number: usize,
    pub expression: String,
    pub user: Option<String>,
    pub command: String,
    pub stdin: Option<String>,
    /// The variables that were set above it.
    pub env: BTreeMap<String, String>,
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(BLANKS).unwrap_or((text, ""));
    (word, rest.trim_start_matches(BLANKS))
}

fn unquoted(text: &str) -> &str {
    let text = text.trim_matches(BLANKS);
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or(inside('\'')).unwrap_or(text)
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').ok_or("this is neither a time with a command, nor NAME=value")?;
    let (name, value) = (unquoted(name), unquoted(value));
    if name.is_empty() || name.contains(char::is_whitespace) {
        return Err("a variable is set as NAME=value, with nothing before the name");
    }
    Ok((name.into(), value.into()))
}

/// The command ends at the first `%`, and each later one ends a line of its input. `\%` is a plain `%`.
fn split_input(text: &str) -> (String, Option<String>) {
    let (mut parts, mut part, mut letters) = (Vec::new(), String::new(), text.chars());
    while let Some(letter) = letters.next() {
        match letter {
            '%' => parts.push(std::mem::take(&mut part)),
            '\\' => match letters.next() {
                Some('%') => part.push('%'),
                next => part.extend(['\\'].into_iter().chain(next)),
            },
            _ => part.push(letter),
        }
    }
    parts.extend(Some(part).filter(|last| !last.is_empty()));
    let mut parts = parts.into_iter();
    let (whole, stdin) =
        (parts.next().unwrap_or_default(), parts.map(|line| line + "\n").collect::<String>());
    let command =
        Some(whole.trim_end_matches(BLANKS)).filter(|trimmed| !trimmed.ends_with('\\')).unwrap_or(&whole);
    (command.into(), Some(stdin).filter(|stdin| !stdin.is_empty()))
}

fn job(number: usize, text: &str, has_users: bool, env: &BTreeMap<String, String>) -> Result<Line, String> {
    let (mut fields, mut rest) = (Vec::new(), text);
    for _ in 0..if text.starts_with('@') { 1 } else { 5 } {
        let field;
        (field, rest) = first_word(rest);
        fields.push(field);
    }
    let (word, after_word) = first_word(rest);
    if !word.is_empty()
        && word.chars().all(|letter| "0123456789*?,-/".contains(letter))
        && !word.starts_with('/')
    {
        return Err(format!("{word} looks like a sixth field of the time, and a crontab has five"));
    }
    let is_name = word.chars().all(|letter| letter.is_alphanumeric() || "_.-@$".contains(letter));
    if has_users && !is_name {
        return Err(format!("{word:?} is no user's name: leave out --system for a user's own crontab"));
    }
    if !has_users && word == "root" {
        return Err("the command starts with the user root: add --system".into());
    }
    let (command, stdin) = split_input(if has_users { after_word } else { rest });
    if command.is_empty() {
        return Err(format!(
            "a line needs five fields of time, {}and a command",
            if has_users { "a user, " } else { "" }
        ));
    }
    Ok(Line {
        number,
        expression: fields.join(" "),
        user: has_users.then(|| word.into()),
        command,
        stdin,
        env: env.clone(),
    })
}

pub fn parse(input: &Input, has_users: bool) -> anyhow::Result<Vec<Line>> {
    let (mut lines, mut env) = (Vec::new(), BTreeMap::new());
    for (number, text) in input.lines() {
        // cronie takes a dash before the time to mean that the run is not logged.
        let text = text.trim_start();
        let time = text.strip_prefix('-').unwrap_or(text);
        if time.starts_with(|letter: char| letter.is_ascii_digit() || "*@~".contains(letter)) {
            lines.push(job(number, time, has_users, &env).map_err(|cause| input.error(number, cause))?);
        } else if !text.starts_with('#') {
            env.extend([variable(text).map_err(|cause| input.error(number, cause))?]);
        }
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::split_input;

    #[test]
    fn percent_signs_start_the_input_unless_they_are_escaped() {
        for (text, command, stdin) in [
            (r"date +\%F \; ", r"date +%F \;", None),
            ("cat%", "cat", None),
            ("cat%%", "cat", Some("\n")),
            (r"cat %a%%b\%\n%", "cat", Some("a\n\nb%\\n\n")),
            (r"echo \\%a", r"echo \\", Some("a\n")),
            (r"echo a\ ", r"echo a\ ", None),
        ] {
            assert_eq!(split_input(text), (command.into(), stdin.map(String::from)), "{text}");
        }
    }
}
