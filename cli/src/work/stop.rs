//! How far the worker has got with stopping. It goes by the clock, whatever the database does.

use crate::StopSignals;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::sleep;

/// How long a statement may hold up the exit.
pub const LAST_WORDS: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    Working,
    /// Running jobs may finish.
    Stopping,
    /// The grace is over, or a second signal has come.
    GivingUp,
}

#[derive(Clone)]
pub struct Stop(watch::Sender<Phase>);

impl Stop {
    pub fn listen(grace: Duration) -> std::io::Result<Self> {
        let (stop, mut signals) = (Self(watch::Sender::new(Phase::Working)), StopSignals::new()?);
        let listener = stop.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = signals.next() => listener.begin(),
                () = listener.reached(Phase::Stopping) => {}
            }
            tokio::select! {
                () = signals.next() => {}
                () = sleep(grace) => {}
            }
            listener.0.send_replace(Phase::GivingUp);
        });
        Ok(stop)
    }

    pub fn begin(&self) {
        if !self.has_begun() {
            self.0.send_replace(Phase::Stopping);
        }
    }

    pub fn has_begun(&self) -> bool {
        *self.0.borrow() >= Phase::Stopping
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.0.subscribe().wait_for(|now| *now >= phase).await;
    }

    pub async fn after(&self, phase: Phase, time: Duration) {
        self.reached(phase).await;
        sleep(time).await;
    }
}
