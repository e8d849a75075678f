//! libpq behind safe types. Its calls block, because only then does it honour `connect_timeout` for each host.

use super::{Problem, Row};
use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::os::fd::BorrowedFd;
use std::os::unix::net::UnixStream;
use std::ptr::{NonNull, null, null_mut};
use std::sync::Arc;

type Handle = *mut c_void;
type Texts = *const *const c_char;

const CONNECTION_OK: c_int = 0;
const TRANSACTION_IDLE: c_int = 0;
const COMMAND_OK: c_int = 1;
const TUPLES_OK: c_int = 2;
const TEXT_TYPE: c_uint = 25;

/// `PQconninfoOption`.
#[repr(C)]
struct Setting {
    keyword: *const c_char,
    _defaults: [*const c_char; 2],
    value: *const c_char,
    _labels: [*const c_char; 2],
    _width: c_int,
}

unsafe extern "C" {
    safe fn PQlibVersion() -> c_int;
    fn PQconninfoParse(text: *const c_char, error: *mut *mut c_char) -> *mut Setting;
    fn PQconninfoFree(settings: *mut Setting);
    fn PQconnectdbParams(keywords: Texts, values: Texts, expand_dbname: c_int) -> Handle;
    fn PQfinish(connection: Handle);
    fn PQstatus(connection: Handle) -> c_int;
    fn PQtransactionStatus(connection: Handle) -> c_int;
    fn PQerrorMessage(connection: Handle) -> *const c_char;
    fn PQsocket(connection: Handle) -> c_int;
    fn PQconsumeInput(connection: Handle) -> c_int;
    fn PQsetNoticeProcessor(
        connection: Handle,
        print: extern "C" fn(Handle, *const c_char),
        own: Handle,
    ) -> Handle;
    fn PQgetCancel(connection: Handle) -> Handle;
    fn PQcancel(cancel: Handle, error: *mut c_char, size: c_int) -> c_int;
    fn PQfreeCancel(cancel: Handle);
    fn PQexecParams(
        connection: Handle,
        sql: *const c_char,
        count: c_int,
        types: *const c_uint,
        values: Texts,
        lengths: *const c_int,
        formats: *const c_int,
        result_format: c_int,
    ) -> Handle;
    fn PQresultStatus(answer: Handle) -> c_int;
    fn PQresultErrorField(answer: Handle, field: c_int) -> *const c_char;
    fn PQntuples(answer: Handle) -> c_int;
    fn PQnfields(answer: Handle) -> c_int;
    fn PQfname(answer: Handle, column: c_int) -> *const c_char;
    fn PQgetisnull(answer: Handle, row: c_int, column: c_int) -> c_int;
    fn PQgetvalue(answer: Handle, row: c_int, column: c_int) -> *const c_char;
    fn PQclear(answer: Handle);
}

/// # Safety
/// `text` is null, or a C string that stays valid during the call.
unsafe fn copy(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned())
}

fn c_text(text: &str) -> Result<CString, Problem> {
    CString::new(text).map_err(|_| Problem::refusal("22021", "text cannot hold a NUL character", None))
}

extern "C" fn print_notice(_: Handle, message: *const c_char) {
    // SAFETY: libpq passes a C string.
    let message = unsafe { copy(message) }.unwrap_or_default();
    message.lines().for_each(crate::output::note);
}

pub fn major_version() -> i32 {
    PQlibVersion() / 10_000
}

/// The value that a URL or a `key=value` string itself gives to `keyword`.
pub fn setting(url: &str, keyword: &str) -> Option<String> {
    let url = c_text(url).ok()?;
    // SAFETY: a list that is not null ends with a null keyword, and is freed after its last use.
    unsafe {
        let settings = NonNull::new(PQconninfoParse(url.as_ptr(), null_mut()))?.as_ptr();
        let mut all = (0..).map(|place| &*settings.add(place)).take_while(|one| !one.keyword.is_null());
        let found = all.find(|one| copy(one.keyword).as_deref() == Some(keyword));
        let value = found.and_then(|one| copy(one.value));
        PQconninfoFree(settings);
        value
    }
}

pub struct Statement {
    sql: CString,
    values: Vec<Option<CString>>,
}

impl Statement {
    pub fn new(sql: &str, values: &[Option<&str>]) -> Result<Self, Problem> {
        let values = values.iter().map(|value| value.map(c_text).transpose()).collect::<Result<_, _>>()?;
        Ok(Self { sql: c_text(sql)?, values })
    }
}

/// A `PGresult`. libpq's accessors also take the null that stands for a lack of memory.
struct Answer(Handle);

impl Answer {
    fn field(&self, code: u8) -> Option<String> {
        // SAFETY: the text lives as long as the result.
        unsafe { copy(PQresultErrorField(self.0, code.into())) }
    }

