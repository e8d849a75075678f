//! The lock between adding jobs to a queue and dropping it.
//!
//! The server's lock table is shared by all sessions and sized for 64 locks each. So past a few queues, a
//! transaction takes one lock that stands for all of them.

use crate::hints::pending;
use crate::pg::Text;
use crate::pg::lock::{Mode, Subject};
use crate::store::JOBS;

const MOST_USED_BY_NAME: usize = 8;
const MOST_DROPPED_BY_NAME: usize = 256;

/// Until the transaction ends. Look the queue up afterwards, with the job table open for writing.
pub fn keep_from_dropping(name: &Text) {
    let digest = name.digest();
    let is_by_name = pending::is_among_first_queues(digest, MOST_USED_BY_NAME);
    if is_by_name { Subject::Queue(digest) } else { Subject::AllQueues }.lock(Mode::Use);
}

/// Waits for the transactions that add jobs to the queue, and keeps others out until this one ends.
pub fn keep_from_use(name: &Text) {
    if pending::count_dropped_queue() > MOST_DROPPED_BY_NAME {
        return JOBS.shut_out_writers();
    }
    Subject::AllQueues.lock(Mode::Observe);
    Subject::Queue(name.digest()).lock(Mode::Exclusive);
}
