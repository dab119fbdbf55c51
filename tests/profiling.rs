//! The heap profiler: its estimates, and that it never gets in a program's way.

#![cfg(feature = "profiling")]

mod support;

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};
use rseq_alloc::profiling;
use support::{PER_CPU, PER_THREAD, Settings, in_child, stress};

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

const MIB: i64 = 1 << 20;

#[track_caller]
fn in_both_modes(settings: Settings, body: impl Fn()) {
    for mode in [PER_CPU, PER_THREAD] {
        let settings = [settings, &[mode]].concat();
        in_child(&settings, &body).assert_passed(&settings);
    }
}

#[track_caller]
fn assert_near(estimate: i64, truth: i64) {
    assert!((estimate - truth).abs() <= truth.abs() / 10, "{estimate} is far from {truth}");
}

#[inline(never)]
fn planted_blocks(count: usize, size: usize) -> Vec<Vec<u8>> {
    let mut blocks = Vec::with_capacity(count);
    while blocks.len() < count {
        blocks.push(black_box(Vec::with_capacity(size)));
    }
    blocks
}

#[test]
fn totals_are_near_the_truth_for_small_large_and_reallocated_blocks_and_fall_as_they_are_freed() {
    in_both_modes(&[("RSEQ_ALLOC_SAMPLE_BYTES", "8k")], || {
        profiling::start();
        // The sizes that each block has in turn, and how many blocks there are.
        let cases: [(&[usize], usize); 8] = [
            (&[64], 400_000),
            (&[5000], 10_000),
            (&[300_000], 100),
            (&[16, 100, 1000, 3000], 10_000),
            (&[1000, 300_000, 310_000, 320_000, 330_000, 1 << 20], 30),
            (&[2 << 20, 1 << 20, 3000], 100),
            // The last size fits the pages of the one before.
            (&[1000, 17_000, 24_500], 3000),
            (&[400_000, 330_000], 100),
        ];
        for (sizes, count) in cases {
            let (before, last) = (profiling::heap(), sizes[sizes.len() - 1]);
            let truth = (count * (last + size_of::<Vec<u8>>())) as i64;
            profiling::set_sample_bytes(truth as usize / 4000);
            let mut blocks = planted_blocks(count, sizes[0]);
            for &size in sizes {
                for block in &mut blocks {
                    block.reserve_exact(size);
                    block.shrink_to(size);
                }
            }
            assert_near(profiling::heap().since(&before).live_bytes(), truth);
            thread::spawn(|| drop(blocks)).join().unwrap();
            let window = profiling::heap().since(&before);
            assert!(
                window.live_bytes().abs() < truth / 20 && window.allocated_bytes() > truth * 9 / 10,
                "{sizes:?}"
            );
        }
    });
}

#[test]
fn many_short_lived_threads_are_sampled_without_bias() {
    in_both_modes(&[("RSEQ_ALLOC_SAMPLE_BYTES", "256k")], || {
        profiling::start();
        let work = || (0..8).for_each(|_| std::mem::forget(black_box(Vec::<u8>::with_capacity(32 << 10))));
        (0..3000).for_each(|_| thread::spawn(work).join().unwrap());
        assert_near(profiling::heap().live_bytes(), 3000 * 8 * (32 << 10));
    });
}

#[test]
fn the_peak_outlasts_its_blocks_and_a_stopped_run_stays_as_it_was() {
    in_both_modes(&[], || {
        let _older = planted_blocks(1, 64 << 20);
        assert!(!profiling::is_running() && profiling::heap().allocated_bytes() == 0);
        profiling::start();
        drop(planted_blocks(3, 32 << 20));
        let kept = planted_blocks(1, 48 << 20);
        profiling::stop();
        drop((kept, planted_blocks(9, 32 << 20)));
        let heap = profiling::heap();
        assert_near(heap.live_bytes(), 48 * MIB);
        assert_near(heap.allocated_bytes(), 144 * MIB);
        assert_near(profiling::peak().live_bytes(), 96 * MIB);
        profiling::start();
        let _newer = planted_blocks(1, 80 << 20);
        assert!(profiling::is_running());
        assert_near(profiling::heap().since(&heap).allocated_bytes(), 80 * MIB);
    });
}

#[test]
fn a_pause_takes_no_new_samples_and_still_hears_of_frees() {
    in_both_modes(&[], || {
        profiling::resume();
        assert!(!profiling::is_running());
        profiling::start();
        let (_kept, freed) = (planted_blocks(1, 64 << 20), planted_blocks(1, 128 << 20));
        profiling::pause();
        profiling::set_sample_bytes(4096);
        let _unseen = (planted_blocks(1, 256 << 20), planted_blocks(50_000, 1000));
        assert!(profiling::is_running());
        assert_near(profiling::heap().live_bytes(), 192 * MIB);
        drop(freed);
        profiling::resume();
        let _later = planted_blocks(32 << 10, 1024);
        assert_near(profiling::heap().live_bytes(), 96 * MIB);
    });
}

