//! Every change of a job's or a run's state, and all that follows from it.
//!
//! `rules` has a job's state machine, and `run` has a run's. Callers elsewhere name a transition, and set only the fields that go with it.
//!
//! What follows from a change never waits for another transaction. It writes first and looks afterwards,
//! past its own snapshot, so of two that race at least one sees the other and leaves the ticker a chore.

mod batch;
pub mod depend;
mod end;
mod erase;
pub mod holds;
mod inputs;
pub mod members;
pub mod open_tally;
mod payload;
mod revive;
mod rows;
mod rules;
pub mod run;
pub mod serial;
mod start;
pub mod stats;
pub mod suspension;
mod tally;
pub mod unique;

pub use batch::Batch;
pub use end::{HIDDEN_FOR, Retry};
pub use erase::{Eraser, ask_for_pruning, shelve};
pub use rows::RENEWAL_LEAD;
pub use rules::Transition;
pub use start::Parent;

/// What a look past the snapshot says of a condition.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Yes,
    /// And whoever changes that will see what we wrote.
    No,
    /// It depends on an open transaction, which may not see what we wrote.
    Unsure,
}
