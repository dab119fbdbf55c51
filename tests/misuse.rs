//! Misuse of the heap ends in a report: by guarded sampling, and by the `checked` feature.

mod support;

#[cfg(any(feature = "profiling", feature = "checked"))]
mod deeds {
    use std::alloc::{GlobalAlloc, Layout};
    use std::hint::black_box;
    use std::os::unix::process::ExitStatusExt;

    use rseq_alloc::RseqAlloc;

    use crate::support::{Outcome, PER_CPU, PER_THREAD, Settings, in_child};

    pub fn layout(size: usize) -> Layout {
        Layout::from_size_align(size, 8).unwrap()
    }

    #[inline(never)]
    pub fn make(size: usize) -> *mut u8 {
        // SAFETY: no size here is zero.
        black_box(unsafe { RseqAlloc.alloc(layout(size)) })
    }

    /// # Safety
    /// The allocator is set up to catch whatever is wrong with this.
    #[inline(never)]
    pub unsafe fn discard(block: *mut u8, size: usize) {
        // SAFETY: as the caller promises.
        unsafe { RseqAlloc.dealloc(black_box(block), layout(size)) };
        black_box(());
    }

    /// What must be on standard error, in order, and what brings that about.
    pub type Case<'a> = (&'a [&'a str], fn());

    /// Requires each case to end by `signal` in both modes.
    pub fn assert_fatal(settings: Settings, signal: i32, cases: &[Case]) {
        for (index, (expected, _)) in cases.iter().enumerate() {
            for mode in [PER_CPU, PER_THREAD] {
                let Outcome { status, stderr, .. } =
                    in_child(&[settings, &[mode, ("CASE", &index.to_string())]].concat(), || {
                        nix::sys::resource::setrlimit(nix::sys::resource::Resource::RLIMIT_CORE, 0, 0)
                            .unwrap();
                        // SAFETY: the block is new. It takes the heap past where guarding starts.
                        (0..100).for_each(|_| unsafe { discard(make(4096), 4096) });
                        cases[std::env::var("CASE").unwrap().parse::<usize>().unwrap()].1();
                    });
                let found = expected.iter().try_fold(&*stderr, |rest, part| Some(rest.split_once(part)?.1));
                assert!(
                    status.signal() == Some(signal) && found.is_some(),
                    "{expected:?}: {status}\n{stderr}"
                );
                let is_ours = expected.iter().any(|part| part.starts_with("rseq-alloc:"));
                assert_eq!(stderr.matches("rseq-alloc:").count(), usize::from(is_ours), "{stderr}");
            }
        }
    }
}

#[cfg(feature = "profiling")]
mod guarded {
    use std::hint::black_box;
    use std::time::Duration;

    use crate::deeds::{assert_fatal, discard, make};
    use crate::support::{Settings, in_every_variant, stress};

    const EVERY_BLOCK: Settings = &[("RSEQ_ALLOC_GUARD", "on"), ("RSEQ_ALLOC_GUARD_BYTES", "1")];

    /// # Safety
    /// The byte is a live block's, or is inaccessible.
    #[inline(never)]
    unsafe fn scribble(at: *mut u8) {
        // SAFETY: as the caller promises.
        unsafe { at.write_volatile(1) }
    }

    #[test]
    fn misuse_is_reported_with_the_stacks_that_allocated_and_freed_the_block() {
        /// The block starts a page only where those are 4 KiB.
        const UNDERFLOW: &str = if cfg!(target_arch = "x86_64") {
            "rseq-alloc: buffer underflow: write at offset -1 "
        } else {
            "rseq-alloc: buffer underflow: write at offset -"
        };
        const AFTER_FREE: &[&str] = &[
            "rseq-alloc: use after free: write at offset 8 of the 48-byte block",
            "misused by",
            "guarded::scribble",
            "tests/misuse.rs:",
            "freed by",
            "deeds::discard",
            "allocated by",
            "deeds::make",
        ];
        // SAFETY: every block is guarded, so each misuse is caught before it has any effect.
        assert_fatal(EVERY_BLOCK, libc::SIGABRT, unsafe {
            &[
                (AFTER_FREE, || {
                    let block = make(48);
                    discard(block, 48);
                    // Its slot is not the next to be used.
                    (0..100).for_each(|_| discard(make(48), 48));
                    scribble(block.add(8));
                }),
                (
                    &["rseq-alloc: buffer overflow: read at offset 8192 ", "allocated by", "deeds::make"],
                    || {
                        make(8192).add(8192).read_volatile();
                    },
                ),
                (&[UNDERFLOW], || {
                    let block = make(4096);
                    scribble(block.wrapping_sub(block.addr() % crate::support::page_size() + 1))
                }),
                (&["rseq-alloc: double free"], || {
                    let block = make(48);
                    discard(block, 48);
                    discard(block, 48);
                }),
            ]
        });
    }

