//! The back end: runs of pages, from the kernel and back to it.
//!
//! [`page_heap::PageHeap`] is the layer's face. Each part uses only those below it:
//!
//! | part | job |
//! |---|---|
//! | `release`, `own_mappings`, `huge_pages`, `address_space`, `fallback` | the system calls |
//! | `density` | whether a block is likely to be filled |
//! | `shared` | the lock, deferred frees, and the figures that are read without it |
//! | `accounting` | all that the lock guards |
//! | `keeper` | how many free pages stay: **the bound** is here |
//! | `free_space` | the free pages |
//! | `placement`, `residency` | which free run serves a request; which is released first |
//!
//! From `accounting` down it is plain `&mut self` code that makes no system call.

mod accounting;
pub mod address_space;
pub mod density;
mod fallback;
pub mod free_runs;
mod free_space;
mod huge_pages;
pub mod keeper;
mod own_mappings;
pub mod page_heap;
mod placement;
mod records;
mod release;
pub mod request;
mod residency;
mod shared;
pub mod tuning;

#[cfg(test)]
mod tests;
