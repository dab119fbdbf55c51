//! Threads, their stacks, and the ways in which they wait for each other.

pub mod first_time;
pub mod fork_gate;
pub mod lock;
pub mod stack;
pub mod thread;
