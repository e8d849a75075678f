//! `concurrency`, `rate_limit` and `max_pending`.
//!
//! Limits count other transactions' uncommitted rows too, under a gate that is held only while one
//! call runs. So they are exact, and no call waits for another's commit.

pub mod capacity;
pub mod starts;
mod window;

pub use window::Window;
