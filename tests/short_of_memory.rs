//! The calls that tell about memory work at the hard limit, and never abort when the kernel has none left.

#![cfg(not(forwarding))]

mod support;

use std::alloc::{GlobalAlloc, Layout};
use std::fmt::Write;

use nix::sys::resource::{RLIM_INFINITY, Resource, setrlimit};
use support::probes::{NO_UPKEEP, in_forked_child};

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

/// The test runner's own thread would abort when memory runs out, so the body runs in a fork.
fn alone_in_every_variant(body: impl Fn()) {
    support::in_every_variant(&[NO_UPKEEP], || in_forked_child(&body));
}

/// Takes blocks for good, until none of any size is left.
fn exhaust(allocate: impl Fn(usize) -> *mut u8) {
    for size in (3..=18).rev().flat_map(|bits| (8..16).rev().map(move |eighths| (eighths << bits) / 8)) {
        while !std::hint::black_box(allocate(size)).is_null() {}
    }
}

fn in_rust(size: usize) -> *mut u8 {
    // SAFETY: the size is not zero.
    unsafe { ALLOCATOR.alloc(Layout::from_size_align(size, 1).unwrap()) }
}

fn at_the_hard_limit<T>(work: impl FnOnce() -> T) -> T {
    std::hint::black_box(in_rust(1024));
    rseq_alloc::set_hard_limit_bytes(32 << 20);
    exhaust(in_rust);
    let result = work();
    rseq_alloc::set_hard_limit_bytes(usize::MAX);
    result
}

fn while_the_kernel_refuses<T>(allocate: fn(usize) -> *mut u8, work: impl FnOnce() -> T) -> T {
    setrlimit(Resource::RLIMIT_AS, 1 << 20, RLIM_INFINITY).unwrap();
    exhaust(allocate);
    let result = work();
    setrlimit(Resource::RLIMIT_AS, RLIM_INFINITY, RLIM_INFINITY).unwrap();
    result
}

#[test]
fn a_scrape_works_at_the_hard_limit() {
    alone_in_every_variant(|| {
        let (texts, is_still_refused) = at_the_hard_limit(|| {
            let stats = rseq_alloc::detailed_stats();
            let totals = [stats.summary.to_string(), stats.summary.prometheus().to_string()];
            ((totals, stats.to_string(), stats.prometheus().to_string()), in_rust(1 << 20).is_null())
        });
        assert!(texts.0[0].contains("hard limit 32.0 MiB") && texts.0[1].contains("{limit=\"hard\"}"));
        assert!(texts.1.contains("\n         1024 ") && texts.2.contains("{size=\"1024\"}"), "{texts:?}");
        assert!(is_still_refused);
    });
}

#[test]
fn the_totals_are_there_when_the_kernel_refuses() {
    alone_in_every_variant(|| {
        let mut text = String::with_capacity(1 << 16);
        let classes = while_the_kernel_refuses(in_rust, || {
            let stats = rseq_alloc::detailed_stats();
            write!(text, "{stats}{}", stats.prometheus()).map(|()| stats.size_classes.len())
        });
        assert!(classes == Ok(0) && text.contains("rseq_alloc_mapped_bytes"), "{classes:?} {text}");
    });
}

#[test]
#[cfg(not(any(feature = "malloc", target_feature = "crt-static")))]
fn c_gets_its_text_at_the_hard_limit_and_null_when_the_kernel_refuses() {
    use std::ffi::{CStr, c_char};
    fn in_c(size: usize) -> *mut u8 {
        // SAFETY: always callable.
        unsafe { libc::malloc(size) }.cast()
    }
    let body = || {
        // SAFETY: the header declares the functions so, and the text is a C string.
        unsafe {
            let find = |name: &CStr| libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()).addr();
            let set_limit: extern "C" fn(usize) =
                std::mem::transmute(find(c"rseq_alloc_set_hard_limit_bytes"));
            let scrape: extern "C" fn() -> *mut c_char =
                std::mem::transmute(find(c"rseq_alloc_detailed_stats_prometheus"));
            std::hint::black_box(in_c(1024));
            set_limit(32 << 20);
            exhaust(in_c);
            let text = scrape();
            set_limit(usize::MAX);
            assert!(CStr::from_ptr(text).to_str().unwrap().contains("{size=\"1024\"}"));
            assert!(while_the_kernel_refuses(in_c, || scrape()).is_null());
        }
    };
    support::artifacts::assert_passes_on_the_c_heap(|| in_forked_child(body));
}

#[test]
#[cfg(feature = "profiling")]
fn a_profile_is_whole_at_the_hard_limit_and_an_error_when_the_kernel_refuses() {
    use rseq_alloc::profiling;
    alone_in_every_variant(|| {
        let path = format!("{}/short-{}.pb.gz", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        profiling::start();
        let earlier = profiling::heap();
        let outputs = || {
            let change = profiling::peak().since(&earlier);
            let sizes = [change.to_pprof().len(), change.live_flame_graph().len(), earlier.to_pprof().len()];
            (
                change.live_bytes() > 0,
                sizes.map(|size| size > 0),
                change.save(&path).map_err(|error| error.kind()),
            )
        };
        assert_eq!(at_the_hard_limit(outputs), (true, [true; 3], Ok(())));
        let refused = while_the_kernel_refuses(in_rust, outputs);
        assert_eq!(refused, (false, [false; 3], Err(std::io::ErrorKind::OutOfMemory)));
        std::fs::remove_file(path).unwrap();
    });
}
