//! A pool of libpq connections. Each call into libpq that can block runs on a thread of its own.

mod catalog;
mod libpq;
mod problem;
mod row;
pub mod settings;

pub use catalog::{Call, Function, Parameter};
pub use problem::Problem;
pub use row::{Row, array};

use libpq::{Connection, Statement};
use std::ffi::CStr;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

/// Longer than any statement of the dashboard, so that a server that has vanished is noticed.
const PATIENCE: Duration = Duration::from_secs(60);
const MOST_CONNECTIONS: usize = 6;

struct Pool {
    url: String,
    settings: Vec<(&'static CStr, String)>,
    idle: Mutex<Vec<Connection>>,
    places: Arc<Semaphore>,
}

impl Pool {
    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn connect(&self) -> Result<Connection, Problem> {
        Connection::open(&self.settings).map_err(|problem| match self.url.contains("://") {
            // libpq quotes a malformed URL, password and all.
            true => Problem { message: problem.message.replace(&self.url, "the URL"), ..problem },
            false => problem,
        })
    }
}

/// Broken connections are replaced, so each query is its own try at reconnecting.
#[derive(Clone)]
pub struct Database(Arc<Pool>);

impl Database {
    pub fn new(url: &str) -> anyhow::Result<Self> {
        let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        Ok(Self(Arc::new(Pool {
            url: url.into(),
            settings: settings::gather(url)?,
            idle: Mutex::default(),
            places,
        })))
    }

    /// Another pool for the same database, so that waits in one hold up nothing in the other.
    pub fn apart(&self) -> anyhow::Result<Self> {
        Self::new(&self.0.url)
    }

    /// One connection, whose statements may take any time.
    pub async fn session(&self) -> Result<Session, Problem> {
        let pool = self.0.clone();
        let place = pool.places.clone().acquire_owned().await.map_err(Problem::unreachable)?;
        let connection =
            std::iter::from_fn(|| pool.idle().pop()).find_map(|mut idle| idle.is_open().then_some(idle));
        let mut session = Session { pool, connection, patience: Duration::MAX, _place: place };
        if session.connection.is_some() {
            return Ok(session);
        }
        // If the caller gives up meanwhile, the new connection goes to the pool.
        let connect = move || {
            session.connection = Some(session.pool.connect()?);
            Ok(session)
        };
        spawn_blocking(connect).await.map_err(Problem::unreachable)?
    }

    async fn brief_session(&self) -> Result<Session, Problem> {
        Ok(timeout(PATIENCE, self.session()).await.map_err(Problem::unreachable)??.within(PATIENCE))
    }

    pub async fn query(&self, sql: &str, values: &[Option<&str>]) -> Result<Vec<Row>, Problem> {
        self.brief_session().await?.query(sql, values).await
    }

    /// The first column of the first row.
    pub async fn text(&self, sql: &str, values: &[Option<&str>]) -> Result<Option<String>, Problem> {
        self.brief_session().await?.text(sql, values).await
    }

    /// Fails, with the reason, unless the extension is there and the role may use it.
    pub async fn check(&self) -> Result<(), Problem> {
        self.text("SELECT scheduler.describe('@daily')", &[]).await.map(drop)
    }
}

/// Frees the thread of a statement whose answer nobody waits for any more.
struct Abandon(Option<UnixStream>);

impl Drop for Abandon {
    fn drop(&mut self) {
        self.0.take().map(|socket| socket.shutdown(Shutdown::Both));
    }
}

/// Dropping it inside a transaction rolls that back.
pub struct Session {
    pool: Arc<Pool>,
    connection: Option<Connection>,
    patience: Duration,
    _place: OwnedSemaphorePermit,
}

impl Session {
    /// Gives up on a connection that does not answer a statement in this time.
    pub fn within(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    pub async fn query(&mut self, sql: &str, values: &[Option<&str>]) -> Result<Vec<Row>, Problem> {
        let statement = Statement::new(sql, values)?;
        let mut connection =
            self.connection.take().ok_or_else(|| Problem::unreachable("the connection was lost"))?;
        let mut abandon = Abandon(Some(connection.socket()?));
        // Declared later, so that it has gone by the time that `abandon` wakes the thread.
        let awaited = Arc::new(());
        let is_awaited = Arc::downgrade(&awaited);
        let execute = move || (connection.execute(&statement, || is_awaited.strong_count() == 0), connection);
        let Ok(done) = timeout(self.patience, spawn_blocking(execute)).await else {
            // Whatever silenced this one has probably silenced the others.
            self.pool.idle().clear();
            return Err(Problem::unreachable(format!("no answer in {:.1?}", self.patience)));
        };
        let (outcome, connection) = done.map_err(Problem::unreachable)?;
        abandon.0 = None;
        self.connection =
            Some(connection).filter(|_| !outcome.as_ref().is_err_and(Problem::spoils_connection));
        outcome
    }

    /// The first column of the first row.
    pub async fn text(&mut self, sql: &str, values: &[Option<&str>]) -> Result<Option<String>, Problem> {
        self.query(sql, values).await?.first().map_or(Ok(None), |row| row.try_get(0))
    }

    pub async fn run(&mut self, sql: &str) -> Result<(), Problem> {
        self.query(sql, &[]).await.map(drop)
    }

    pub async fn begin(&mut self) -> Result<(), Problem> {
        self.run("BEGIN ISOLATION LEVEL READ COMMITTED").await
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.pool.idle().extend(self.connection.take().filter(Connection::is_outside_transaction));
    }
}
