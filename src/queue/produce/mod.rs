//! The functions that add jobs.

pub mod batches;
pub mod enqueue;
pub mod flow;
mod signal;
mod written;
