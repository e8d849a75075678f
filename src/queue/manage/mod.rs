//! The functions of operators.

mod groups;
pub mod jobs;
mod page;
pub mod removal;
mod search;
mod settings;