    fn refusal(&self) -> Option<Problem> {
        Some(Problem::refusal(&self.field(b'C')?, &self.field(b'M')?, self.field(b'H').as_deref()))
    }

    fn rows(&self) -> Option<Vec<Row>> {
        // SAFETY: rows and columns are in range, and each text is copied while the result lives.
        unsafe {
            let columns = 0..PQnfields(self.0);
            let names: Arc<[String]> =
                columns.clone().filter_map(|column| copy(PQfname(self.0, column))).collect();
            let cell = |row, column| {
                copy(PQgetvalue(self.0, row, column)).filter(|_| PQgetisnull(self.0, row, column) == 0)
            };
            let row =
                |row| Row::new(names.clone(), columns.clone().map(|column| cell(row, column)).collect());
            matches!(PQresultStatus(self.0), COMMAND_OK | TUPLES_OK)
                .then(|| (0..PQntuples(self.0)).map(row).collect())
        }
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        // SAFETY: this is the result's only owner.
        unsafe { PQclear(self.0) }
    }
}

pub struct Connection(Handle);

// SAFETY: libpq lets a connection move between threads, if only one uses it at a time.
unsafe impl Send for Connection {}

impl Connection {
    /// `dbname` may be a whole connection string. Settings after it override it.
    pub fn open(settings: &[(&CStr, String)]) -> Result<Self, Problem> {
        let values = settings.iter().map(|(_, value)| c_text(value)).collect::<Result<Vec<_>, _>>()?;
        let values: Vec<_> = values.iter().map(|value| value.as_ptr()).chain([null()]).collect();
        let keywords: Vec<_> = settings.iter().map(|(keyword, _)| keyword.as_ptr()).chain([null()]).collect();
        // SAFETY: both lists end with a null, and the calls that follow also take a null connection.
        unsafe {
            let connection = Self(PQconnectdbParams(keywords.as_ptr(), values.as_ptr(), 1));
            PQsetNoticeProcessor(connection.0, print_notice, null_mut());
            if PQstatus(connection.0) == CONNECTION_OK { Ok(connection) } else { Err(connection.trouble()) }
        }
    }

    fn trouble(&self) -> Problem {
        // SAFETY: the text lives until the next call on the connection.
        let message = unsafe { copy(PQerrorMessage(self.0)) }.unwrap_or_default();
        Problem::unreachable(message.split_whitespace().collect::<Vec<_>>().join(" "))
    }

    /// A second handle on the socket, of whatever family. Shutting it down ends a blocked `execute`.
    pub fn socket(&self) -> Result<UnixStream, Problem> {
        // SAFETY: a descriptor that libpq reports stays open until the next call on the connection.
        let socket = match unsafe { PQsocket(self.0) } {
            ..0 => return Err(self.trouble()),
            number => unsafe { BorrowedFd::borrow_raw(number) },
        };
        socket.try_clone_to_owned().map(UnixStream::from).map_err(Problem::unreachable)
    }

    pub fn is_outside_transaction(&self) -> bool {
        // SAFETY: the connection is live.
        unsafe { PQtransactionStatus(self.0) == TRANSACTION_IDLE }
    }

    /// Does not block. It reads twice, because a server sends its reason before it closes.
    pub fn is_open(&mut self) -> bool {
        // SAFETY: the connection is live.
        (0..2).all(|_| unsafe { PQconsumeInput(self.0) } == 1)
    }

    /// Every parameter is text, and the statement is unnamed, so transaction poolers work.
    /// If the connection is lost and `is_abandoned`, the server is asked to stop the statement.
    pub fn execute(
        &mut self,
        statement: &Statement,
        is_abandoned: impl Fn() -> bool,
    ) -> Result<Vec<Row>, Problem> {
        let values: Vec<_> =
            statement.values.iter().map(|value| value.as_deref().map_or(null(), CStr::as_ptr)).collect();
        let (types, count) = (vec![TEXT_TYPE; values.len()], values.len() as c_int);
        let mut unread = [0; 256];
        // SAFETY: both lists have `count` elements, `unread` has the stated size, and `cancel`, which may be
        // null, is freed after its last use.
        let answer = unsafe {
            let (cancel, sql) = (PQgetCancel(self.0), statement.sql.as_ptr());
            let answer = PQexecParams(self.0, sql, count, types.as_ptr(), values.as_ptr(), null(), null(), 0);
            if PQstatus(self.0) != CONNECTION_OK && is_abandoned() {
                PQcancel(cancel, unread.as_mut_ptr(), unread.len() as c_int);
            }
            PQfreeCancel(cancel);
            Answer(answer)
        };
        answer.rows().ok_or_else(|| answer.refusal().unwrap_or_else(|| self.trouble()))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: this is the connection's only owner.
        unsafe { PQfinish(self.0) }
    }
}
