//! `serial_key`: of the jobs with one key, only the first is ready or running. The rest are blocked,
//! so that claims never meet them.

use super::rules::Transition;
use super::run;
use crate::pg::{Standing, Stored, Text, Time, Wait};
use crate::queue::LiveQueue;
use crate::store::*;

enum Line {
    /// Nothing is to be done, unless an open transaction decides otherwise.
    Waits {
        is_certain: bool,
    },
    Next(Stored<Job>),
}

fn look(keyed: Keyed) -> Line {
    keyed.search(|scope| {
        // Two probes, because the dirty one may miss the active job and still find a blocked one.
        if let Some((_, standing)) = scope.active().probe() {
            return (Line::Waits { is_certain: standing == Standing::Stable }, 1);
        }
        let blocked = scope.in_state(State::Blocked);
        let is_in_line = |job: &Job| !run::is_held_after_redrive(job);
        let line = match (
            blocked.dirty_rows().find(|(job, _)| is_in_line(job)),
            blocked.rows().find(|job| is_in_line(job)),
        ) {
            (None, None) => Line::Waits { is_certain: true },
            (Some((first, Standing::Stable)), Some(committed)) if committed.id == first.id => {
                if first.is_awaiting_parents() { Line::Waits { is_certain: true } } else { Line::Next(first) }
            }
            _ => Line::Waits { is_certain: false },
        };
        (line, 1)
    })
}

/// Lets the key's next job go if it may. Returns false if that depends on an open transaction.
pub fn advance(queue: &LiveQueue, key: &Text) -> bool {
    let keyed = Keyed::Serial(queue.id, key);
    let _gate = keyed.query().gate();
    match look(keyed) {
        Line::Waits { is_certain } => is_certain,
        Line::Next(mut job) => {
            let take_key = |job: &mut Job| (job.state, job.ready_at) = (State::Ready, Some(Time::now()));
            queue.update(&mut job, Transition::TakeKey, Wait::Skip, take_key).done()
        }
    }
}
