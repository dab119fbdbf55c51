//! The subject for TCMalloc, with the per-CPU caches that the crate leaves off.

use tcmalloc_better::TCMalloc;

#[global_allocator]
static ALLOCATOR: TCMalloc = TCMalloc;

// SAFETY: TCMalloc defines both with these signatures, and either may be called at any time.
unsafe extern "C" {
    safe fn TCMalloc_Internal_ForceCpuCacheActivation();
    safe fn MallocExtension_Internal_GetPerCpuCachesActive() -> bool;
}

fn main() {
    TCMalloc_Internal_ForceCpuCacheActivation();
    assert!(
        MallocExtension_Internal_GetPerCpuCachesActive(),
        "TCMalloc's per-CPU caches are off: set GLIBC_TUNABLES=glibc.pthread.rseq=0"
    );
    TCMalloc::process_background_actions_thread().expect("TCMalloc's background thread starts");
    workloads::main();
}
