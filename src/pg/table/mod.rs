//! Reads and writes our tables below the executor. `README.md` lists the duties that this takes on.

mod btree;
mod bulk;
mod followers;
pub mod glance;
mod guard;
mod index;
mod indexing;
mod integer_key;
mod layout;
mod leaf;
pub mod moving;
mod open;
mod patch;
pub mod query;
pub mod rebuild;
mod reuse;
mod run;
pub mod scan;
pub mod sequence;
pub mod shape;
pub mod space;
mod tip;
pub mod trace;
mod tuple;
pub mod version;
pub mod write;

pub(super) fn init(tables: &'static [&'static shape::Shape]) {
    open::init();
    guard::init(tables);
}

/// Raises the error of any table that we could not use.
pub fn check(tables: &'static [&'static shape::Shape]) {
    tables.iter().for_each(|table| drop(open::Open::new(table)));
}
