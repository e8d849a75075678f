//! One run of the user's program, in a process group of its own.

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use std::ffi::OsString;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;
use tokio::time::timeout;

/// More than the server takes as a result by default.
pub const MOST_OUTPUT: usize = 17 << 20;
const ERROR_TAIL: usize = 16 << 10;
const TIME_TO_CLEAN_UP: Duration = Duration::from_secs(2);

/// Reads a pipe to its end, so that the program never blocks on it, but keeps only a part.
struct Capture(Arc<Mutex<Vec<u8>>>, JoinHandle<()>);

impl Capture {
    fn start(pipe: Option<impl AsyncRead + Unpin + Send + 'static>, trim: fn(&mut Vec<u8>)) -> Self {
        let kept = Arc::new(Mutex::new(Vec::new()));
        let shared = kept.clone();
        let read = async move {
            let (Some(mut pipe), mut chunk) = (pipe, vec![0; 1 << 16]) else { return };
            while let Ok(length @ 1..) = pipe.read(&mut chunk).await
                && let Ok(mut kept) = shared.lock()
            {
                kept.extend(&chunk[..length]);
                trim(&mut kept);
            }
        };
        Self(kept, tokio::spawn(read))
    }

    /// A process that left the group may hold the pipe open, so the wait for its end is short.
    async fn finish(mut self) -> String {
        let _ = timeout(TIME_TO_CLEAN_UP, &mut self.1).await;
        self.1.abort();
        self.0.lock().map_or(String::new(), |kept| String::from_utf8_lossy(&kept).replace('\0', "\u{fffd}"))
    }
}

pub struct Child {
    process: tokio::process::Child,
    group: Option<Pid>,
    output: Capture,
    errors: Capture,
}

impl Child {
    pub fn start(
        command: &[OsString],
        environment: Vec<(&str, String)>,
        input: String,
    ) -> std::io::Result<Self> {
        let mut process = tokio::process::Command::new(&command[0]);
        process.args(&command[1..]).envs(environment).process_group(0);
        let mut process =
            process.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        if let Some(mut pipe) = process.stdin.take() {
            // The program need not read its input.
            tokio::spawn(async move { pipe.write_all(input.as_bytes()).await });
        }
        Ok(Self {
            group: process.id().map(|id| Pid::from_raw(id as i32)),
            output: Capture::start(process.stdout.take(), |kept| kept.truncate(MOST_OUTPUT)),
            errors: Capture::start(process.stderr.take(), |kept| {
                drop(kept.drain(..kept.len().saturating_sub(ERROR_TAIL)))
            }),
            process,
        })
    }

    pub async fn exited(&mut self) -> std::io::Result<ExitStatus> {
        self.process.wait().await
    }

    fn signal(&self, signal: Signal) {
        self.group.map(|group| killpg(group, signal));
    }

    /// Ends what is left of the group, and returns standard output and the end of standard error.
    pub async fn finish(mut self) -> (String, String) {
        self.signal(Signal::SIGTERM);
        let _ = timeout(TIME_TO_CLEAN_UP, self.process.wait()).await;
        self.signal(Signal::SIGKILL);
        let _ = self.process.wait().await;
        tokio::join!(self.output.finish(), self.errors.finish())
    }
}
