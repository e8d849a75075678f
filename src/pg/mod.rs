//! Safe wrappers around Postgres. Every `unsafe` block of the extension is in this module.
#![allow(unsafe_code)]

mod bulk;
pub mod catalog;
pub mod command;
mod error;
pub mod function;
pub mod hooks;
mod indexing;
mod json;
mod layout;
pub mod lock;
pub mod process;
mod query;
pub mod role;
mod scan;
mod sequence;
pub mod settings;
pub mod shared;
pub mod table;
#[cfg(any(test, feature = "pg_test"))]
mod tests;
mod text;
mod time;
pub mod transaction;
pub mod value;
mod zone;

pub use error::{Code, Error, Failure, Result, catch, warn};
pub use json::{Json, JsonKind, JsonObject};
pub use pgrx::pg_sys::Oid;
pub use query::{Found, Index, Key, Query};
pub use sequence::Sequence;
pub use table::{Change, Standing, Stored, Table, Wait};
pub use text::Text;
pub use time::{DAY, HOUR, Interval, MILLISECOND, MINUTE, SECOND, Time};
pub use value::Array;
pub use zone::ServerZone;

/// Lets a cancel or a shutdown take effect. Index scans call it for every row.
pub fn check_interrupts() {
    pgrx::check_for_interrupts!();
}
