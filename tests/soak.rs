//! A long run of the stress load, with forks, in each mode:
//!
//! ```sh
//! SOAK_MINUTES=20 cargo test --test soak -- --ignored --nocapture --test-threads=2
//! ```
//!
//! `SOAK_BACKEND=hugepage` chooses the other back end.

mod support;

use std::time::{Duration, Instant};

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};
use support::stress::{self, Stamped, any_size};
use support::{PER_CPU, PER_THREAD, child, resident_bytes};
use testkit::Random;

const MIB: f64 = (1 << 20) as f64;

fn length() -> Duration {
    let minutes = std::env::var("SOAK_MINUTES").map_or(20.0, |text| text.parse().expect("SOAK_MINUTES"));
    Duration::from_secs_f64(minutes * 60.0)
}

/// Forks a child that frees the parent's blocks and works the heap, and requires it to exit.
fn fork_and_check(random: &mut Random) {
    let mut fill = || [(); 500].map(|()| Stamped::new(any_size(random), random.bits()));
    let inherited = fill();
    // SAFETY: the child uses only the allocator, which holds its locks over a fork, and then exits.
    match unsafe { fork() }.unwrap() {
        ForkResult::Parent { child } => assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0))),
        ForkResult::Child => {
            // A hang ends as a failure.
            alarm::set(120);
            let own = fill();
            drop(inherited);
            rseq_alloc::release_free_memory();
            let exhausted = own.into_iter().any(|block| block.is_none());
            // SAFETY: always callable.
            unsafe { libc::_exit(exhausted.into()) }
        }
    }
}

fn median(samples: &[usize]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() / 2] as f64 / MIB
}

/// A lost stamp aborts the process.
fn soak() {
    let in_use_before = rseq_alloc::stats().in_use_bytes;
    let (start, length, mut random) = (Instant::now(), length(), Random::new(1));
    let (mut samples, mut operations) = (Vec::new(), 0);
    stress::run(8, |count| {
        while samples.len() < 8 || start.elapsed() < length {
            std::thread::sleep(Duration::from_millis(200));
            fork_and_check(&mut random);
            samples.push(resident_bytes());
        }
        operations = count();
    });
    rseq_alloc::release_free_memory();
    let quarters: Vec<_> = samples.chunks_exact(samples.len() / 4).take(4).map(median).collect();
    let stats = rseq_alloc::stats();
    println!(
        "{:?} over {}: {:.0?}, {operations} operations, {} forks, no stamp lost\n  \
         resident MiB: medians by quarter {quarters:.1?}, peak {:.1}, at the end {:.1}",
        stats.mode,
        stats.settings.backend,
        start.elapsed(),
        samples.len(),
        *samples.iter().max().unwrap() as f64 / MIB,
        resident_bytes() as f64 / MIB,
    );
    assert!(operations > 0);
    // The first quarter warms up.
    assert!(quarters[3] < quarters[1] * 1.25 + 4.0, "the resident size grows");
    // As the C heap it also holds the samples, and what libc keeps for threads.
    let allowance = if cfg!(feature = "malloc") { 1 << 20 } else { 0 };
    assert!(stats.in_use_bytes <= in_use_before + allowance, "blocks were lost\n{stats}");
}

/// Unlike `support::run`, this has no deadline and lets the summary through.
fn soak_in(mode: (&str, &str)) {
    let backend = std::env::var("SOAK_BACKEND").unwrap_or_default();
    let status = child(&[mode, ("RSEQ_ALLOC_BACKEND", &backend)], soak).status().unwrap();
    assert!(status.success(), "{status}");
}

#[test]
#[ignore = "takes 20 minutes, or SOAK_MINUTES"]
fn per_cpu_mode_loses_no_stamp_and_stays_flat() {
    soak_in(PER_CPU);
}

#[test]
#[ignore = "takes 20 minutes, or SOAK_MINUTES"]
fn per_thread_mode_loses_no_stamp_and_stays_flat() {
    soak_in(PER_THREAD);
}
