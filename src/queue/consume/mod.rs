//! The functions of consumers: waiting for jobs, claiming them, and settling the claims.

pub mod claim;
pub mod current;
mod grouped;
pub mod handover;
pub mod ready;
mod recent;
mod settle;
mod stretch;
mod ungrouped;
mod wait;
