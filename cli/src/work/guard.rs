//! A second process, which ends the jobs' programs and deletes their files if the worker is killed.
//!
//! It reads messages that end in a NUL: "TICKET pid ID", "TICKET file PATH", and "TICKET done". The end of
//! its input means that the worker has gone.

use super::family;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{Pid, mkstemp, setsid};
use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, Cursor, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use tokio::process::{Child, Command};

/// Unlike the worker's, so that killing that by name leaves this.
const NAME: &str = "job-guard";

pub fn is_this_process() -> bool {
    std::env::args_os().next().is_some_and(|name| name == NAME)
}

pub fn watch() {
    // A service manager may signal every process of the service.
    let _ = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]).thread_block();
    let mut tickets: HashMap<String, (Option<Pid>, Vec<PathBuf>)> = HashMap::new();
    for message in std::io::stdin().lock().split(0).map_while(Result::ok) {
        match *String::from_utf8_lossy(&message).splitn(3, ' ').collect::<Vec<_>>() {
            [ticket, "pid", id] => {
                tickets.entry(ticket.into()).or_default().0 = id.parse().ok().map(Pid::from_raw)
            }
            [ticket, "file", path] => tickets.entry(ticket.into()).or_default().1.push(path.into()),
            [ticket, "done"] => drop(tickets.remove(ticket)),
            _ => {}
        }
    }
    let (leaders, files): (Vec<_>, Vec<_>) = tickets.into_values().unzip();
    family::end(&leaders.into_iter().flatten().collect::<Vec<_>>());
    files.iter().flatten().for_each(|file| _ = std::fs::remove_file(file));
}

#[derive(Default)]
pub struct Guard {
    running: Mutex<Option<(Child, Arc<UnixStream>)>>,
    tickets: AtomicU64,
}

fn start() -> std::io::Result<(Child, Arc<UnixStream>)> {
    let (ours, theirs) = UnixStream::pair()?;
    // The link still works after an upgrade has replaced the file.
    let link = Path::new("/proc/self/exe");
    let mut command = Command::new(if link.exists() { link.into() } else { std::env::current_exe()? });
    command
        .arg0(NAME)
        .process_group(0)
        .stdin(OwnedFd::from(theirs))
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    Ok((command.spawn()?, Arc::new(ours)))
}

impl Guard {
    /// Starts the process, unless it is running.
    pub fn ticket(&self) -> std::io::Result<Ticket> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        running.take_if(|(process, _)| !matches!(process.try_wait(), Ok(None)));
        let (_, line) = match &mut *running {
            Some(running) => running,
            none => none.insert(start()?),
        };
        Ok(Ticket {
            number: self.tickets.fetch_add(1, Ordering::Relaxed),
            line: line.clone(),
            files: Vec::new(),
        })
    }
}

/// One job's program and files, which the guard looks after until this is dropped.
pub struct Ticket {
    number: u64,
    line: Arc<UnixStream>,
    files: Vec<PathBuf>,
}

impl Ticket {
    fn tell(&self, message: &str) {
        let _ = (&*self.line).write_all(format!("{} {message}\0", self.number).as_bytes());
    }

    /// A temporary file that only this user can read.
    pub fn file(&mut self, content: &str) -> std::io::Result<PathBuf> {
        // A container may have a read-only /tmp.
        let create = |folder: &Path| {
            mkstemp(&std::path::absolute(folder.join("pg-scheduler-XXXXXX"))?).map_err(std::io::Error::from)
        };
        let (file, path) = create(&std::env::temp_dir())
            .or_else(|cause| create(Path::new("/dev/shm")).map_err(|_| cause))?;
        self.tell(&format!("file {}", path.display()));
        self.files.push(path.clone());
        File::from(file).write_all(content.as_bytes()).map(|()| path)
    }

    /// Makes the command lead a session, and report itself before it runs, which leaves no unguarded moment.
    pub fn cover(&self, command: &mut Command) {
        let (number, line) = (self.number, self.line.clone());
        let report = move || {
            let mut message = Cursor::new([0; 64]);
            write!(message, "{number} pid {}\0", setsid()?)?;
            let _ = (&*line).write_all(&message.get_ref()[..message.position() as usize]);
            Ok(())
        };
        // SAFETY: it only makes system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(report) };
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.files.iter().for_each(|file| _ = std::fs::remove_file(file));
        self.tell("done");
    }
}
