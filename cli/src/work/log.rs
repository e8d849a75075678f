//! The worker's standard error. A thread writes it, so a reader that stalls costs lines and never a heartbeat.

use crate::output::printable;
use serde_json::json;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use tokio::time::{sleep, timeout};

const MOST_UNWRITTEN: usize = 16 << 20;
const TIME_TO_FLUSH: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Log {
    lines: mpsc::Sender<String>,
    /// In bytes.
    unwritten: Arc<AtomicUsize>,
    dropped: Arc<AtomicUsize>,
    as_json: bool,
}

impl Log {
    pub fn start(as_json: bool) -> Self {
        let (lines, queued) = mpsc::channel::<String>();
        let log = Self { lines, unwritten: Arc::default(), dropped: Arc::default(), as_json };
        let unwritten = log.unwritten.clone();
        std::thread::spawn(move || {
            for line in queued {
                let _ = std::io::stderr().write_all(line.as_bytes());
                unwritten.fetch_sub(line.len(), SeqCst);
            }
        });
        log
    }

    fn write(&self, job: Option<i64>, key: &str, text: &str) {
        if self.unwritten.load(SeqCst) > MOST_UNWRITTEN {
            self.dropped.fetch_add(1, SeqCst);
            return;
        }
        if let dropped @ 1.. = self.dropped.swap(0, SeqCst) {
            self.say(format!("{dropped} lines of this log were dropped, because it was read too slowly"));
        }
        let line = match job {
            _ if self.as_json => json!({"job": job, key: text}).to_string(),
            None => printable(text),
            Some(id) if key == "stderr" => format!("job {id}: {}", printable(&text.replace('\t', "    "))),
            Some(id) => format!("job {id} {}", printable(text)),
        } + "\n";
        self.unwritten.fetch_add(line.len(), SeqCst);
        let _ = self.lines.send(line);
    }

    pub fn say(&self, message: String) {
        self.write(None, "message", &message);
    }

    pub fn about(&self, job: i64, message: &str) {
        self.write(Some(job), "message", message);
    }

    /// A line of a job's standard error.
    pub fn copy(&self, job: i64, line: &[u8]) {
        self.write(Some(job), "stderr", String::from_utf8_lossy(line).trim_end_matches(['\r', '\n']));
    }

    pub async fn flush(&self) {
        let written = async {
            while self.unwritten.load(SeqCst) > 0 {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let _ = timeout(TIME_TO_FLUSH, written).await;
    }
}
