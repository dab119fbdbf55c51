//! What the allocator makes of the kernel, libc and settings that it finds.

mod support;

use std::os::unix::process::CommandExt;
use std::time::Duration;

use rseq_alloc::Mode;
use support::stress::{self, Stamped, allowed_cpus, move_to};
use support::{Outcome, PER_CPU, PER_THREAD, Settings, child, in_child, in_every_variant, run, seccomp};

const NOT_GLOBAL: &str = "is not its #[global_allocator]";

/// Works the heap from several threads, and prints the mode that the caches bear out.
fn work_and_print_mode() {
    stress::run(3, |operations| {
        while operations() < 200_000 {
            std::thread::sleep(Duration::from_millis(5));
        }
    });
    (0..10).for_each(|stamp| drop(Stamped::new(64, stamp)));
    let stats = rseq_alloc::stats();
    let per_cpu = rseq_alloc::mode() == Mode::PerCpu;
    assert_eq!((stats.per_cpu_cache_bytes > 0, stats.thread_cache_bytes > 0), (per_cpu, !per_cpu), "{stats}");
    println!("mode is {:?}", rseq_alloc::mode());
}

#[track_caller]
fn assert_mode(outcome: &Outcome, mode: Mode) {
    outcome.assert_passed(&[]);
    assert!(outcome.stdout.contains(&format!("mode is {mode:?}")), "{outcome:?}");
}

/// Runs [`work_and_print_mode`] in a process where `call` has failed from the first instruction on.
fn with_call_denied(settings: Settings, call: i64, errno: i32) -> Outcome {
    let mut command = child(settings, work_and_print_mode);
    let filter = move || {
        seccomp::deny(call, errno);
        Ok(())
    };
    // SAFETY: installing the filter does not allocate.
    run(unsafe { command.pre_exec(filter) })
}

#[test]
fn per_cpu_is_the_default_with_or_without_glibcs_registration() {
    for tunable in ["glibc.pthread.rseq=1", "glibc.pthread.rseq=0"] {
        let outcome = in_child(&[("GLIBC_TUNABLES", tunable)], work_and_print_mode);
        assert_mode(&outcome, Mode::PerCpu);
        assert_eq!(outcome.stderr, "");
    }
}

#[test]
fn it_falls_back_when_rseq_or_its_fence_is_denied_and_warns_only_if_per_cpu_was_asked_for() {
    for (call, errno, cause) in [
        (libc::SYS_rseq, libc::ENOSYS, "rseq system call"),
        (libc::SYS_rseq, libc::EPERM, "rseq system call"),
        (libc::SYS_membarrier, libc::EPERM, "membarrier"),
    ] {
        let (quiet, warned) = (with_call_denied(&[], call, errno), with_call_denied(&[PER_CPU], call, errno));
        assert_mode(&quiet, Mode::PerThread);
        assert_mode(&warned, Mode::PerThread);
        assert_eq!((quiet.stderr.lines().count(), warned.stderr.lines().count()), (0, 1));
        assert!(warned.stderr.contains(cause), "{}", warned.stderr);
    }
}

#[test]
fn draining_stays_correct_when_the_fence_is_denied_after_start_up() {
    in_every_variant(&[], || {
        drop(Stamped::new(64, 0));
        seccomp::deny(libc::SYS_membarrier, libc::EPERM);
        work_and_print_mode();
    });
}

#[test]
fn it_works_where_no_file_of_sys_or_proc_can_be_opened() {
    for (settings, mode) in [([PER_CPU], Mode::PerCpu), ([PER_THREAD], Mode::PerThread)] {
        let outcome = in_child(&settings, || {
            seccomp::deny(libc::SYS_openat, libc::ENOENT);
            assert!(std::fs::read("/sys/devices/system/cpu/possible").is_err());
            let _large_enough_for_upkeep = Stamped::new(64 << 20, 0);
            work_and_print_mode();
        });
        assert_mode(&outcome, mode);
    }
}

#[test]
fn a_cpu_that_was_forbidden_at_start_up_gets_a_cache_and_can_be_drained_from_outside() {
    let outcome = in_child(&[PER_CPU], || {
        let cpus = allowed_cpus();
        let (first, last) = (cpus[0], cpus[cpus.len() - 1]);
        assert!(move_to(first));
        drop(Stamped::new(64, 0));
        assert!(move_to(last));
        (0..10).for_each(|stamp| drop(Stamped::new(4096, stamp)));
        assert!(move_to(first));
        let (before, drained) =
            (rseq_alloc::stats().per_cpu_cache_bytes, rseq_alloc::release_cpu_memory(last));
        assert!((4096..=before).contains(&drained), "{drained} of {before}");
        assert_eq!([last, 1 << 20, usize::MAX].map(rseq_alloc::release_cpu_memory), [0; 3]);
    });
    outcome.assert_passed(&[]);
}

#[test]
fn per_thread_mode_has_no_cpu_caches_to_release() {
    let outcome = in_child(&[("RSEQ_ALLOC_MODE", " 'Per_Thread' ")], || {
        work_and_print_mode();
        assert!(allowed_cpus().into_iter().all(|cpu| rseq_alloc::release_cpu_memory(cpu) == 0));
    });
    assert_mode(&outcome, Mode::PerThread);
}

#[test]
fn a_mistyped_setting_gives_one_line_that_names_it_and_the_default_applies() {
    for (setting, named, accepted) in [
        (("RSEQ_ALLOC_MODE", "per\ncore"), "RSEQ_ALLOC_MODE=per\\ncore", "perthread"),
        (("RSEQ_ALLOC_MOED", "perthread"), "RSEQ_ALLOC_MOED", "MODE"),
        (("RSEQ_ALLOC_HARD_LIMIT", "1 gigabite"), "RSEQ_ALLOC_HARD_LIMIT=1 gigabite", "GiB"),
    ] {
        let outcome = in_child(&[setting], work_and_print_mode);
        assert_mode(&outcome, Mode::PerCpu);
        let line = outcome.stderr;
        assert!(line.lines().count() == 1 && line.contains(named) && line.contains(accepted), "{line}");
    }
}

