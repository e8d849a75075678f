//! The functions of operators.

pub mod jobs;
pub mod removal;
mod search;
mod settings;
