//! Safe wrappers around the server. None of them knows of our tables.

pub mod background;
pub mod catalog;
pub mod catch;
pub mod command;
pub mod error;
pub mod function;
pub mod hooks;
pub mod interrupts;
pub mod json;
pub mod lock;
pub mod memory;
pub mod nodes;
pub mod occupants;
pub mod process;
pub mod record;
pub mod role;
pub mod settings;
pub mod shared;
pub mod shield;
pub mod text;
pub mod time;
mod timer;
pub mod transaction;
pub mod utility;
pub mod value;
pub mod zone;
