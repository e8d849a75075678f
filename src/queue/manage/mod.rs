//! The functions of operators.

mod groups;
pub mod jobs;
pub mod removal;
mod search;
mod settings;
