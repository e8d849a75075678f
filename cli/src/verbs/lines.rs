//! `enqueue --lines`. The input is read first, so that a slow writer holds no transaction open.

use crate::database::{Call, Database, Function, Problem, Session, array};
use crate::input::Input;
use serde_json::value::RawValue;
use std::io::{IsTerminal, Write};

const LINES_IN_CALL: usize = 2_000;
const BYTES_IN_CALL: usize = 8 << 20;

/// A line on the terminal that is written over, and erased at the end.
struct Progress {
    total: usize,
    is_shown: bool,
}

impl Progress {
    fn write(&self, text: &str) {
        if self.is_shown {
            let _ = write!(std::io::stderr(), "\r\x1b[K{text}");
        }
    }

    fn show(&self, done: usize) {
        self.write(&format!("enqueued {done} of {} ({}%)", self.total, 100 * done / self.total));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.write("");
    }
}

struct Adder<'a> {
    call: Call<'a>,
    sql: String,
}

impl Adder<'_> {
    async fn add(&self, session: &mut Session, lines: &[(usize, &str)]) -> Result<Vec<i64>, Problem> {
        let payloads = array(lines.iter().map(|(_, payload)| payload));
        let mut values = self.call.values();
        values.push(Some(&payloads));
        session.query(&self.sql, &values).await?.iter().map(|row| row.try_get(0)).collect()
    }

    async fn refusal(
        &self,
        session: &mut Session,
        lines: &[(usize, &str)],
    ) -> Result<Option<Problem>, Problem> {
        session.run("ROLLBACK").await?;
        session.begin().await?;
        Ok(self.add(session, lines).await.err())
    }

    /// The first line that the server refuses for its own sake, and why.
    async fn culprit(
        &self,
        session: &mut Session,
        mut lines: &[(usize, &str)],
    ) -> Result<Option<(usize, Problem)>, Problem> {
        if self.refusal(session, &[(0, "{}")]).await?.is_some() {
            return Ok(None);
        }
        while lines.len() > 1 {
            let (first, second) = lines.split_at(lines.len() / 2);
            lines = if self.refusal(session, first).await?.is_some() { first } else { second };
        }
        Ok(self.refusal(session, lines).await?.map(|problem| (lines[0].0, problem)))
    }
}

fn next_batch<'a, 'b>(lines: &'a [(usize, &'b str)]) -> &'a [(usize, &'b str)] {
    let mut bytes = 0;
    let fits = |(_, payload): &&(usize, &str)| {
        bytes += payload.len();
        bytes <= BYTES_IN_CALL
    };
    &lines[..lines.iter().take(LINES_IN_CALL).take_while(fits).count().max(1)]
}

pub async fn enqueue(
    database: &Database,
    arguments: &[(String, String)],
    input: &Input,
) -> anyhow::Result<Vec<i64>> {
    let lines: Vec<_> = input.lines().collect();
    for (number, payload) in &lines {
        if let Err(cause) = serde_json::from_str::<&RawValue>(payload) {
            let cause = cause.to_string().replace("at line 1 column", "at column");
            return Err(input.error(*number, format!("this is not JSON: {cause}")));
        }
    }
    let mut session = database.session().await?;
    let many = Function::load(&mut session, "enqueue_many").await?;
    let takes_all = arguments.iter().all(|(name, _)| many.parameter(name).is_ok());
    let function = if takes_all { many } else { Function::load(&mut session, "enqueue").await? };
    let mut call = function.call();
    arguments.iter().try_for_each(|(name, value)| call.set(name, value))?;
    let payloads = format!("${}::jsonb[]", arguments.len() + 1);
    let sql = match takes_all {
        true => format!("SELECT {}", call.sql(&[&format!("payloads => {payloads}")])),
        false => format!("SELECT {} FROM unnest({payloads}) payload", call.sql(&["payload => payload"])),
    };
    let (adder, mut ids) = (Adder { call, sql }, Vec::new());
    let progress = Progress {
        total: lines.len(),
        is_shown: lines.len() > LINES_IN_CALL && std::io::stderr().is_terminal(),
    };
    session.begin().await?;
    while ids.len() < lines.len() {
        let batch = next_batch(&lines[ids.len()..]);
        match adder.add(&mut session, batch).await {
            Ok(added) => ids.extend(added),
            Err(problem) if problem.is_bad_value() => {
                let culprit = adder.culprit(&mut session, batch).await?;
                session.run("ROLLBACK").await?;
                return Err(culprit.map_or(problem.into(), |(line, problem)| input.error(line, problem)));
            }
            Err(problem) => return Err(problem.into()),
        }
        progress.show(ids.len());
    }
    session.run("COMMIT").await?;
    Ok(ids)
}
