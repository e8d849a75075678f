//! Ending a program with all that it has started. Its process group is not enough, because `timeout`
//! and shells with job control make groups of their own.

use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use std::collections::HashSet;
use std::time::{Duration, Instant};

pub const TIME_TO_CLEAN_UP: Duration = Duration::from_secs(2);

struct Process {
    id: Pid,
    parent: Pid,
    group: Pid,
    session: Pid,
    /// Tells it from a later process with the same id.
    started_at: u64,
}

fn living_process(id: i32) -> Option<Process> {
    let stat = std::fs::read(format!("/proc/{id}/stat")).ok()?;
    let fields: Vec<_> =
        str::from_utf8(stat.rsplit(|byte| *byte == b')').next()?).ok()?.split_whitespace().collect();
    let pid = |place: usize| Some(Pid::from_raw(fields.get(place)?.parse().ok()?));
    let process = Process {
        id: Pid::from_raw(id),
        parent: pid(1)?,
        group: pid(2)?,
        session: pid(3)?,
        started_at: fields.get(19)?.parse().ok()?,
    };
    (fields[0] != "Z").then_some(process)
}

/// The leaders' sessions, those `known` from before, and their descendants. `None` without `/proc`.
fn members(leaders: &[Pid], known: &[Process]) -> Option<Vec<Process>> {
    let ids =
        std::fs::read_dir("/proc").ok()?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let mut others: Vec<_> = ids.filter_map(living_process).collect();
    let is_known = |process: &Process| {
        known.iter().any(|old| (old.id, old.started_at) == (process.id, process.started_at))
    };
    let mut found: Vec<_> =
        others.extract_if(.., |process| leaders.contains(&process.session) || is_known(process)).collect();
    loop {
        let parents: HashSet<_> = found.iter().map(|process| process.id).collect();
        found.extend(others.extract_if(.., |process| parents.contains(&process.parent)));
        if found.len() == parents.len() {
            return Some(found);
        }
    }
}

fn signal(leaders: &[Pid], family: &[Process], signal: Signal) {
    leaders.iter().for_each(|leader| _ = killpg(*leader, signal));
    family
        .iter()
        .filter(|process| !leaders.contains(&process.group))
        .for_each(|process| _ = kill(process.id, signal));
}

/// Sends SIGTERM, and SIGKILL to what is left after `TIME_TO_CLEAN_UP`. It blocks meanwhile.
pub fn end(leaders: &[Pid]) {
    let (mut family, start) = (members(leaders, &[]), Instant::now());
    signal(leaders, family.as_deref().unwrap_or_default(), Signal::SIGTERM);
    while start.elapsed() < TIME_TO_CLEAN_UP && !family.as_ref().is_some_and(Vec::is_empty) {
        std::thread::sleep((start.elapsed() / 2).clamp(Duration::from_millis(5), Duration::from_millis(100)));
        family = members(leaders, family.as_deref().unwrap_or_default());
    }
    signal(leaders, family.as_deref().unwrap_or_default(), Signal::SIGKILL);
}
