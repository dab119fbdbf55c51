//! A memory allocator for Linux servers, with per-CPU caches on restartable sequences.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;
//!
//! println!("{}", rseq_alloc::stats());
//! ```
//!
//! Nothing needs setting. [`settings!`] fixes settings in the source, and `RSEQ_ALLOC_*` variables
//! override them.
//!
//! # Where it runs
//!
//! The allocator itself runs on Linux, on x86_64 and aarch64. For any other target, under Miri or a sanitizer,
//! and with the `system` feature, [`RseqAlloc`] *forwards* to the system allocator. Every call still compiles:
//! [`mode`] gives `Mode::System`, the figures are zero, profiles are empty, and settings and limits have
//! no effect.
//!
//! # Vocabulary
//!
//! - A *page* is 8 KiB by default. A *run* is consecutive pages, and a *span* is a run's record.
//! - A *block* is what the program gets. An *object* is a block of one of 100 *size classes* up to 256 KiB, cut
//!   from a span of its class. A *large* block is a run of its own.
//! - The *holes* between a span's live objects are *stranded*. A *mixed* span *lends* them to any class.
//! - An *arena* is everything that serves one CPU, which holds it by *lease*. Its *slab* has a stack of
//!   pointers to free objects for each class, and its *supply* has free pages.
//! - A *section* is a few instructions that the kernel *aborts* if the thread is interrupted before
//!   the last. That makes it atomic on its CPU without an atomic instruction.
//! - A page is *backed* if the kernel may hold memory for it, and *returned* if it does not.
//! - The *keeper* decides how many free pages stay backed. *Stakes* bound the backed pages that live blocks have
//!   not written.
//! - *Upkeep* gives memory back as time passes: in *ticks*, four to a *round*. A cache or a class is
//!   *idle* if it has not been used since upkeep last looked.
//!
//! # One allocation and one free
//!
//! The size gives a class, and a section pops that class's stack in the slab that the thread used last,
//! if that is still its CPU's. That is a *hit*, and nearly always the whole story. On a *miss* the
//! thread finds its CPU's arena, the class may get more capacity, and a *batch* of objects comes from
//! the arena's transfer cache. If that is empty, the batch comes from the fullest spans of the central
//! free list. If that has none, a new span comes from the supply or the page heap. Before the heap
//! grows for one, the class takes the holes of other classes' sparse spans.
//!
//! A free pushes the object on the slab of whichever CPU the thread is on by then. A full stack
//! sends a batch to the transfer cache of the arena that it came from, or back to the spans. A span
//! with all its objects back merges with its free neighbours. Each of these tiers keeps as much as the
//! program has come back for, and passes the rest down, in the end to the kernel.
//!
//! Where the kernel has no restartable sequences, each thread has free lists in place of a slab.
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | `malloc` | the C and C++ heap functions, so that C code in the program uses this heap too |
//! | `profiling` | the `profiling` module, `RSEQ_ALLOC_PROFILE` and `RSEQ_ALLOC_GUARD` |
//! | `accounts` | `Account`, which says who holds the memory, and each thread's counts of bytes |
//! | `tracing` | `accounts`, and `AccountLayer`, by which a span carries an account |
//! | `checked` | a check of every free, for test builds |
//! | `serde` | `Serialize` for the statistics |
//! | `system` | forwarding to the system allocator, on any target |
//! | `page-4k`, `page-8k`, `page-32k`, `page-256k` | the page size; the largest one chosen wins |
//!
//! # Layers
//!
//! Each uses only those after it: `entry`, `heap` (the one instance, and a folder for each feature), `front`,
//! `middle`, `back`, `metadata`, `table`, `settings`, `system`, `display`. In a build that forwards,
//! `forward` stands in for `heap`.

#![cfg_attr(docsrs, feature(doc_cfg), doc(auto_cfg = false))]

#[cfg(not(forwarding))]
mod back;
mod display;
mod entry;
#[cfg(forwarding)]
mod forward;
#[cfg(not(forwarding))]
mod front;
#[cfg(not(forwarding))]
mod heap;
#[cfg(not(forwarding))]
mod metadata;
#[cfg(not(forwarding))]
mod middle;
mod settings;
#[cfg(not(forwarding))]
mod system;
#[cfg(all(not(forwarding), any(feature = "accounts", feature = "checked", feature = "profiling")))]
mod table;
#[cfg(all(test, not(forwarding)))]
mod testing;

#[cfg(feature = "accounts")]
#[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
pub use entry::accounts::*;
pub use entry::compact::{Compact, should_move};
pub use entry::control::*;
pub use entry::global::RseqAlloc;
#[cfg(feature = "profiling")]
#[cfg_attr(docsrs, doc(cfg(feature = "profiling")))]
pub use entry::profiling;
#[doc(hidden)]
pub use entry::settings::InSource as __InSource;
#[cfg(forwarding)]
use forward as heap;
pub use heap::instance::Mode;
#[cfg(feature = "accounts")]
#[cfg_attr(docsrs, doc(cfg(feature = "accounts")))]
pub use heap::stats::AccountStats;
pub use heap::stats::{CpuStats, DetailedStats, LockStats, SettingsInForce, SizeClassStats, Stats};
