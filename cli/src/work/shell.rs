//! `work --shell`: a crontab's line, run as cron would.

use super::claim::Claim;
use super::handler::{Failure, Outcome};
use super::log::Log;
use super::program::Launcher;
use anyhow::{Context, bail};
use nix::unistd::{Uid, User};
use serde_json::Value;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use tokio::process::Command;

/// All that a line inherits. The rest of the worker's environment may hold its password.
const INHERITED: [&str; 3] = ["LANG", "LC_ALL", "TZ"];

/// The user that the worker runs as.
pub struct Account {
    name: String,
    home: OsString,
}

fn optional_text<'a>(payload: &'a Value, key: &str) -> anyhow::Result<Option<&'a str>> {
    let value = Some(&payload[key]).filter(|value| !value.is_null());
    value
        .map(|value| value.as_str().with_context(|| format!("the payload's {key} must be a string")))
        .transpose()
}

impl Account {
    pub fn own() -> Self {
        let id = Uid::effective();
        match User::from_uid(id) {
            Ok(Some(user)) => Self { name: user.name, home: user.dir.into() },
            _ => Self { name: id.to_string(), home: std::env::var_os("HOME").unwrap_or("/".into()) },
        }
    }

    /// The command and its standard input.
    fn prepare(&self, payload: &str) -> anyhow::Result<(Command, String)> {
        let payload: Value = serde_json::from_str(payload).context("the payload is no crontab line")?;
        let line = optional_text(&payload, "command")?.context("the payload has no command")?;
        if let Some(user) = optional_text(&payload, "user")?.filter(|user| *user != self.name) {
            bail!("the line is for user {user:?}, and this worker runs as {:?}", self.name);
        }
        let mut env: BTreeMap<&str, OsString> =
            [("SHELL", "/bin/sh".into()), ("PATH", "/usr/bin:/bin".into()), ("HOME", self.home.clone())]
                .into();
        env.extend(INHERITED.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        if !payload["env"].is_null() {
            for (name, value) in payload["env"].as_object().context("the payload's env must be an object")? {
                let value = value.as_str().filter(|_| !name.is_empty() && !name.contains('='));
                env.insert(
                    name,
                    value
                        .with_context(|| {
                            format!("{name:?} in the payload's env is no variable with a string")
                        })?
                        .into(),
                );
            }
        }
        env.extend(["LOGNAME", "USER"].map(|name| (name, self.name.clone().into())));
        // A service's account often has no home. One that the crontab names must be there.
        let home = Path::new(&env["HOME"]);
        let folder = if env["HOME"] == self.home && !home.is_dir() { Path::new("/") } else { home };
        let mut command = Command::new(&env["SHELL"]);
        command.args(["-c", line]).current_dir(folder).env_clear().envs(&env);
        Ok((command, optional_text(&payload, "stdin")?.unwrap_or_default().into()))
    }

    pub async fn run_line(
        &self,
        launcher: &Launcher,
        claim: &Claim,
        log: &Log,
        interrupt: impl Future,
    ) -> anyhow::Result<Outcome> {
        let (command, input) = match self.prepare(&claim.payload) {
            Ok(prepared) => prepared,
            Err(cause) => return Ok(Outcome::Hopeless(format!("{cause:#}"))),
        };
        let (shell, folder) = (command.as_std().get_program(), command.as_std().get_current_dir());
        let what = format!("{} in {}", shell.display(), folder.unwrap_or(Path::new("")).display());
        let failed = |cause| {
            Outcome::Failed(Failure {
                error: format!("an error at starting {what}: {cause}"),
                ..Failure::default()
            })
        };
        Ok(launcher.run(command, input, claim, log, interrupt).await?.unwrap_or_else(failed))
    }
}
