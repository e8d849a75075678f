//! The functions that add jobs.

pub mod enqueue;
pub mod flow;
