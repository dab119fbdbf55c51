//! The subject for TCMalloc, with the per-CPU caches and background thread that the crate leaves off.

use tcmalloc_better::TCMalloc;

include!("../../../workloads/import.rs");

#[global_allocator]
static ALLOCATOR: TCMalloc = TCMalloc;

// SAFETY: TCMalloc defines them with these signatures, and each may be called at any time.
unsafe extern "C" {
    safe fn TCMalloc_Internal_ForceCpuCacheActivation();
    safe fn MallocExtension_Internal_GetPerCpuCachesActive() -> bool;
    safe fn MallocExtension_Internal_ProcessBackgroundActions();
}

fn main() {
    TCMalloc_Internal_ForceCpuCacheActivation();
    assert!(
        MallocExtension_Internal_GetPerCpuCachesActive(),
        "TCMalloc's per-CPU caches are off: set GLIBC_TUNABLES=glibc.pthread.rseq=0"
    );
    // The crate's own call for this starts nothing: it refers to the function weakly, and the
    // linker then leaves the function out.
    std::thread::spawn(|| MallocExtension_Internal_ProcessBackgroundActions());
    run_workload();
}
