//! One run of a program that leads a session of its own.

use super::family::{self, TIME_TO_CLEAN_UP};
use super::handler::text_of;
use nix::sys::signal::killpg;
use nix::unistd::Pid;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;

/// More than the server takes as a result by default.
pub const MOST_OUTPUT: usize = 17 << 20;
const ERROR_TAIL: usize = 16 << 10;
const LONGEST_LINE: usize = 16 << 10;

/// Reads a pipe to its end, so that the program never blocks on it, but keeps only a part.
struct Capture(Arc<Mutex<Vec<u8>>>, JoinHandle<()>);

impl Capture {
    /// `keep` gets what is kept so far, and the next bytes.
    fn start(
        pipe: Option<impl AsyncRead + Unpin + Send + 'static>,
        mut keep: impl FnMut(&mut Vec<u8>, &[u8]) + Send + 'static,
    ) -> Self {
        let kept = Arc::new(Mutex::new(Vec::new()));
        let shared = kept.clone();
        let read = async move {
            let (Some(mut pipe), mut chunk) = (pipe, vec![0; 1 << 14]) else { return };
            while let Ok(length @ 1..) = pipe.read(&mut chunk).await {
                shared.lock().iter_mut().for_each(|kept| keep(kept, &chunk[..length]));
                // A talkative program must leave time for heartbeats.
                tokio::task::yield_now().await;
            }
        };
        Self(kept, tokio::spawn(read))
    }

    /// A process that left the session may hold the pipe open, so the wait for its end is short.
    async fn finish(mut self) -> Vec<u8> {
        let _ = timeout(TIME_TO_CLEAN_UP, &mut self.1).await;
        self.1.abort();
        self.0.lock().map_or(Vec::new(), |mut kept| std::mem::take(&mut kept))
    }
}

/// Cuts bytes into lines, and passes on an unfinished one when it is dropped.
struct Lines<F: Fn(&[u8])>(Vec<u8>, F);

impl<F: Fn(&[u8])> Lines<F> {
    fn add(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.0.extend(piece);
            if piece.ends_with(b"\n") || self.0.len() >= LONGEST_LINE {
                self.1(&std::mem::take(&mut self.0));
            }
        }
    }
}

impl<F: Fn(&[u8])> Drop for Lines<F> {
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.1(&self.0);
        }
    }
}

pub struct Child {
    process: tokio::process::Child,
    leader: Option<Pid>,
    output: Capture,
    errors: Capture,
}

impl Child {
    /// `copy` gets each line of standard error.
    pub fn start(
        mut command: Command,
        input: String,
        copy: impl Fn(&[u8]) + Send + 'static,
    ) -> std::io::Result<Self> {
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        if let Some(mut pipe) = process.stdin.take() {
            // The program need not read its input.
            tokio::spawn(async move { pipe.write_all(input.as_bytes()).await });
        }
        let mut lines = Lines(Vec::new(), copy);
        Ok(Self {
            leader: process.id().map(|id| Pid::from_raw(id as i32)),
            output: Capture::start(process.stdout.take(), |kept, bytes| {
                kept.extend(&bytes[..bytes.len().min(MOST_OUTPUT - kept.len())])
            }),
            errors: Capture::start(process.stderr.take(), move |kept, bytes| {
                lines.add(bytes);
                kept.extend(bytes);
                kept.drain(..kept.len().saturating_sub(ERROR_TAIL));
            }),
            process,
        })
    }

    pub async fn exited(&mut self) -> std::io::Result<ExitStatus> {
        self.process.wait().await
    }

    /// Ends what is left of the program, and returns standard output and the end of standard error.
    pub async fn finish(mut self) -> (String, String) {
        if let Some(leader) = self.leader.filter(|leader| killpg(*leader, None).is_ok()) {
            let _ = spawn_blocking(move || family::end(&[leader])).await;
        }
        let _ = timeout(TIME_TO_CLEAN_UP, self.process.wait()).await;
        let (output, errors) = tokio::join!(self.output.finish(), self.errors.finish());
        (text_of(&output), text_of(&errors))
    }
}
