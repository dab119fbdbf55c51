//! The back end: runs of pages, from the kernel and back to it.
//!
//! [`page_heap::PageHeap`] is the layer's face. It owns the locks and makes the system calls. Where
//! a run goes is decided by a [`runs::RunAllocator`], which is plain `&mut self` code.

mod address_space;
mod direct;
mod free_runs;
mod huge_faults;
mod huge_page;
mod legacy;
pub mod page_heap;
mod records;
pub mod release;
pub mod runs;

#[cfg(test)]
mod tests;
