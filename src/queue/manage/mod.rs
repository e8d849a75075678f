//! The functions of operators.

mod completed;
mod groups;
pub mod jobs;
mod neglect;
mod page;
pub mod removal;
mod search;
mod settings;
pub mod uncounted;
mod waiting;
