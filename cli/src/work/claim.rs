//! Claiming jobs, and learning when each must stop by our own clock.

use crate::database::{Database, Problem, Row, array};
use std::collections::HashMap;
use std::time::Duration;
use tokio::time::Instant;

const PATIENCE: Duration = Duration::from_secs(30);
const LEASES_STAY_FRESH: Duration = Duration::from_secs(1);
const LEASES: &str = "SELECT name, lease FROM scheduler.queues WHERE name = ANY ($1::text[])";

/// A consumer sees a job's timeout only where it cuts a lease short. So this asks for a lease of years,
/// and sets the real one, `$3`, before it commits. Without `$3`, the queue has only just come to be.
const CLAIM: &str = "
    SELECT id, token, queue, payload, attempt, max_attempts, schedule, to_json(scheduled_for) #>> '{}' AS scheduled_for,
           to_json(least(lease_until, clock_timestamp() + $3::interval)) #>> '{}' AS lease_until,
           metadata, checkpoint, inputs, extract(epoch FROM $3::interval) AS lease,
           extract(epoch FROM lease_until - clock_timestamp()) AS time_left,
           scheduler.heartbeat(id, token, $3::interval)
    FROM scheduler.claim($1, $2::integer, CASE WHEN $3::interval > '0' THEN '10 years' ELSE $3::interval END)";

pub struct Claim {
    pub id: i64,
    pub token: String,
    pub payload: String,
    /// The claim's short columns.
    pub facts: Vec<(&'static str, Option<String>)>,
    /// Its other JSON columns, which may be of any size.
    pub documents: Vec<(&'static str, Option<String>)>,
    pub lease: Duration,
    /// No later than the start of the lease.
    pub asked_at: Instant,
    pub times_out_at: Option<Instant>,
}

impl Claim {
    fn read(row: &Row, asked_at: Instant) -> Result<Self, Problem> {
        let columns = |names: &[&'static str]| {
            names.iter().map(|name| Ok((*name, row.try_get(*name)?))).collect::<Result<_, Problem>>()
        };
        let duration = |seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let (lease, time_left) =
            (row.try_get::<_, Option<f64>>("lease")?.map(duration), duration(row.try_get("time_left")?));
        Ok(Self {
            id: row.try_get("id")?,
            token: row.try_get("token")?,
            payload: row.try_get("payload")?,
            facts: columns(&[
                "queue",
                "attempt",
                "max_attempts",
                "lease_until",
                "schedule",
                "scheduled_for",
            ])?,
            documents: columns(&["metadata", "checkpoint", "inputs"])?,
            lease: lease.unwrap_or(time_left),
            asked_at,
            times_out_at: lease.map(|_| Instant::now() + time_left),
        })
    }
}

pub struct Claimer {
    pub queues: Vec<String>,
    turn: usize,
    own_lease: Option<String>,
    /// Each queue's lease, and when they were read.
    leases: Option<(HashMap<String, String>, Instant)>,
}

impl Claimer {
    pub fn new(queues: Vec<String>, own_lease: Option<String>) -> Self {
        Self { queues, turn: 0, own_lease, leases: None }
    }

    pub fn forget_leases(&mut self) {
        self.leases = None;
    }

    /// Claims from the queue whose turn it is.
    pub async fn next(&mut self, database: &Database, most: usize) -> Result<Vec<Claim>, Problem> {
        let mut session = database.session().await?.within(PATIENCE);
        let queue = &self.queues[self.turn];
        self.turn = (self.turn + 1) % self.queues.len();
        self.leases.take_if(|(_, read_at)| read_at.elapsed() > LEASES_STAY_FRESH);
        if self.own_lease.is_none() && self.leases.is_none() {
            let rows = session.query(LEASES, &[Some(&array(&self.queues))]).await?;
            let leases = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
            self.leases = Some((leases.collect::<Result<_, Problem>>()?, Instant::now()));
        }
        let lease =
            self.own_lease.as_ref().or(self.leases.as_ref().and_then(|(leases, _)| leases.get(queue)));
        let asked_at = Instant::now();
        let rows =
            session.query(CLAIM, &[Some(queue), Some(&most.to_string()), lease.map(String::as_str)]).await?;
        rows.iter().map(|row| Claim::read(row, asked_at)).collect()
    }
}