#[test]
fn the_cache_settings_bound_the_caches() {
    let settings = [
        ("RSEQ_ALLOC_MAX_PER_CPU_CACHE_BYTES", "128 KiB"),
        ("RSEQ_ALLOC_MAX_TOTAL_THREAD_CACHE_BYTES", "256k"),
    ];
    in_every_variant(&settings, || {
        assert!(move_to(allowed_cpus()[0]));
        for size in [512, 1024, 2048].repeat(20) {
            drop((0..1000).map(|stamp| Stamped::new(size, stamp)).collect::<Vec<_>>());
        }
        let stats = rseq_alloc::stats();
        // As the C heap it also served the test runner, on other CPUs and threads.
        let slack = if cfg!(feature = "malloc") { 256 << 10 } else { 2048 };
        assert!(stats.per_cpu_cache_bytes <= (128 << 10) + slack, "{stats}");
        assert!(stats.thread_cache_bytes <= (256 << 10) + slack, "{stats}");
    });
}

#[test]
fn a_setting_that_does_nothing_alone_gives_one_line() {
    let outcome = in_child(&[("RSEQ_ALLOC_PROFILE_GROWTH", "64M")], || _ = rseq_alloc::mode());
    let line = outcome.stderr;
    assert!(line.lines().count() == 1 && line.contains("RSEQ_ALLOC_PROFILE_GROWTH"), "{line}");
}

#[test]
fn the_hard_limits_first_refusal_gives_one_line_with_the_totals() {
    use std::alloc::{GlobalAlloc, Layout};
    for mode in [PER_CPU, PER_THREAD] {
        let outcome = in_child(&[mode, ("RSEQ_ALLOC_HARD_LIMIT_BYTES", "64M")], || {
            let _held = Stamped::new(40 << 20, 0);
            for _ in 0..3 {
                // SAFETY: the size is not zero.
                let block = unsafe { rseq_alloc::RseqAlloc.alloc(Layout::new::<[u8; 30 << 20]>()) };
                assert!(block.is_null());
            }
        });
        outcome.assert_passed(&[mode]);
        let lines: Vec<_> = outcome.stderr.lines().filter(|line| !line.contains(NOT_GLOBAL)).collect();
        let parts = ["64.0 MiB", "RSEQ_ALLOC_HARD_LIMIT", "31457280 bytes", "in use 40."];
        assert!(lines.len() == 1 && parts.iter().all(|part| lines[0].contains(part)), "{lines:?}");
    }
}

/// This program's global allocator is the system's, which with the C heap is ours after all.
#[test]
fn limits_and_accounts_give_one_line_unless_this_is_the_global_allocator() {
    let body = || {
        for _ in 0..2 {
            match std::env::var("CALL").as_deref() {
                Ok("soft") => rseq_alloc::set_soft_limit_bytes(1 << 30),
                Ok("hard") => rseq_alloc::set_hard_limit_bytes(1 << 30),
                Ok("pressure") => _ = rseq_alloc::pressure(),
                #[cfg(feature = "accounts")]
                Ok("account") => _ = rseq_alloc::Account::new("tenant"),
                _ => {}
            }
        }
    };
    for (setting, uses_them) in [
        (("RSEQ_ALLOC_SOFT_LIMIT", "none"), false),
        (("RSEQ_ALLOC_SOFT_LIMIT", "1G"), true),
        (("RSEQ_ALLOC_HARD_LIMIT", "1G"), true),
        (("RSEQ_ALLOC_HARD_LIMIT", "90%"), true),
        (("CALL", "soft"), true),
        (("CALL", "hard"), true),
        (("CALL", "pressure"), true),
        (("CALL", "account"), cfg!(feature = "accounts")),
    ] {
        let outcome = in_child(&[setting], body);
        outcome.assert_passed(&[setting]);
        let lines = outcome.stderr.matches(NOT_GLOBAL).count();
        assert_eq!(lines, usize::from(uses_them && !cfg!(feature = "malloc")), "{setting:?}");
    }
}

#[test]
fn the_tables_at_exit_survive_a_program_that_closes_standard_error_and_spare_the_file_in_its_place() {
    let path = format!("{}/in-place-of-stderr", env!("CARGO_TARGET_TMPDIR"));
    let outcome = in_child(&[("RSEQ_ALLOC_STATS", "detailed")], || {
        // SAFETY: nothing else in this process uses standard error.
        unsafe { libc::close(2) };
        let file = std::os::fd::IntoRawFd::into_raw_fd(std::fs::File::create(&path).unwrap());
        assert_eq!(file, 2);
        std::mem::forget(Stamped::new(3072, 0));
    });
    outcome.assert_passed(&[]);
    assert!(outcome.stderr.contains("in use") && outcome.stderr.contains("\n         3072 "), "{outcome:?}");
    assert_eq!(std::fs::read_to_string(path).unwrap(), "");
}

#[test]
fn the_table_is_printed_at_exit_on_request() {
    let outcome = in_child(&[("RSEQ_ALLOC_STATS", "Yes")], || std::mem::forget(Stamped::new(3 << 20, 0)));
    let in_use = outcome.stderr.lines().find(|line| line.contains("in use"));
    assert!(in_use.is_some_and(|line| line.contains(" 3.") && line.contains("MiB")), "{outcome:?}");
}
