//! Connecting as libpq would, and errors in words that say what to do.

use anyhow::{Context, bail};
use deadpool_postgres::{Manager, Pool, Runtime};
use percent_encoding::percent_decode_str;
use postgres_native_tls::MakeTlsConnector;
use std::time::Duration;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Config, Row};

/// Longer than any statement of ours, so that a server that has vanished is noticed.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Problem {
    /// `None` if the server did not answer.
    pub sqlstate: Option<String>,
    pub message: String,
    pub hint: Option<String>,
}

impl Problem {
    fn unreachable(cause: impl Into<anyhow::Error>) -> Self {
        let cause = cause.into();
        Self {
            sqlstate: None,
            message: format!("cannot reach the database: {}", cause.root_cause()),
            hint: None,
        }
    }

    /// Whether trying again later can help: an outage, a failover, or a lock conflict.
    pub fn is_transient(&self) -> bool {
        self.sqlstate.as_ref().is_none_or(|code| {
            ["08", "25006", "40", "53", "55P03", "57"].iter().any(|class| code.starts_with(class))
        })
    }
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(refusal) = error.as_db_error() else { return Self::unreachable(error) };
        let (code, message) = (refusal.code().code(), refusal.message());
        let (message, hint) = match code {
            "3F000" | "42P01" => (
                "the pg_scheduler extension is not installed in this database",
                Some("Run CREATE EXTENSION pg_scheduler."),
            ),
            "42501" if message.ends_with("schema scheduler") => {
                (message, Some("Run GRANT USAGE ON SCHEMA scheduler TO this role."))
            }
            _ => (message, refusal.hint()),
        };
        Self { sqlstate: Some(code.into()), message: message.into(), hint: hint.map(String::from) }
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(
            out,
            "{}{}",
            self.message,
            self.hint.as_ref().map_or(String::new(), |hint| format!(". {hint}"))
        )
    }
}

impl std::error::Error for Problem {}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Removes a parameter that the driver does not know from a URL or a `key=value` string.
fn take_parameter(text: &mut String, key: &str) -> Option<String> {
    let separators = if text.contains("://") { ['?', '&'] } else { [' ', ' '] };
    let is_parameter = |start: &usize| *start == 0 || text[..*start].ends_with(separators);
    let start = text.match_indices(&format!("{key}=")).map(|(start, _)| start).find(is_parameter)?;
    let end = text[start..].find(separators[1]).map_or(text.len(), |length| start + length + 1);
    let parameter: String = text.drain(start..end).collect();
    text.truncate(text.trim_end_matches(separators).len());
    Some(
        percent_decode_str(parameter[key.len() + 1..].trim_matches([separators[1], '\'']))
            .decode_utf8_lossy()
            .into_owned(),
    )
}

fn fill_from_environment(config: &mut Config) -> anyhow::Result<()> {
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        let socket =
            if std::path::Path::new("/var/run/postgresql").is_dir() { "/var/run/postgresql" } else { "/tmp" };
        variable("PGHOST").unwrap_or(socket.into()).split(',').for_each(|host| _ = config.host(host));
    }
    if let Some(ports) = variable("PGPORT").filter(|_| config.get_ports().is_empty()) {
        for port in ports.split(',') {
            config.port(port.parse().context("PGPORT is not a port")?);
        }
    }
    variable("PGUSER").filter(|_| config.get_user().is_none()).map(|user| config.user(user));
    variable("PGPASSWORD")
        .filter(|_| config.get_password().is_none())
        .map(|password| config.password(password));
    variable("PGDATABASE").filter(|_| config.get_dbname().is_none()).map(|name| config.dbname(name));
    variable("PGOPTIONS").filter(|_| config.get_options().is_none()).map(|options| config.options(options));
    if config.get_application_name().is_none() {
        config.application_name(variable("PGAPPNAME").unwrap_or("pg-scheduler".into()));
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(5));
    }
    Ok(())
}