    #[test]
    fn a_stack_overflow_goes_to_the_handler_that_was_there_before() {
        fn recurse(depth: usize) -> usize {
            if black_box(depth) == usize::MAX { 0 } else { black_box(&[recurse(depth + 1); 64])[0] }
        }
        assert_fatal(EVERY_BLOCK, libc::SIGABRT, &[(&["has overflowed its stack"], || _ = recurse(0))]);
    }

    #[test]
    fn a_fault_outside_the_slots_is_still_a_segmentation_fault() {
        // SAFETY: the first page is never mapped.
        assert_fatal(EVERY_BLOCK, libc::SIGSEGV, &[(&[], || unsafe { scribble(8 as *mut u8) })]);
    }

    #[test]
    #[cfg(not(target_feature = "crt-static"))]
    fn a_hook_on_madvise_hears_that_a_guarded_blocks_pages_have_gone() {
        use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
        thread_local!(static IS_INSIDE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
        static WATCHED: AtomicUsize = AtomicUsize::new(0);
        /// # Safety
        /// As for libc's function.
        #[unsafe(no_mangle)]
        unsafe extern "C" fn madvise(start: usize, bytes: usize, advice: i32) -> i32 {
            assert!(!IS_INSIDE.replace(true), "the hook was entered again");
            if (start..start + bytes).contains(&WATCHED.load(SeqCst)) {
                // SAFETY: the block is new.
                unsafe { discard(make(64), 64) };
                WATCHED.store(0, SeqCst);
            }
            IS_INSIDE.set(false);
            // SAFETY: the caller's own call.
            unsafe { libc::syscall(libc::SYS_madvise, start, bytes, advice) as i32 }
        }
        in_every_variant(EVERY_BLOCK, || {
            let is_heard = |block: *mut u8| {
                WATCHED.store(block.addr(), SeqCst);
                // SAFETY: the block is new.
                unsafe { discard(block, 4096) };
                WATCHED.load(SeqCst) == 0
            };
            // Guarding starts after the first 256 KiB.
            assert!((0..200).filter(|_| is_heard(make(4096))).count() >= 100);
        });
    }

    #[test]
    fn a_correct_program_runs_on_when_the_slots_are_full_or_busy() {
        in_every_variant(&[("RSEQ_ALLOC_GUARD", "on"), ("RSEQ_ALLOC_GUARD_BYTES", "16k")], || {
            let blocks: Vec<_> = (0..20_000).map(|stamp| (make(1000), stamp)).collect();
            // SAFETY: each block is live, and is freed once.
            let guarded = blocks.iter().filter(|(block, _)| unsafe {
                scribble(block.add(999));
                discard(*block, 1000);
                libc::access(block.cast(), 0) != 0 && nix::errno::Errno::last() == nix::errno::Errno::EFAULT
            });
            assert!((400..=512).contains(&guarded.count()));
            stress::run(3, |operations| {
                while operations() < 50_000 {
                    std::thread::sleep(Duration::from_millis(5));
                }
            });
        });
    }
}

#[cfg(feature = "checked")]
#[test]
fn a_checked_build_aborts_at_every_bad_free() {
    use std::alloc::{GlobalAlloc, Layout};

    use deeds::{assert_fatal, discard, layout, make};
    use rseq_alloc::RseqAlloc;

    const TWICE: &[&str] = &["rseq-alloc: double free"];
    const INSIDE: &[&str] = &["rseq-alloc: free of a pointer into the middle of a block"];
    const WRONG: &[&str] = &["rseq-alloc: free with the wrong layout"];
    // SAFETY: each misuse is caught before it has any effect.
    assert_fatal(&[], libc::SIGABRT, unsafe {
        &[
            (TWICE, || [make(48); 2].into_iter().for_each(|block| discard(block, 48))),
            (TWICE, || [make(1 << 20); 2].into_iter().for_each(|block| discard(block, 1 << 20))),
            (TWICE, || {
                let block = make(100);
                discard(block, 100);
                RseqAlloc.realloc(block, layout(100), 101);
            }),
            (INSIDE, || discard(make(48).add(16), 32)),
            (INSIDE, || discard(make(4 << 20).add(1 << 20), 3 << 20)),
            (
                &[
                    "rseq-alloc: free with the wrong layout (size 99 and alignment 8, but allocated with 100 and 8)",
                ],
                || discard(make(100), 99),
            ),
            (WRONG, || RseqAlloc.dealloc(make(64), Layout::from_size_align(64, 16).unwrap())),
            (WRONG, || discard(make(1 << 20), 64)),
            (WRONG, || discard(RseqAlloc.realloc(make(100), layout(100), 101), 100)),
            (&["rseq-alloc: free of a pointer that this allocator did not give out"], || {
                discard([0u8; 8].as_mut_ptr(), 8)
            }),
        ]
    });
}

#[cfg(all(feature = "checked", feature = "malloc"))]
#[test]
fn a_checked_build_covers_the_c_heap_too() {
    use std::ffi::c_void;
    use std::hint::black_box;

    unsafe extern "C" {
        #[link_name = "_ZdlPvm"]
        fn sized_delete(block: *mut c_void, size: usize);
        fn sdallocx(block: *mut c_void, size: usize, flags: i32);
    }
    fn make() -> *mut c_void {
        // SAFETY: any size is allowed.
        black_box(unsafe { libc::malloc(48) })
    }
    // SAFETY: each misuse is caught before it has any effect.
    deeds::assert_fatal(&[], libc::SIGABRT, unsafe {
        &[
            (&["rseq-alloc: double free"], || {
                [make(); 2].into_iter().for_each(|at| libc::free(black_box(at)))
            }),
            (&["rseq-alloc: free of a pointer into the middle"], || libc::free(make().add(16))),
            (&["rseq-alloc: free with the wrong size"], || sized_delete(make(), 480)),
            (&["rseq-alloc: free with the wrong size"], || sized_delete(make(), 16)),
            (&["rseq-alloc: free with the wrong size"], || sdallocx(make(), 16, 0)),
            (&["rseq-alloc: free with a layout of a block that came from malloc"], || {
                deeds::discard(make().cast(), 48)
            }),
        ]
    });
}

#[cfg(feature = "checked")]
#[test]
fn a_checked_build_lets_a_block_be_freed_after_its_resizing_failed() {
    use std::alloc::GlobalAlloc;

    support::in_every_variant(&[("RSEQ_ALLOC_HARD_LIMIT", "64M")], || {
        for size in [100, 1 << 20] {
            let block = deeds::make(size);
            // SAFETY: the block is live, and stays so when resizing fails.
            unsafe {
                assert!(rseq_alloc::RseqAlloc.realloc(block, deeds::layout(size), 1 << 30).is_null());
                deeds::discard(block, size);
            }
        }
    });
}

#[cfg(not(feature = "profiling"))]
#[test]
fn a_setting_that_needs_a_missing_feature_says_so_once() {
    for name in
        ["RSEQ_ALLOC_PROFILE", "RSEQ_ALLOC_PROFILE_INTERVAL", "RSEQ_ALLOC_SAMPLE_BYTES", "RSEQ_ALLOC_GUARD"]
    {
        let outcome = support::in_child(&[(name, "1")], || _ = rseq_alloc::mode());
        outcome.assert_passed(&[]);
        let line = outcome.stderr;
        assert!(
            line.lines().count() == 1 && line.contains(name) && line.contains("feature `profiling`"),
            "{line}"
        );
    }
}
