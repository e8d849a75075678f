//! Postgres behind safe types. Every `unsafe` block of the extension is in one of two folders:
//! `server` wraps the server, and `table`, which builds on it, reads and writes our tables.
#![allow(unsafe_code)]

mod server;
mod table;
#[cfg(any(test, feature = "pg_test"))]
mod tests;

pub use pgrx::pg_sys::Oid;
pub use server::bits::set_bits;
pub use server::catch::Failure;
pub use server::error::{Code, Error, Result, warn};
pub use server::interrupts::check_interrupts;
pub use server::json::{Json, JsonKind};
pub use server::json_object::JsonObject;
pub use server::names::{Ids, Names};
pub use server::procedure::Procedure;
pub use server::text::Text;
pub use server::time::{DAY, HOUR, Interval, MILLISECOND, MINUTE, SECOND, Time};
pub use server::timer::Alarm;
pub use server::value::Array;
pub use server::zone::ServerZone;
pub use server::{background, catalog, command, function, hooks, lock, process, record, role};
pub use server::{keepsake, occupants, savepoint, shield};
pub use server::{settings, shared, transaction, value};
pub use table::check as check_tables;
pub use table::moving::Move;
pub use table::query::{Entries, Entry, Found, Index, Key, Query};
pub use table::rebuild::IndexFile;
pub use table::scan::Moment;
pub use table::sequence::Sequence;
pub use table::shape::Shape;
pub use table::space::{InUse, Space};
pub use table::trace::Trace;
pub use table::version::{Bookmark, Change, Standing, Stored, Wait};
pub use table::write::Table;

/// Call once, while the library is being preloaded.
pub fn init(tables: &'static [&'static Shape]) {
    server::advice::init();
    server::error::init();
    server::ordering::init();
    server::planner::init();
    server::settings::init();
    server::signatures::init();
    table::init(tables);
}
