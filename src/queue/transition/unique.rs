//! `unique_key`: which job holds a key, and replacing that job.
//!
//! A producer never touches the row of a job that a consumer may have, since each could then wait for
//! the other. It adds a new job and leaves a `Supersede` chore, which stands for the loss of the key
//! until the ticker has written that into the row. So the index is not unique, and the key's gate is the guard.

use super::Batch;
use super::rules::Transition;
use crate::error;
use crate::pg::lock::Gate;
use crate::pg::{Bookmark, Change, MILLISECOND, Result, Standing, Stored, Text, Time, Wait};
use crate::pg::{check_interrupts, lock, process, transaction};
use crate::queue::LiveQueue;
use crate::store::*;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;

/// How long a replace waits for a waiting job that is being changed, before it adds another instead.
const WAIT_FOR_CHANGE: i64 = 100 * MILLISECOND;
const MOST_BOOKMARKS: usize = 100_000;

thread_local! {
    /// The jobs that this transaction has replaced. Their old versions all stay in the index until it ends.
    static REPLACED: RefCell<HashMap<(i64, Vec<u8>), Bookmark>> = RefCell::default();
    /// The transaction that a replace last gave up waiting for.
    static WAITED_FOR: Cell<Standing> = const { Cell::new(Standing::Stable) };
}

pub(super) fn successor(job: &Job) -> Option<i64> {
    job.superseded_by.or_else(|| job.unique_key.as_ref().and_then(|_| SUPERSEDED.get(job.id)?.successor))
}

pub fn is_superseded(job: &Job) -> bool {
    successor(job).is_some()
}

/// The holder, found under the key's gate. Waits for a transaction that adds, redrives or replaces the key.
fn find_at_gate(queue: &LiveQueue, key: &Text) -> (Option<Stored<Job>>, Gate) {
    let keyed = Keyed::Unique(queue.id, key);
    loop {
        check_interrupts();
        let gate = keyed.query().gate();
        let (arriving, committed) = keyed.search(|scope| {
            let jobs = scope.all();
            let is_arriving = |(_, standing): &(_, Standing)| matches!(standing, Standing::Arriving(_));
            let (arriving, committed): (Vec<_>, Vec<_>) =
                (jobs.dirty_rows().filter(is_arriving).collect(), jobs.rows().collect());
            let rows = committed.len();
            ((arriving, committed), rows)
        });
        let is_news =
            |job: &Job| !committed.iter().any(|old| old.id == job.id && old.replacements >= job.replacements);
        if let Some((_, standing)) = arriving.iter().find(|(job, _)| is_news(job)) {
            drop(gate);
            standing.wait_for_writer();
            continue;
        }
        let holder = committed.into_iter().find(|job| !is_superseded(job));
        // The ticker may have marked the row and removed the chore since the row was read.
        if holder.as_ref().is_none_or(|job| JOBS.standing(job) != Standing::Gone) {
            return (holder, gate);
        }
    }
}

fn bookmarked(queue: &LiveQueue, key: &Text) -> Option<Stored<Job>> {
    let bookmark = REPLACED.with_borrow_mut(|replaced| {
        if replaced.values().next().is_some_and(|bookmark| !bookmark.is_valid())
            || replaced.len() > MOST_BOOKMARKS
        {
            *replaced = HashMap::new();
        }
        (!replaced.is_empty()).then(|| replaced.get(&(queue.id, key.bytes().to_vec())).copied())?
    });
    JOBS.reread(bookmark?)
}

/// The holder, if this transaction has replaced it. A rollback to a savepoint voids the bookmarks.
fn replaced_here(queue: &LiveQueue, key: &Text) -> Option<Stored<Job>> {
    bookmarked(queue, key).or_else(|| {
        let newest = || Keyed::Unique(queue.id, key).search(|scope| (scope.all().backward().first(), 1));
        let is_ours =
            |job: &Stored<Job>| job.replacements.is_some() && JOBS.is_own(job) && !is_superseded(job);
        transaction::has_id().then(newest)?.filter(is_ours)
    })
}