#[test]
fn the_statistics_say_what_is_being_sampled() {
    in_both_modes(&[("RSEQ_ALLOC_GUARD", "on"), ("RSEQ_ALLOC_SAMPLE_BYTES", "64k")], || {
        let settings = rseq_alloc::stats().settings;
        assert_eq!((settings.sample_bytes, settings.guard_bytes), (None, Some(8 << 20)));
        profiling::start();
        let stats = rseq_alloc::detailed_stats();
        assert!(stats.to_string().contains("between profile samples: 64 KiB"), "{stats}");
        assert!(stats.prometheus().to_string().contains("\nrseq_alloc_sample_bytes 65536\n"));
    });
}

#[test]
fn a_stack_runs_from_the_programs_own_line_to_the_threads_start() {
    in_both_modes(&[], || {
        profiling::start();
        let _blocks = planted_blocks(1, 100 << 20);
        let svg = profiling::heap().live_flame_graph();
        let titles = svg.split("<title>").skip(1).map(|rest| rest.split('<').next().unwrap());
        let widest: Vec<_> = titles.filter(|title| title.contains("(104,857,600 bytes")).collect();
        assert!(widest.last().unwrap().starts_with("profiling::planted_blocks ("), "{widest:#?}");
        assert!(widest.iter().any(|title| title.contains("thread_start")), "{widest:#?}");
    });
}

#[test]
fn starting_and_stopping_under_load_loses_no_block_and_no_free() {
    in_both_modes(&[("RSEQ_ALLOC_SAMPLE_BYTES", "512")], || {
        stress::run(3, |operations| {
            while operations() < 100_000 {
                profiling::stop();
                thread::sleep(Duration::from_micros(200));
                profiling::start();
                thread::sleep(Duration::from_micros(200));
            }
            let so_far = operations();
            while operations() < so_far + 20_000 {
                black_box(profiling::heap());
            }
        });
        let heap = profiling::heap();
        assert!(heap.allocated_bytes() > 10 * MIB && heap.live_bytes() < 32 << 10, "{}", heap.live_bytes());
    });
}

#[test]
fn sampling_every_block_never_hangs_through_forks_panics_backtraces_dlopen_and_thread_exits() {
    struct AllocatesAtExit;
    impl Drop for AllocatesAtExit {
        fn drop(&mut self) {
            planted_blocks(4, 100);
        }
    }
    thread_local!(static AT_EXIT: AllocatesAtExit = const { AllocatesAtExit });
    let disturbances: [fn(); 5] = [
        || _ = planted_blocks(100, 100),
        || assert!(std::panic::catch_unwind(|| panic!("{}", black_box(1))).is_err()),
        || _ = black_box(std::backtrace::Backtrace::force_capture()),
        || thread::spawn(|| AT_EXIT.with(|_| {})).join().unwrap(),
        // SAFETY: a part of glibc, opened and closed in pairs.
        || unsafe { assert_eq!(libc::dlclose(libc::dlopen(c"libresolv.so.2".as_ptr(), libc::RTLD_NOW)), 0) },
    ];
    let settings =
        [("RSEQ_ALLOC_SAMPLE_BYTES", "1"), ("RSEQ_ALLOC_GUARD", "on"), ("RSEQ_ALLOC_GUARD_BYTES", "4k")];
    in_both_modes(&settings, || {
        alarm::set(60);
        profiling::start();
        std::panic::set_hook(Box::new(|_| {}));
        let done = AtomicBool::new(false);
        let all_exited = thread::scope(|scope| {
            for disturb in disturbances {
                let done = &done;
                scope.spawn(move || {
                    while !done.load(Ordering::Relaxed) {
                        disturb();
                    }
                });
            }
            let all_exited = (0..100).all(|_| forked_child_profiles());
            done.store(true, Ordering::Relaxed);
            all_exited
        });
        drop(std::panic::take_hook());
        assert!(all_exited && profiling::heap().allocated_bytes() > 100_000);
    });
}

fn forked_child_profiles() -> bool {
    // SAFETY: the child only allocates, which this allocator allows, and exits.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => waitpid(child, None) == Ok(WaitStatus::Exited(child, 0)),
        ForkResult::Child => {
            alarm::set(20);
            let before = profiling::heap();
            let _blocks = planted_blocks(100, 1024);
            let seen = profiling::heap().since(&before).live_bytes() >= 100 << 10;
            // SAFETY: ends the process.
            unsafe { libc::_exit((!seen).into()) }
        }
    }
}