fn tls(mode: &str, root_file: Option<String>) -> anyhow::Result<(SslMode, MakeTlsConnector)> {
    let (mode, checks_chain, checks_name) = match mode {
        "disable" => (SslMode::Disable, false, false),
        "allow" | "prefer" => (SslMode::Prefer, false, false),
        "require" => (SslMode::Require, root_file.is_some(), false),
        "verify-ca" => (SslMode::Require, true, false),
        "verify-full" => (SslMode::Require, true, true),
        other => bail!("sslmode cannot be {other}"),
    };
    let mut builder = native_tls::TlsConnector::builder();
    if let Some(path) = root_file.filter(|path| path != "system") {
        let pem = std::fs::read(&path).with_context(|| format!("cannot read sslrootcert {path}"))?;
        builder.disable_built_in_roots(true);
        native_tls::Certificate::stack_from_pem(&pem)?
            .into_iter()
            .for_each(|root| _ = builder.add_root_certificate(root));
    }
    builder.danger_accept_invalid_certs(!checks_chain).danger_accept_invalid_hostnames(!checks_name);
    Ok((mode, MakeTlsConnector::new(builder.build()?)))
}

/// A pool that replaces broken connections, so each query is its own try at reconnecting.
#[derive(Clone)]
pub struct Database(Pool);

impl Database {
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let mut url = url.to_string();
        let mode = take_parameter(&mut url, "sslmode").or(variable("PGSSLMODE")).unwrap_or("prefer".into());
        let (mode, connector) =
            tls(&mode, take_parameter(&mut url, "sslrootcert").or(variable("PGSSLROOTCERT")))?;
        let mut config: Config = url.parse().context("the database URL is not valid")?;
        fill_from_environment(config.ssl_mode(mode))?;
        Ok(Self(Pool::builder(Manager::new(config, connector)).max_size(6).runtime(Runtime::Tokio1).build()?))
    }

    /// Every parameter is text, and none is a prepared statement, so transaction poolers work.
    pub async fn query(&self, sql: &str, values: &[Option<&str>]) -> Result<Vec<Row>, Problem> {
        let typed = |value| (value as &(dyn ToSql + Sync), tokio_postgres::types::Type::TEXT);
        let values: Vec<_> = values.iter().map(typed).collect();
        let client = match tokio::time::timeout(PATIENCE, self.0.get()).await.map_err(Problem::unreachable)? {
            Err(deadpool_postgres::PoolError::Backend(error)) => return Err(error.into()),
            other => other.map_err(Problem::unreachable)?,
        };
        let outcome = tokio::time::timeout(PATIENCE, client.query_typed(sql, &values)).await;
        let outcome = outcome.map_err(Problem::unreachable).and_then(|rows| Ok(rows?));
        if outcome.as_ref().is_err_and(Problem::is_transient) {
            drop(deadpool_postgres::Object::take(client));
        }
        outcome
    }

    /// The first column of the first row, which must be text.
    pub async fn text(&self, sql: &str, values: &[Option<&str>]) -> Result<Option<String>, Problem> {
        Ok(self.query(sql, values).await?.first().map(|row| row.try_get(0)).transpose()?.flatten())
    }

    pub fn drop_idle_connections(&self) {
        self.0.retain(|_, _| false);
    }

    /// Fails, with the reason, unless the extension is there and the role may use it.
    pub async fn check(&self) -> Result<(), Problem> {
        self.text("SELECT scheduler.describe('@daily')", &[]).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::take_parameter;

    #[test]
    fn a_parameter_is_taken_from_either_form_and_the_rest_stays() {
        for (text, value, rest) in [
            ("postgres://h/db?sslrootcert=%2Fa%20b&x=1", Some("/a b"), "postgres://h/db?x=1"),
            ("postgres://h/db?sslrootcert=a", Some("a"), "postgres://h/db"),
            ("sslrootcert='a' host=h", Some("a"), "host=h"),
            ("host=h password=xsslrootcert=a", None, "host=h password=xsslrootcert=a"),
        ] {
            let mut text = text.to_string();
            assert_eq!((take_parameter(&mut text, "sslrootcert").as_deref(), text.as_str()), (value, rest));
        }
    }
}
