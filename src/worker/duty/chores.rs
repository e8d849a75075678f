//! Does what other transactions left because they would have had to wait, or ran out of time.

use super::turn::{Gather, Sight, Step, Terms, Turn};
use crate::hints::duties::{Duty, Mark, Subject};
use crate::hints::pending;
use crate::pg::{Result, Text, Wait};
use crate::queue::manage::removal;
use crate::queue::produce::batches;
use crate::queue::transition::{depend, serial, suspension, unique};
use crate::queue::{Batch, Transition};
use crate::schedule::timing::Calendars;
use crate::schedule::{pauses, runs};
use crate::store::*;
use crate::worker::history;
use std::collections::HashSet;

struct Chores {
    batch: Batch,
    tried: HashSet<(ChoreKind, i64, Option<Text>)>,
}

impl Gather for Chores {
    fn begin(terms: Terms) -> Self {
        Self { batch: Batch::begin(terms), tried: HashSet::new() }
    }

    fn end(self) {
        self.batch.close();
    }
}

fn cancel_run(batch: &mut Batch, id: i64) -> bool {
    let Some(job) = JOB_BY_ID.get(id) else { return true };
    let Some(queue) = batch.queue(job.queue_id) else { return true };
    let is_cancelled = batch.finish(&queue, job.clone(), Transition::Cancel, Wait::Skip).done();
    if is_cancelled {
        history::note_failure(&job, &Text::new("job canceled"));
    }
    is_cancelled
}

/// Returns false if it must be repeated.
fn attempt(batch: &mut Batch, chore: &Chore) -> Result<bool> {
    let (subject, now) = (chore.subject, batch.now);
    Ok(match chore.kind {
        ChoreKind::CheckParents => depend::check_parents(batch, subject),
        ChoreKind::TellChildren => depend::tell_children_of(batch, subject),
        ChoreKind::Supersede => unique::mark_superseded(batch, subject, chore.successor),
        ChoreKind::AdvanceKey => batch
            .queue(subject)
            .zip(chore.key.as_ref())
            .is_none_or(|(queue, key)| serial::advance(&queue, key)),
        ChoreKind::AdvanceSchedule => runs::advance(batch, &mut Calendars::default(), subject, now),
        ChoreKind::ApplyPauses => pauses::apply(subject),
        ChoreKind::ForgetQueue => removal::forget(batch, subject),
        ChoreKind::ForgetSchedule => {
            TOTAL_BY_ID.eq(subject).delete_all();
            pending::mark(Duty::Unpin, subject, Mark::whole_lane());
            true
        }
        ChoreKind::CancelRun => cancel_run(batch, subject),
        ChoreKind::CheckWait => suspension::check_wait(batch, subject),
        ChoreKind::CheckBatch => batches::finish_if_done(batch, subject)?,
    })
}

pub fn do_chores(turn: &mut Turn) -> Result<()> {
    let chores = CHORE_BY_LANE.eq(turn.lane).at_least(turn.from().key).at_most(turn.last_id()).rows();
    turn.each(
        chores,
        |chore| Sight::due(chore.id, Subject::Chore(chore.id)),
        |Chores { batch, tried }, chore| {
            // All that this scan sees had committed before it began, so one attempt serves every duplicate.
            let is_duplicate = !tried.insert((chore.kind, chore.subject, chore.key.clone()));
            Ok(match is_duplicate || attempt(batch, &chore)? {
                true => CHORES.delete(&chore, Wait::Skip).into(),
                false if batch.is_out_of_time() && chore.kind.is_done_in_parts() => Step::Unfinished,
                false => Step::Locked,
            })
        },
    )
}
