//! The peers and the variants of ours.

use std::path::Path;

/// Where an allocator's subject comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// A binary of the `peers` package, and the system's build to preload.
    Peer { binary: &'static str, library: Option<&'static str> },
    /// The `ours` package, with a cargo feature or none.
    Ours { feature: Option<&'static str> },
    /// A subject that is already built, or a directory that `--build-into` filled.
    Prebuilt(&'static Path),
}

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
pub const PER_THREAD: &str = "rseq-perthread";
pub const HUGEPAGE: &str = "rseq-hugepage";
pub const NO_UPKEEP: &str = "rseq-no-upkeep";
pub const PROFILING: &str = "rseq-profiling";

/// Every allocator, in the order of the report's columns.
pub static ALLOCATORS: &[Allocator] = &[
    // Preloading libc matters: Debian's redis is linked against jemalloc.
    Allocator::peer(GLIBC, "the system's malloc", Some("libc.so.6")),
    Allocator::peer(JEMALLOC, "tikv-jemallocator", Some("libjemalloc.so.2")),
    Allocator {
        name: JEMALLOC_BACKGROUND,
        about: "jemalloc with its background thread; runs the memory groups only",
        source: Source::Peer { binary: JEMALLOC, library: None },
        env: &[("_RJEM_MALLOC_CONF", "background_thread:true")],
    },
    Allocator::peer("mimalloc", "mimalloc", Some("libmimalloc.so.2")),
    Allocator::peer("snmalloc", "snmalloc-rs; Debian has none to preload", None),
    Allocator::peer(
        TCMALLOC,
        "tcmalloc-better, per-CPU; preloaded, it is gperftools",
        Some("libtcmalloc_minimal.so.4"),
    )
    // TCMalloc cannot share glibc's registration.
    .with(&[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")]),
    Allocator::ours(DEFAULT, "ours with default settings", None),
    Allocator::ours(PER_THREAD, "per-thread caches", None).with(&[("RSEQ_ALLOC_MODE", "perthread")]),
    Allocator::ours(HUGEPAGE, "the hugepage-aware back end", None)
        .with(&[("RSEQ_ALLOC_BACKEND", "hugepage")]),
    Allocator::ours(NO_UPKEEP, "no background upkeep", None).with(&[("RSEQ_ALLOC_UPKEEP", "off")]),
    Allocator::ours("rseq-profiling-off", "the profiler compiled in, but off", Some("profiling")),
    // Runs start in a scratch directory, which takes the profile.
    Allocator::ours(PROFILING, "sampling at the default rate", Some("profiling"))
        .with(&[("RSEQ_ALLOC_PROFILE", "heap.pb.gz")]),
    Allocator::ours("rseq-4k", "4 KiB pages", Some("page-4k")),
    Allocator::ours("rseq-32k", "32 KiB pages", Some("page-32k")),
    Allocator::ours("rseq-256k", "256 KiB pages", Some("page-256k")),
];

impl Allocator {
    const fn peer(name: &'static str, about: &'static str, library: Option<&'static str>) -> Self {
        let source = Source::Peer { binary: name, library };
        Self { name, about, source, env: &[] }
    }

    const fn ours(name: &'static str, about: &'static str, feature: Option<&'static str>) -> Self {
        let source = Source::Ours { feature };
        Self { name, about, source, env: &[] }
    }

    const fn with(self, env: &'static [(&'static str, &'static str)]) -> Self {
        Self { env, ..self }
    }

    pub fn is_peer(&self) -> bool {
        matches!(self.source, Source::Peer { .. })
    }

    /// One that is given on the command line, and so lives until the runner exits.
    pub fn prebuilt(name: &str, path: &Path) -> &'static Self {
        let source = Source::Prebuilt(Box::leak(path.into()));
        Box::leak(Box::new(Self { name: name.to_owned().leak(), about: "prebuilt", source, env: &[] }))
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
