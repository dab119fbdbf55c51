//! The peers and the variants of ours.

/// Where an allocator's subject comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// The binary of the same name in the `peers` package, and the system's build to preload.
    Peer { library: Option<&'static str> },
    /// The `ours` package, with a cargo feature or none.
    Ours { feature: Option<&'static str> },
}

pub struct Allocator {
    pub name: &'static str,
    pub about: &'static str,
    pub source: Source,
    pub env: &'static [(&'static str, &'static str)],
}

pub const GLIBC: &str = "glibc";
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
    Allocator::peer("jemalloc", "tikv-jemallocator", Some("libjemalloc.so.2")),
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
    // Runs start in a scratch directory, which takes the profile.
    Allocator::ours(PROFILING, "sampling at the default rate", Some("profiling"))
        .with(&[("RSEQ_ALLOC_PROFILE", "heap.pb.gz")]),
    Allocator::ours("rseq-4k", "4 KiB pages", Some("page-4k")),
    Allocator::ours("rseq-32k", "32 KiB pages", Some("page-32k")),
    Allocator::ours("rseq-256k", "256 KiB pages", Some("page-256k")),
];

impl Allocator {
    const fn peer(name: &'static str, about: &'static str, library: Option<&'static str>) -> Self {
        let source = Source::Peer { library };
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

    /// Whether a shared library exists for it. Ours has the profiler and the default page size.
    pub fn can_be_preloaded(&self) -> bool {
        match self.source {
            Source::Peer { library } => library.is_some(),
            Source::Ours { feature } => matches!(feature, None | Some("profiling")),
        }
    }

    pub fn answers_to(&self, name: &str) -> bool {
        name == self.name || (name == "peers" && self.is_peer())
    }
}