/// Makes a waiting job new, with the other's work and time.
fn overwrite(queue: &LiveQueue, holder: &mut Stored<Job>, new: &Job) -> Change {
    // A job that is replaced is written whole anyway, and often again.
    let old_payload = holder.disown_payload();
    let change = queue.update(holder, Transition::Replace, Wait::Skip, |job| {
        (job.payload, job.command) = (new.payload.clone(), new.command.clone());
        let first_limit = new.due_by.map(|limit| job.created_at + (limit - new.created_at));
        job.due_by = if job.started_at.is_some() { new.due_by } else { job.due_by.or(first_limit) };
        let run_at = new.run_at.min(job.due_by.unwrap_or(Time::MAX));
        let life = |job: &Job| job.expires_at.map(|expiry| expiry - job.run_at);
        job.expires_at =
            life(new).or(life(job)).map(|life| run_at.max(new.run_at.min(new.created_at)) + life);
        (job.cost, job.wake) = (new.cost, None);
        (job.run_at, job.attempt, job.replacements) = (run_at, 0, Some(job.replacements.unwrap_or(0) + 1));
        (job.checkpoint, job.progress, job.message, job.last_error) = (None, None, None, None);
        (job.worker, job.started_at, job.ready_at) = (None, None, None);
    });
    if let (Change::Done, Some(key)) = (change, &new.unique_key) {
        old_payload.delete();
        let entry = ((queue.id, key.bytes().to_vec()), holder.bookmark());
        REPLACED.with_borrow_mut(|replaced| replaced.extend([entry]));
    }
    change
}

/// Where a new job with a `unique_key` goes.
pub enum Placement {
    /// That job has the key, and now the new one's work if it was to be replaced.
    Existing(i64),
    /// Add the job while this is kept, and then call `taken_by`.
    New(Handle),
}

pub struct Handle {
    _gate: Gate,
    /// The queue and the job that lose the key.
    superseded: Option<(i64, i64)>,
}

impl Handle {
    pub fn taken_by(self, id: i64) {
        if let Some((lane, old)) = self.superseded {
            Chore { successor: Some(id), ..Chore::new(ChoreKind::Supersede, lane, old) }.leave();
        }
    }
}

pub fn place_keeping(queue: &LiveQueue, key: &Text) -> Placement {
    let is_holder = |job: &Stored<Job>| !is_superseded(job) && JOBS.standing(job) != Standing::Gone;
    let committed =
        || Keyed::Unique(queue.id, key).search(|scope| (scope.all().backward().rows().find(is_holder), 1));
    if let Some(holder) = bookmarked(queue, key).or_else(committed) {
        return Placement::Existing(holder.id);
    }
    transaction::require_writable();
    match find_at_gate(queue, key) {
        (Some(holder), _) => Placement::Existing(holder.id),
        (None, gate) => Placement::New(Handle { _gate: gate, superseded: None }),
    }
}

fn require_same_runner(holder: &Job, new: &Job) -> Result<()> {
    if holder.runner == new.runner {
        return Ok(());
    }
    Err(error!(NotAllowed, "permission denied to replace job {}, which has this unique_key", holder.id)
        .hint("Only a command of the same role can replace a command, and only a plain job a plain job.")
        .passing())
}

pub fn place_replacing(queue: &LiveQueue, key: &Text, new: &Job) -> Result<Placement> {
    let mut gives_up_at = None;
    loop {
        let (holder, gate) = match replaced_here(queue, key) {
            Some(holder) => (Some(holder), Keyed::Unique(queue.id, key).query().gate()),
            None => find_at_gate(queue, key),
        };
        let Some(mut holder) = holder else {
            return Ok(Placement::New(Handle { _gate: gate, superseded: None }));
        };
        require_same_runner(&holder, new)?;
        let (id, standing) = (holder.id, JOBS.standing(&holder));
        let change = Transition::Replace.applies_to(&holder).then(|| overwrite(queue, &mut holder, new));
        match change {
            Some(Change::Done) => return Ok(Placement::Existing(id)),
            Some(Change::Stale) => continue,
            Some(_) if standing == Standing::Stable || standing != WAITED_FOR.get() => {
                if lock::may_wait() && Time::now() < *gives_up_at.get_or_insert(Time::now() + WAIT_FOR_CHANGE)
                {
                    drop(gate);
                    process::sleep(MILLISECOND);
                    continue;
                }
                WAITED_FOR.set(standing);
            }
            _ => {}
        }
        return Ok(Placement::New(Handle { _gate: gate, superseded: Some((queue.id, id)) }));
    }
}

/// The `Supersede` chore. Returns false if another transaction has the job.
pub fn mark_superseded(batch: &mut Batch, id: i64, successor: Option<i64>) -> bool {
    batch.write_buffered();
    let Some(mut job) = find_job(id) else { return true };
    let Some(queue) = batch.queue(job.queue_id) else { return true };
    (job.unique_key, job.superseded_by) = (None, successor);
    match job.state {
        _ if job.is_finished() => super::erase::update_finished(&mut job, Wait::Skip),
        State::Running => queue.update(&mut job, Transition::Amend, Wait::Skip, |_| {}),
        _ => batch.finish(&queue, job, Transition::Yield, Wait::Skip),
    }
    .done()
}
