//! Records how a command ended, on its job and in `cron.job_run_details`.

use crate::pg::command::Completion;
use crate::pg::{Change, Failure, JsonObject, Stored, Text, Wait, transaction};
use crate::queue::consume::current;
use crate::queue::transition::Retry;
use crate::queue::{Batch, LiveQueue, Transition};
use crate::store::*;
use crate::worker::duty::rescue::timed_out;
use crate::worker::history::{self, Ending};

pub struct Settlement {
    claim: (i64, i64),
    has_history: bool,
    /// The process that ran the command.
    pid: i32,
    /// A success that the history has yet to show.
    unrecorded: Option<Ending>,
}

impl Settlement {
    pub fn new(claim: (i64, i64), has_history: bool, pid: i32) -> Self {
        Self { claim, has_history, pid, unrecorded: None }
    }

    /// Settles the job if it is still ours, and says whether it was.
    fn settle(&self, mut outcome: impl FnMut(&mut Batch, &LiveQueue, Stored<Job>) -> Change) -> bool {
        let (mut batch, (id, token)) = (Batch::new(), self.claim);
        let is_settled = loop {
            let Some(job) = JOB_BY_ID.get(id).filter(|job| job.token == Some(token)) else { break false };
            let Some(queue) = batch.queue(job.queue_id) else { break false };
            if outcome(&mut batch, &queue, job).done() {
                break true;
            }
        };
        batch.close();
        is_settled
    }

    /// Returns false if the job is no longer ours. `close` follows the commit.
    pub fn ack(&mut self, completion: &Completion) -> bool {
        let tag = || JsonObject::default().text("tag", Some(&Text::new(&completion.tag))).build();
        let result = current::end().unwrap_or_else(tag);
        let is_acked = self.settle(|batch, queue, mut job| {
            job.result = Some(result.clone());
            batch.finish(queue, job, Transition::Ack, Wait::Block)
        });
        if is_acked && self.has_history {
            let ending = Ending::success(completion, self.pid);
            // Writing the history must not be what makes the command's commit fail or wait.
            let is_recorded = transaction::takes_extra_writes() && history::try_to_end(self.claim, &ending);
            self.unrecorded = (!is_recorded).then_some(ending);
        }
        is_acked
    }

    pub fn close(self) -> Result<(), Failure> {
        self.unrecorded.map_or(Ok(()), |ending| transaction::run(|| history::end(self.claim, &ending)))
    }

    /// Without a failure, the command itself succeeded and was rolled back.
    pub fn fail(self, failure: Option<Failure>, has_timed_out: bool) -> Result<(), Failure> {
        transaction::run(|| {
            let mut ending = Ending::cancel(self.pid);
            self.settle(|batch, queue, job| {
                let error = match &failure {
                    // Not only a cancel: a program or a handler may turn that into another error.
                    Some(failure) if has_timed_out => {
                        failure.full_text().prefixed(&format!("{}: ", timed_out(&job)))
                    }
                    Some(failure) => failure.full_text(),
                    None if has_timed_out => Text::new(&timed_out(&job)),
                    None => Text::new("the command settled or cancelled its own job, and was rolled back"),
                };
                let change = batch.fail(queue, job, &error, Retry::AfterBackoff, Wait::Block).0;
                if change.done() {
                    ending = match failure.as_ref().filter(|_| !has_timed_out) {
                        Some(failure) => Ending::error(failure, self.pid),
                        None => Ending::failure(&error, Some(self.pid)),
                    };
                }
                change
            });
            // If the history is locked, the job is settled first and the history waited for afterwards.
            let is_recorded = !self.has_history || history::try_to_end(self.claim, &ending);
            (!is_recorded).then_some(ending)
        })
        .and_then(|unrecorded| Self { unrecorded, ..self }.close())
    }
}
