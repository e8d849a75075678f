//! Usage: DATABASE_URL=... cargo run -p pg_scheduler_example --bin consumer

use postgres::{Client, NoTls, Row};
use serde_json::{Value, json};
use signal_hook::consts::{SIGINT, SIGTERM};
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

/// Your work goes here. Returns `None` if the job is no longer ours.
fn send_welcome(
    payload: &Value,
    mut heartbeat: impl FnMut(f32) -> Result<bool, postgres::Error>,
) -> Result<Option<Value>, Box<dyn Error>> {
    let email =
        payload["email"].as_str().filter(|email| email.contains('@')).ok_or("not an email address")?;
    for progress in [0.0, 0.25, 0.5, 0.75] {
        if !heartbeat(progress)? {
            return Ok(None);
        }
        sleep(Duration::from_millis(200));
    }
    Ok(Some(json!({ "sent_to": email })))
}

fn handle(db: &mut Client, job: &Row) -> Result<u64, postgres::Error> {
    let (id, token): (i64, i64) = (job.get("id"), job.get("token"));
    let heartbeat = |progress: f32| {
        db.query_one("SELECT scheduler.heartbeat($1, $2, progress => $3)", &[&id, &token, &progress])?
            .try_get(0)
    };
    match send_welcome(&job.get("payload"), heartbeat) {
        Ok(None) => Ok(0),
        Ok(Some(result)) => db.execute("SELECT scheduler.ack($1, $2, $3)", &[&id, &token, &result]),
        Err(error) => db.execute("SELECT scheduler.fail($1, $2, $3)", &[&id, &token, &error.to_string()]),
    }
}

fn consume(url: &str, stopping: &AtomicBool) -> Result<(), postgres::Error> {
    let mut db = Client::connect(url, NoTls)?;
    while !stopping.load(Relaxed) {
        match db.query_opt("SELECT * FROM scheduler.claim('welcome', lease => '30s')", &[])? {
            Some(job) => handle(&mut db, &job)?,
            None => db.execute("CALL scheduler.wait('{welcome}', '2s')", &[])?,
        };
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let (url, stopping) = (std::env::var("DATABASE_URL")?, Arc::new(AtomicBool::new(false)));
    // A signal lets the job in hand finish.
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, stopping.clone())?;
    }
    while !stopping.load(Relaxed) {
        if let Err(error) = consume(&url, &stopping) {
            eprintln!("reconnecting: {error:?}");
            sleep(Duration::from_secs(1));
        }
    }
    Ok(())
}
