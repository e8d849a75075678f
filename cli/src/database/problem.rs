//! Errors in words that say what to do.

use std::fmt::{Display, Formatter};

#[derive(Debug)]
pub struct Problem {
    /// `None` if the server did not answer, or did not let us in.
    pub sqlstate: Option<String>,
    pub message: String,
    pub hint: Option<String>,
}

impl Problem {
    pub fn unreachable(cause: impl Display) -> Self {
        Self { sqlstate: None, message: format!("cannot reach the database: {cause}"), hint: None }
    }

    pub(super) fn refusal(code: &str, message: &str, hint: Option<&str>) -> Self {
        let (message, hint) = match code {
            "3F000" => (
                "the pg_scheduler extension is not installed in this database",
                Some("Run CREATE EXTENSION pg_scheduler."),
            ),
            "42P01" | "42703" | "42883" => (
                message,
                Some(
                    "Run CREATE EXTENSION pg_scheduler, or ALTER EXTENSION pg_scheduler UPDATE if it is there.",
                ),
            ),
            "42501" if message.ends_with("schema scheduler") => {
                (message, Some("Run GRANT USAGE ON SCHEMA scheduler TO this role."))
            }
            _ => (message, hint),
        };
        Self { sqlstate: Some(code.into()), message: message.into(), hint: hint.map(String::from) }
    }

    fn is_among(&self, classes: &[&str]) -> bool {
        self.sqlstate.as_ref().is_some_and(|code| classes.iter().any(|class| code.starts_with(class)))
    }

    /// Whether trying again later can help: an outage, a failover, or a lock conflict.
    pub fn is_transient(&self) -> bool {
        self.sqlstate.is_none() || self.is_among(&["08", "25006", "40", "53", "55P03", "57"])
    }

    /// Whether a new connection, perhaps to another host, may fare better.
    pub(super) fn spoils_connection(&self) -> bool {
        self.is_transient() && !self.is_among(&["55P03"])
    }

    /// Whether a value was malformed or past a limit.
    pub fn is_bad_value(&self) -> bool {
        self.is_among(&["22", "54"])
    }
}

impl Display for Problem {
    fn fmt(&self, out: &mut Formatter) -> std::fmt::Result {
        out.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(out, ". {hint}"))
    }
}

impl std::error::Error for Problem {}
