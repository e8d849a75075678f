//! Which file created what. A schedule says so in a tag. A queue or a calendar has no place for that,
//! so the file holds a named lock for it, which like a tag commits, and is dumped, with the rest.

use super::kind::Kind;
use crate::database::{Problem, Session};

const TAGGED: &str = "SELECT name FROM scheduler.schedules WHERE $1 = ANY (tags) AND owner = current_user AND name <> ALL ($2::text[])";

/// SQL for the first two arguments of a lock function. The tag is `$1`, and `name` is SQL too.
fn lock(kind: &Kind, name: &str) -> String {
    let identity = format!("convert_to(json_build_array($1, current_user, {name})::text, 'UTF8')");
    format!("left('{}:' || left(encode(sha256({identity}), 'hex'), 16) || ':' || {name}, 64), $1", kind.table)
}

pub async fn record(session: &mut Session, kind: &Kind, name: &str, tag: &str) -> Result<(), Problem> {
    let sql = format!("SELECT scheduler.acquire_lock({}, '500 years')", lock(kind, "$2"));
    session.query(&sql, &[Some(tag), Some(name)]).await.map(drop)
}

pub async fn forget(session: &mut Session, kind: &Kind, name: &str, tag: &str) -> Result<(), Problem> {
    let sql = format!("SELECT scheduler.release_lock({})", lock(kind, "$2"));
    session.query(&sql, &[Some(tag), Some(name)]).await.map(drop)
}

/// What this role created from the file, other than the array `kept`. Needs a transaction.
pub async fn created_by(
    session: &mut Session,
    kind: &Kind,
    tag: &str,
    kept: &str,
) -> Result<Vec<String>, Problem> {
    // Releasing a lock tells whether it was held, and is undone below.
    let locked = format!(
        "WITH own AS MATERIALIZED (SELECT name FROM scheduler.{} WHERE owner = current_user AND name <> ALL ($2::text[]))
         SELECT name FROM own WHERE scheduler.release_lock({})",
        kind.table,
        lock(kind, "name")
    );
    session.run("SAVEPOINT look").await?;
    let rows =
        session.query(if kind.has_tags() { TAGGED } else { &locked }, &[Some(tag), Some(kept)]).await?;
    session.run("ROLLBACK TO look").await?;
    rows.iter().map(|row| row.try_get(0)).collect()
}
