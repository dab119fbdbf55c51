//! The back end: runs of pages, from the kernel and back to it.
//!
//! [`page_heap::PageHeap`] is the layer's face. It owns the locks and makes the system calls. Where
//! a run goes is decided by a [`runs::RunAllocator`], which is plain `&mut self` code.

mod access;
pub mod address_space;
mod books;
mod density;
mod detours;
pub mod free_runs;
mod huge_faults;
mod huge_page;
mod kept_mappings;
mod legacy;
mod own_mappings;
pub mod page_heap;
mod records;
mod release;
pub mod retention;
pub mod runs;
pub mod tuning;

#[cfg(test)]
mod tests;
