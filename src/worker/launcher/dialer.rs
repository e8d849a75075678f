//! Opens the connections that become executors. Each logs in as the job's role, under `pg_hba.conf`.

use super::START_WITHIN;
use crate::hints::pool::{self, Seat, Source};
use crate::pg::background::loopback::{self, Connection};
use crate::pg::role::Role;
use crate::pg::{MILLISECOND, Oid, SECOND, Time, process, transaction, warn};
use std::collections::HashMap;

const POLL_EVERY: i64 = 3 * MILLISECOND;
const REFUSED_FOR: i64 = 30 * SECOND;

type Login = (Role, Oid);

struct Dial {
    ticket: usize,
    login: Login,
    since: Time,
    host: usize,
    connection: Connection,
}

#[derive(Default)]
pub struct Dialer {
    dials: Vec<Dial>,
    /// For the logins that have been refused: the next of the server's hosts to try, and since when.
    refusals: HashMap<Login, (usize, Time)>,
}

fn connect((role, database): Login, host: &str) -> Result<Connection, String> {
    let names = transaction::run(|| process::database_name(database).zip(role.name()));
    let (database, role) = names.ok().flatten().ok_or("the role or the database is gone")?;
    Connection::start(host, database.bytes(), role.bytes())
}

impl Dial {
    /// Returns whether it is still needed.
    fn advance(&mut self, now: Time) -> Result<bool, String> {
        let awaits =
            |seat: &&mut Seat| seat.process.is_none() && matches!(seat.source, Source::Connection(_));
        let is_awaited = || pool::with(|pool| pool.seat(self.ticket).filter(awaits).is_some());
        let progress = self.connection.advance();
        if !is_awaited() {
            return Ok(false);
        }
        if let Some(pid) = progress? {
            pool::with(|pool| pool.seat(self.ticket).map(|seat| seat.source = Source::Connection(Some(pid))));
            self.connection.summon()?;
        }
        if (now - self.since).abs() > START_WITHIN / 2 { Err("it took too long".into()) } else { Ok(true) }
    }
}

impl Dialer {
    fn note_refusal(&mut self, login: Login, host: usize, cause: &str, now: Time) {
        let earlier = self.refusals.insert(login, (host + 1, now));
        if host + 1 == loopback::hosts().len() && earlier.is_none_or(|(next, _)| next <= host) {
            warn(&format!(
                "pg_scheduler could not open a connection for a SQL job, which needs a worker slot instead: {cause}"
            ));
        }
    }

    /// Returns false if the seat's role is known not to get in.
    pub fn dial(&mut self, seat: &Seat, now: Time) -> bool {
        let Some(login) = seat.login().map(|role| (role, seat.location())) else { return false };
        let first = self.refusals.get(&login).map_or(0, |(host, _)| *host);
        for (host, name) in loopback::hosts().iter().enumerate().skip(first) {
            match connect(login, name) {
                Ok(connection) => {
                    self.dials.retain(|dial| dial.ticket != seat.ticket);
                    self.dials.push(Dial { ticket: seat.ticket, login, since: now, host, connection });
                    return true;
                }
                Err(cause) => self.note_refusal(login, host, &cause, now),
            }
        }
        false
    }

    /// A seat whose connection fails asks again.
    pub fn advance(&mut self, now: Time) {
        self.refusals.retain(|_, (_, since)| (now - *since).abs() < REFUSED_FOR);
        for mut dial in std::mem::take(&mut self.dials) {
            match dial.advance(now) {
                Ok(true) => self.dials.push(dial),
                Ok(false) => {}
                Err(cause) => {
                    self.note_refusal(dial.login, dial.host, &cause, now);
                    pool::with(|pool| match pool.seat(dial.ticket).filter(|seat| seat.process.is_none()) {
                        Some(seat) if seat.trip.is_some() => seat.source = Source::Undecided,
                        Some(&mut Seat { demand: Some(demand), .. }) => {
                            pool.vacate(|seat| seat.ticket == dial.ticket);
                            pool.ask(demand);
                        }
                        _ => {}
                    });
                }
            }
        }
    }

    pub fn wake_at(&self, now: Time) -> Time {
        if self.dials.is_empty() { Time::MAX } else { now + POLL_EVERY }
    }
}
