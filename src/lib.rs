//! A memory allocator for Linux x86_64 servers, with per-CPU caches on restartable sequences.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
//!
//! println!("{}", rseq_alloc::stats());
//! ```
//!
//! # Vocabulary
//!
//! - A *page* is 8 KiB by default. A *run* is consecutive pages, and a *span* is a run's record.
//! - A *size class* is one of 100 sizes up to 256 KiB. An *object* is a block of such a size, cut
//!   from a span that holds no other class. A *large* block is a run of its own.
//! - A *slab* is one CPU's cache: for each class, a stack of pointers to free objects.
//! - A *section* is a few instructions that the kernel *aborts* if the thread is interrupted before
//!   the last. That makes it atomic on its CPU without an atomic instruction.
//! - A free page is *resident* if it may be backed by memory, and *returned* if it is not.
//!
//! # One allocation and one free
//!
//! The size gives a class, and a section pops that class's stack in this CPU's slab. That is a
//! *hit*, and nearly always the whole story. On a *miss* the class may get more capacity, and a
//! *batch* of objects comes from the class's transfer cache, where this CPU's objects come back.
//! If that is empty, the batch comes from the fullest spans of the class's central free list. If it
//! has none, a new span comes from the page heap, which maps more address space when it must.
//!
//! A free pushes the object on the slab of whichever CPU the thread is on by then. A full stack
//! sends a batch to the transfer cache of the CPU that it came from or, if that is full too, back to
//! the spans. A span with all its objects back goes to the page heap and merges with its free
//! neighbours. Pages that nobody has needed for a second go back to the kernel.
//!
//! Where the kernel has no restartable sequences, each thread has free lists in place of a slab.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `malloc` | the C and C++ heap functions, so that C code in the program uses this heap too |
//! | `profiling` | the `profiling` module, `RSEQ_ALLOC_PROFILE` and `RSEQ_ALLOC_GUARD` |
//! | `checked` | a check of every free, for test builds |
//! | `serde` | `Serialize` for the statistics |
//! | `page-4k`, `page-8k`, `page-32k`, `page-256k` | the page size; the largest one chosen wins |
//!
//! # Layers
//!
//! Each uses only those after it: `entry`, `heap` (the one instance), `report` (profiles as files),
//! `observe` (samples, guarded slots and the ledger), `front`, `middle`, `back`, `metadata`,
//! `settings`, `system`.

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_pointer_width = "64")))]
compile_error!("rseq-alloc supports only Linux on x86_64");

mod back;
mod display;
mod entry;
mod front;
mod heap;
mod metadata;
mod middle;
#[cfg(any(feature = "profiling", feature = "checked"))]
mod observe;
#[cfg(feature = "profiling")]
mod report;
mod settings;
mod system;
#[cfg(test)]
mod testing;

pub use entry::control::*;
pub use entry::global::RseqAlloc;
#[cfg(feature = "profiling")]
pub use entry::profiling;
#[doc(hidden)]
pub use entry::settings::InSource as __InSource;
pub use heap::instance::Mode;
pub use heap::stats::{CpuStats, DetailedStats, LockStats, SettingsInForce, SizeClassStats, Stats};
