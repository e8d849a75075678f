//! What the workers tell `health()` and the log about themselves.

use super::SWEEP_EVERY;
use crate::access::{self, Guarded, Right};
use crate::hints::databases::Database;
use crate::hints::duties::{Duty, Subject};
use crate::hints::pool;
use crate::hints::troubles::{self, Cause, Trouble};
use crate::pg::function::OneRow;
use crate::pg::role::Role;
use crate::pg::{Result, Text, Time, process, settings, transaction, warn};
use crate::store::*;
use crate::{record, sql_functions};
use std::sync::atomic::Ordering::SeqCst;

/// What a lane's id stands for, and whether the current role may see that it exists, and its rows.
fn owner_of_lane(lane: i64) -> Option<(String, bool, bool)> {
    let role = Role::current();
    if let Some(queue) = QUEUE_BY_ID.get(lane) {
        let is_seen = Queue::RIGHTS.iter().any(|(right, _)| access::has(role, *right, &*queue.row));
        return Some((format!("queue {}", queue.name), is_seen, access::has(role, Right::Read, &*queue.row)));
    }
    if let Some(topic) = TOPIC_BY_ID.get(lane) {
        let is_seen = Topic::RIGHTS.iter().any(|(right, _)| access::has(role, *right, &*topic.row));
        return Some((format!("topic {}", topic.name), is_seen, access::has(role, Right::Read, &*topic.row)));
    }
    let (name, owner) = match SCHEDULE_BY_ID.get(lane) {
        Some(schedule) => (format!("schedule {}", schedule.name), schedule.owner),
        None => (format!("role {}", access::role_of(lane)?.name()?), lane),
    };
    Some((name, access::acts_for(role, owner), access::acts_for(role, owner)))
}

fn describe(trouble: &Trouble, lane: Option<&str>) -> String {
    let row = match trouble.subject {
        Subject::Lane => return lane.unwrap_or("its tables").into(),
        Subject::Schedule(id) => match SCHEDULE_BY_ID.get(id) {
            Some(schedule) => return format!("schedule {}", schedule.name),
            None => format!("schedule {id}"),
        },
        Subject::Job(id) => format!("job {id}"),
        Subject::Event(seq) => format!("event {seq}"),
        Subject::Tally(id) => format!("tally {id}"),
        Subject::Index(_) => "an index".into(),
        Subject::Row(_) => "a row".into(),
        Subject::Chore(id) => match CHORE_BY_LANE.eq(trouble.lane).eq(id).first() {
            Some(chore) if chore.subject != chore.lane => format!("job {}", chore.subject),
            Some(chore) => format!("the chore \"{}\"", chore.kind.word()),
            None => format!("chore {id}"),
        },
    };
    lane.map_or_else(|| row.clone(), |lane| format!("{row} of {lane}"))
}

fn explain(trouble: &Trouble, subject: &str, shows_cause: bool) -> String {
    match &trouble.cause {
        Cause::Error(cause) if shows_cause => format!("{subject} is set aside: {}", cause.as_str()),
        Cause::Error(_) => format!("{subject} is set aside: see the server log"),
        Cause::Locked => format!("{subject} waits for another transaction"),
        Cause::Slow => format!("{subject} waits for a deputy: see pg_stat_activity"),
    }
}

/// For a worker outside any transaction.
pub(super) fn log(troubles: &[Trouble]) {
    for trouble in troubles {
        let say = |subject: &str| {
            warn(&format!("pg_scheduler {} duty: {}", trouble.duty.name(), explain(trouble, subject, true)))
        };
        let with_names =
            || say(&describe(trouble, owner_of_lane(trouble.lane).as_ref().map(|lane| lane.0.as_str())));
        // The tables may be what is locked.
        if transaction::run(with_names).is_err() {
            say(&format!("{:?} of lane {}", trouble.subject, trouble.lane));
        }
    }
}

record! {
    struct Status {
        has_launcher: bool,
        has_ticker: bool,
        last_pass_at: Option<Time>,
        executors: i32,
        max_executors: i32,
        waiting_queues: i32,
        is_short_of_slots: bool,
    }
}

record! {
    struct DutyStatus { name: Text, place: i32, succeeded_at: Option<Time>, due_since: Option<Time> }
}

record! {
    struct Shown { duty: Text, is_grave: bool, since: Time, detail: Text }
}

sql_functions!(
    fn worker_status() -> Result<OneRow<Status>> {
        let here = process::database();
        let last_pass = Database::current().map_or(0, |database| database.last_pass.load(SeqCst));
        Ok(OneRow(pool::with(|pool| Status {
            has_launcher: pool.launcher.is_some(),
            has_ticker: {
                pool.seats().any(|seat| seat.is_ticker() && seat.database == here && seat.process.is_some())
            },
            last_pass_at: (last_pass != 0).then_some(Time(last_pass)),
            executors: pool.seats().filter(|seat| !seat.is_ticker()).count() as i32,
            max_executors: settings::max_executors() as i32,
            waiting_queues: pool.demands().iter().filter(|demand| demand.database == here).count() as i32,
            is_short_of_slots: pool.short_of_slots_at.is_some_and(|at| Time::now() - at < 2 * SWEEP_EVERY),
        })))
    }

    fn duties() -> Result<Vec<DutyStatus>> {
        let status = |duty: Duty| {
            let state = Database::current().map(|database| database.duty(duty));
            let succeeded_at = state.and_then(|state| state.succeeded_at.get());
            let due_since = state
                .and_then(|state| state.due())
                .map(|due| due.max(succeeded_at.unwrap_or(Time::server_start())));
            DutyStatus { name: Text::new(duty.name()), place: duty as i32, succeeded_at, due_since }
        };
        Ok(Duty::ALL.map(status).into())
    }

    fn troubles() -> Result<Vec<Shown>> {
        let (now, role) = (Time::now(), Role::current());
        let show = |trouble: Trouble| {
            let lane = owner_of_lane(trouble.lane);
            let is_shared = lane.is_none() && trouble.subject == Subject::Lane;
            let (is_seen, is_read) =
                lane.as_ref().map_or((is_shared, role.is_superuser()), |lane| (lane.1, lane.2));
            let subject = match &lane {
                Some((name, ..)) if !is_read && !role.is_monitor() => name.clone(),
                lane => describe(&trouble, lane.as_ref().map(|lane| lane.0.as_str())),
            };
            let (duty, detail) =
                (Text::new(trouble.duty.name()), Text::new(&explain(&trouble, &subject, is_read)));
            (is_seen || role.is_monitor()).then(|| Shown {
                duty,
                is_grave: trouble.is_grave(now),
                since: trouble.since,
                detail,
            })
        };
        Ok(troubles::list().into_iter().filter(|trouble| trouble.is_notable(now)).filter_map(show).collect())
    }
);
