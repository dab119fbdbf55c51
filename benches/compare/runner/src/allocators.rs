//! The peers and the variants of ours.

use std::path::Path;

use crate::checkout::Checkout;
use crate::libraries;
use crate::libraries::Library::{self, System};

/// Where an allocator's subject comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A binary of the `peers` package, and the library to preload.
    Peer { binary: &'static str, library: Option<Library> },
    /// The `ours` package.
    Ours(Checkout),
    /// A subject that is already built, or a directory that `--build-into` filled.
    Prebuilt(&'static Path),
}

#[derive(Clone, Copy)]
pub struct Allocator {
    pub name: &'static str,
    pub about: &'static str,
    pub source: Source,
    pub env: &'static [(&'static str, &'static str)],
}

pub const GLIBC: &str = "glibc";
pub const JEMALLOC: &str = "jemalloc";
pub const JEMALLOC_BACKGROUND: &str = "jemalloc-bg";
pub const TCMALLOC: &str = "tcmalloc";
pub const DEFAULT: &str = "rseq";
/// A second copy of [`DEFAULT`]. Its distance from the first is the error of the method.
pub const TWIN: &str = "twin";
/// Ours at the revision that `--baseline` names.
pub const BASELINE: &str = "baseline";
pub const PER_THREAD: &str = "rseq-perthread";
pub const HUGEPAGE: &str = "rseq-hugepage";
pub const NO_UPKEEP: &str = "rseq-no-upkeep";
pub const ACCOUNTS: &str = "rseq-accounts";
pub const PROFILING: &str = "rseq-profiling";

/// Every allocator, in the order of the report's columns.
pub static ALLOCATORS: &[Allocator] = &[
    // Preloading libc matters: Debian's redis is linked against jemalloc.
    Allocator::peer(GLIBC, "the system's malloc", Some(System("libc.so.6"))),
    Allocator::peer(JEMALLOC, "tikv-jemallocator", Some(System("libjemalloc.so.2"))),
    Allocator {
        name: JEMALLOC_BACKGROUND,
        about: "jemalloc with its background thread; runs the memory groups only",
        source: Source::Peer { binary: JEMALLOC, library: None },
        env: &[("_RJEM_MALLOC_CONF", "background_thread:true")],
    },
    Allocator::peer("mimalloc", "mimalloc 3", Some(libraries::MIMALLOC)),
    Allocator::peer("snmalloc", "snmalloc-rs", Some(libraries::SNMALLOC)),
    Allocator::peer(
        TCMALLOC,
        "tcmalloc-better, per-CPU; preloaded, it is gperftools",
        Some(System("libtcmalloc_minimal.so.4")),
    )
    // TCMalloc cannot share glibc's registration.
    .with(&[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")]),
    Allocator::ours(DEFAULT, "ours with default settings", ""),
    Allocator::ours(PER_THREAD, "per-thread caches", "").with(&[("RSEQ_ALLOC_MODE", "perthread")]),
    Allocator::ours(HUGEPAGE, "the hugepage-aware back end", "").with(&[("RSEQ_ALLOC_BACKEND", "hugepage")]),
    Allocator::ours(NO_UPKEEP, "no background upkeep", "").with(&[("RSEQ_ALLOC_UPKEEP", "off")]),
    Allocator::ours("rseq-profiling-off", "the profiler compiled in, but off", "profiling"),
    // Runs start in a scratch directory, which takes the profile.
    Allocator::ours(PROFILING, "sampling at the default rate", "profiling")
        .with(&[("RSEQ_ALLOC_PROFILE", "heap.pb.gz")]),
    Allocator::ours(ACCOUNTS, "a child account for each thread and task", "accounts"),
    Allocator::ours("rseq-4k", "4 KiB pages", "page-4k"),
    Allocator::ours("rseq-32k", "32 KiB pages", "page-32k"),
    Allocator::ours("rseq-256k", "256 KiB pages", "page-256k"),
];

impl Allocator {
    const fn peer(name: &'static str, about: &'static str, library: Option<Library>) -> Self {
        let source = Source::Peer { binary: name, library };
        Self { name, about, source, env: &[] }
    }

    const fn ours(name: &'static str, about: &'static str, features: &'static str) -> Self {
        let source = Source::Ours(Checkout { path: None, features });
        Self { name, about, source, env: &[] }
    }

    const fn with(self, env: &'static [(&'static str, &'static str)]) -> Self {
        Self { env, ..self }
    }

    pub fn is_peer(&self) -> bool {
        matches!(self.source, Source::Peer { .. })
    }

    /// A copy under another name. It comes from the command line, and so lives until the runner exits.
    pub fn renamed(self, name: &str) -> Self {
        Self { name: name.to_owned().leak(), ..self }
    }

    /// Ours with default settings: built from `path` if that is a checkout, and otherwise found there.
    pub fn at(name: &str, path: &'static Path) -> Self {
        let default = Self::ours(DEFAULT, "given on the command line", "").renamed(name);
        if path.join("Cargo.toml").exists() {
            default.built_from(Some(path), "")
        } else {
            Self { source: Source::Prebuilt(path), ..default }
        }
    }

    /// Ours from another checkout, with more features. Anything else stays as it is.
    pub fn built_from(self, path: Option<&'static Path>, more: &str) -> Self {
        let Source::Ours(checkout) = self.source else { return self };
        let mut features: Vec<&str> = checkout.features().collect();
        features.extend(more.split_terminator('+'));
        let checkout = Checkout { path: path.or(checkout.path), features: features.join(",").leak() };
        Self { source: Source::Ours(checkout), ..self }
    }

    pub fn answers_to(&self, name: &str) -> bool {
        name == self.name || (name == "peers" && self.is_peer())
    }
}

/// The place of `name` in [`ALLOCATORS`]. A prebuilt subject has none.
pub fn position(name: &str) -> Option<usize> {
    ALLOCATORS.iter().position(|one| one.name == name)
}

pub fn is_peer(name: &str) -> bool {
    position(name).is_some_and(|index| ALLOCATORS[index].is_peer())
}
