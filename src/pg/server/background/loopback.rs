//! Client connections to this very server, opened without ever waiting.
//!
//! libpq is reached through the server's own `libpqwalreceiver`, so it is the build that suits the server,
//! and no process loads it before it needs it.

use crate::pg::server::process::server_setting;
use pgrx::pg_sys;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::OnceLock;

type Handle = *mut c_void;

macro_rules! libpq {
    ($($name:ident($($argument:ty),+) $(-> $result:ty)?;)+) => {
        #[allow(non_snake_case)]
        struct Libpq { $($name: unsafe extern "C" fn($($argument),+) $(-> $result)?),+ }

        impl Libpq {
            /// # Safety
            /// `library` is null, or links to libpq.
            unsafe fn of(library: Handle) -> Option<Self> {
                (!library.is_null()).then_some(())?;
                Some(Self { $($name: {
                    type Function = Option<unsafe extern "C" fn($($argument),+) $(-> $result)?>;
                    let name = concat!(stringify!($name), "\0").as_ptr().cast();
                    // SAFETY: the signatures are libpq's.
                    unsafe { std::mem::transmute::<Handle, Function>(libc::dlsym(library, name)) }?
                }),+ })
            }
        }
    };
}

libpq! {
    PQconnectStartParams(*const *const c_char, *const *const c_char, c_int) -> Handle;
    PQconnectPoll(Handle) -> c_int;
    PQsocket(Handle) -> c_int;
    PQbackendPID(Handle) -> c_int;
    PQsendQuery(Handle, *const c_char) -> c_int;
    PQconsumeInput(Handle) -> c_int;
    PQerrorMessage(Handle) -> *const c_char;
    PQfinish(Handle);
}

fn libpq() -> Result<&'static Libpq, String> {
    static LIBPQ: OnceLock<Option<Libpq>> = OnceLock::new();
    // SAFETY: the path is a C string that is set at the start, and the process has one thread.
    let load = || unsafe {
        // These would send the connection elsewhere, or change the session.
        ["PGHOSTADDR", "PGSERVICE", "PGOPTIONS", "PGTARGETSESSIONATTRS", "PGTZ", "PGDATESTYLE"]
            .into_iter()
            .for_each(|name| std::env::remove_var(name));
        let folder = CStr::from_ptr((&raw const pg_sys::pkglib_path).cast()).to_bytes();
        let path = CString::new([folder, b"/libpqwalreceiver.so"].concat()).ok()?;
        Libpq::of(libc::dlopen(path.as_ptr(), libc::RTLD_LAZY))
    };
    LIBPQ.get_or_init(load).as_ref().ok_or_else(|| "the server's libpq could not be loaded".into())
}

/// Where this server listens: its first socket folder, and then its first address.
pub fn hosts() -> Vec<String> {
    let first = |setting| {
        let list = server_setting(setting);
        list.split(',')
            .map(|item| item.trim().trim_matches('"'))
            .find(|item| !item.is_empty())
            .map(String::from)
    };
    let address = first(c"listen_addresses").map(|address| match address.as_str() {
        "*" | "0.0.0.0" => "localhost".into(),
        "::" => "::1".into(),
        _ => address,
    });
    first(c"unix_socket_directories").into_iter().chain(address).collect()
}

pub struct Connection {
    libpq: &'static Libpq,
    handle: Handle,
    /// The `poll` event that it waits for, until it has logged in.
    awaits: Option<i16>,
}

impl Connection {
    pub fn start(host: &str, database: &[u8], role: &[u8]) -> Result<Self, String> {
        let (libpq, port) = (libpq()?, server_setting(c"port"));
        let keys = [c"host", c"port", c"dbname", c"user", c"application_name", c"gssencmode"];
        let values = [host.as_bytes(), port.as_bytes(), database, role, b"pg_scheduler executor", b"disable"]
            .map(|value| CString::new(value).unwrap_or_default());
        let end = [std::ptr::null()];
        let keys: Vec<_> = keys.iter().map(|key| key.as_ptr()).chain(end).collect();
        let values: Vec<_> = values.iter().map(|value| value.as_ptr()).chain(end).collect();
        // SAFETY: both lists end in null. With the 0, a database's name is never read as more options.
        let handle = unsafe { (libpq.PQconnectStartParams)(keys.as_ptr(), values.as_ptr(), 0) };
        (!handle.is_null())
            .then(|| Self { libpq, handle, awaits: Some(libc::POLLOUT) })
            .ok_or_else(|| "out of memory".into())
    }

    fn error(&self) -> String {
        // SAFETY: libpq's message is a C string, which is copied at once.
        let message = unsafe { CStr::from_ptr((self.libpq.PQerrorMessage)(self.handle)) };
        message.to_string_lossy().replace(|letter: char| !letter.is_ascii(), "?").trim().into()
    }

    /// Goes as far as it can. Returns the backend's process id once, when it has logged in.
    pub fn advance(&mut self) -> Result<Option<i32>, String> {
        const READING: c_int = 1;
        const WRITING: c_int = 2;
        const OK: c_int = 3;
        // SAFETY: libpq's protocol for connecting without blocking, on a live handle.
        unsafe {
            if self.awaits.is_none() && (self.libpq.PQconsumeInput)(self.handle) == 0 {
                return Err(self.error());
            }
            while let Some(events) = self.awaits {
                let mut socket = libc::pollfd { fd: (self.libpq.PQsocket)(self.handle), events, revents: 0 };
                if socket.fd < 0 {
                    return Err(self.error());
                }
                if libc::poll(&mut socket, 1, 0) <= 0 {
                    break;
                }
                self.awaits = match (self.libpq.PQconnectPoll)(self.handle) {
                    READING => Some(libc::POLLIN),
                    WRITING => Some(libc::POLLOUT),
                    OK => None,
                    _ => return Err(self.error()),
                };
                if self.awaits.is_none() {
                    return Ok(Some((self.libpq.PQbackendPID)(self.handle)));
                }
            }
        }
        Ok(None)
    }

    /// Sends the statement that `takeover` waits for.
    pub fn summon(&self) -> Result<(), String> {
        let statement = CString::new(format!("SHOW {}", super::takeover::SUMMONS)).unwrap_or_default();
        // SAFETY: the handle is live, and so short a statement fits the socket's buffer.
        let is_sent = unsafe { (self.libpq.PQsendQuery)(self.handle, statement.as_ptr()) } == 1;
        if is_sent { Ok(()) } else { Err(self.error()) }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and is not used again.
        unsafe { (self.libpq.PQfinish)(self.handle) };
    }
}
