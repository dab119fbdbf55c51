//! The allocator through what a server process does: starting, forking, ending threads, loading
//! plugins, waiting for signals and confining itself.

mod support;

use std::ffi::{CString, c_void};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};
use support::artifacts::{assert_scenario_passes, assert_scenario_passes_with, plugin, scenario};
use support::stress::{self, Stamped};
use support::{VARIANTS, child, in_every_variant, run, seccomp};

const MIB: usize = 1 << 20;
/// The upkeep thread then outlives the program's other threads.
const UPKEEP_ON: (&str, &str) = ("RSEQ_ALLOC_UPKEEP", "on");

#[test]
fn the_first_allocation_may_come_from_anywhere_and_still_reads_the_settings() {
    let anywhere = ["exit handler", "inside atexit", "inside pthread_atfork"];
    let in_glibc = ["before libc", "constructor", "inside dlopen", "inside pthread_setspecific"];
    for place in anywhere.into_iter().chain(in_glibc.into_iter().filter(|_| cfg!(target_env = "gnu"))) {
        for outcome in scenario(place, &[("RSEQ_ALLOC_MARK", "1")]) {
            assert!(outcome.status.success() && outcome.stdout == "passed\n", "{place}: {outcome:?}");
            let lines: Vec<_> = outcome.stderr.lines().collect();
            // musl allocates as soon as the allocator registers its fork handlers.
            let expected = if cfg!(target_env = "gnu") {
                ["before", "_MARK", "after"]
            } else {
                ["_MARK", "before", "after"]
            };
            let started_there =
                lines.len() == 3 && lines.iter().zip(expected).all(|(line, word)| line.contains(word));
            assert!(started_there, "{place}: {lines:?}");
        }
    }
}

#[test]
fn the_child_of_vfork_allocates_beside_its_parents_threads() {
    assert_scenario_passes("vfork");
}

#[test]
#[cfg(target_env = "gnu")]
fn a_child_of_clone_allocates_on_its_parents_storage() {
    assert_scenario_passes("clone as vfork");
    assert_scenario_passes("clone and wait");
    assert_scenario_passes("clone after vfork");
}

#[test]
fn a_child_with_its_parents_pid_in_another_namespace_reaps_no_live_cache() {
    if cfg!(target_env = "gnu") {
        assert_scenario_passes("pid namespace");
        // Each thread then has a record in per-CPU mode too.
        assert_scenario_passes_with("pid namespace", &[("GLIBC_TUNABLES", "glibc.pthread.rseq=0")]);
    }
    assert_scenario_passes_with("pid namespace unseen", &[support::PER_THREAD]);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_child_of_vfork_takes_nothing_from_its_parents_shadow_stack() {
    assert_scenario_passes("stepped vfork");
}

#[test]
fn the_child_of_vfork_leaves_the_upkeep_thread_to_its_parent() {
    assert_scenario_passes_with("vfork with a large heap", &[UPKEEP_ON]);
}

#[test]
fn the_hard_limit_warns_once_for_a_process_and_its_children_of_vfork_and_again_after_fork() {
    for outcome in scenario("refusals beside vfork", &[("RSEQ_ALLOC_HARD_LIMIT", "64M")]) {
        assert!(outcome.status.success() && outcome.stdout == "passed\n", "{outcome:?}");
        assert_eq!(outcome.stderr.matches("rseq-alloc:").count(), 2, "{}", outcome.stderr);
    }
}

/// Goes through every tier.
fn use_every_tier() {
    for size in [16, 1024, 64 << 10, 512 << 10, 4 * MIB] {
        drop((0..(MIB / size).clamp(1, 300)).map(|_| Stamped::new(size, 7).unwrap()).collect::<Vec<_>>());
    }
}

static HANDLERS_ALLOCATE: AtomicBool = AtomicBool::new(false);
static HANDLER_CALLS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn register_allocating_handlers() {
    extern "C" fn handler() {
        if HANDLERS_ALLOCATE.load(SeqCst) {
            // A child inherits no alarm, and may hang as early as this.
            alarm::set(60);
            use_every_tier();
            HANDLER_CALLS.fetch_add(1, SeqCst);
        }
    }
    // SAFETY: the handler stays loaded.
    assert_eq!(unsafe { libc::pthread_atfork(Some(handler), Some(handler), Some(handler)) }, 0);
}

/// Ahead of the allocator's constructor, so that these handlers run with its locks held.
#[used]
#[unsafe(link_section = ".init_array.00050")]
static BEFORE_OURS: extern "C" fn() = register_allocating_handlers;

/// Requires `body` to pass in a forked copy of this process.
fn in_a_fork(body: impl FnOnce()) {
    // SAFETY: the child uses only the allocator and glibc's threads, which both allow that.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            alarm::set(60);
            let passed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).is_ok();
            // SAFETY: always callable.
            unsafe { libc::_exit((!passed).into()) }
        }
        ForkResult::Parent { child } => assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0))),
    }
}

#[test]
fn every_child_allocates_while_the_parents_threads_allocate_and_drain() {
    in_every_variant(&[], || {
        stress::run(3, |_| {
            for _ in 0..25 {
                let inherited = Stamped::new(64, 1);
                in_a_fork(|| {
                    drop(inherited);
                    use_every_tier();
                    // Between them these two take every lock.
                    rseq_alloc::release_free_memory();
                    assert!(rseq_alloc::stats().mapped_bytes > 0);
                });
            }
        });
    });
}

#[test]
fn fork_handlers_may_allocate_whether_registered_before_or_after_ours() {
    in_every_variant(&[], || {
        register_allocating_handlers();
        HANDLERS_ALLOCATE.store(true, SeqCst);
        // The first fork's handlers also start the allocator.
        in_a_fork(|| assert_eq!(HANDLER_CALLS.load(SeqCst), 4));
        stress::run(2, |_| (0..5).for_each(|_| in_a_fork(|| in_a_fork(use_every_tier))));
        assert_eq!(HANDLER_CALLS.load(SeqCst), 6 * 4);
    });
}

#[test]
fn a_fork_handler_may_wait_for_a_thread_that_allocates() {
    assert_scenario_passes("fork handler with a lock");
}

#[test]
fn fork_does_not_deadlock_with_streams_that_allocate() {
    assert_scenario_passes("fork with busy streams");
}

#[test]
fn fork_does_not_deadlock_with_a_thread_in_pthread_atfork() {
    assert_scenario_passes("fork beside pthread_atfork");
}

#[test]
fn fork_does_not_deadlock_with_a_thread_in_popen() {
    assert_scenario_passes("fork beside popen");
}

#[test]
fn fork_does_not_deadlock_with_a_thread_in_atexit() {
    assert_scenario_passes("fork beside atexit");
}

#[test]
fn a_single_threaded_program_may_fork_in_a_signal_handler() {
    assert_scenario_passes("fork in a signal handler");
}

#[test]
fn our_thread_does_not_take_after_the_pinned_worker_that_starts_it() {
    assert_scenario_passes_with("pinned worker", &[UPKEEP_ON]);
}

#[test]
#[cfg(not(target_feature = "crt-static"))]
fn no_later_glibc_is_needed_than_for_an_empty_rust_program() {
    use support::artifacts::{c_library, empty_program};
    let latest_version_in = |file: &std::path::Path| {
        let bytes = std::fs::read(file).unwrap();
        let names = bytes.split(|&byte| byte == 0).filter_map(|name| str::from_utf8(name).ok());
        names.filter_map(|name| name.strip_prefix("GLIBC_2.")?.parse::<u32>().ok()).max().unwrap()
    };
    let plain = latest_version_in(&empty_program());
    for file in [&c_library(), plugin()] {
        assert!(latest_version_in(file) <= plain, "{file:?} needs more than glibc 2.{plain}");
    }
}

#[test]
fn threads_that_first_allocate_in_their_last_destructor_round_leave_nothing_behind() {
    assert_scenario_passes("last destructor round");
}

#[test]
fn no_thread_of_ours_takes_a_signal_that_the_program_waits_for() {
    assert_scenario_passes_with("wait for a signal", &[UPKEEP_ON]);
}

#[test]
fn a_program_with_no_threads_stays_so_with_a_large_heap_and_can_unshare() {
    assert_scenario_passes("unshare");
}

#[test]
fn on_the_c_heap_a_program_can_unshare_or_setns_as_soon_as_it_has_joined_its_worker() {
    assert_scenario_passes("unshare after a join");
}

/// Time is counted in the upkeep thread's own sleeps, so that a busy machine changes nothing.
#[test]
fn the_upkeep_thread_ends_at_its_first_tick_after_the_last_worker_and_leaves_no_free_pages() {
    let sleeps_of_upkeep = || {
        std::fs::read_dir("/proc/self/task").unwrap().flatten().find_map(|task| {
            let status = std::fs::read_to_string(task.path().join("status")).ok()?;
            let sleeps =
                status.strip_prefix("Name:\trseq-alloc\n")?.split("\nvoluntary_ctxt_switches:").nth(1)?;
            sleeps.split_whitespace().next()?.parse::<u32>().ok()
        })
    };
    in_every_variant(&[], || {
        in_a_fork(|| {
            drop(Stamped::new(64, 7));
            let work = move || {
                let _blocks: Vec<_> = (0..40).map(|_| Stamped::new(MIB, 7)).collect();
                while sleeps_of_upkeep().is_none() {
                    drop(Stamped::new(MIB, 7));
                    thread::sleep(Duration::from_millis(20));
                }
            };
            thread::spawn(work).join().unwrap();
            let at_join = sleeps_of_upkeep().unwrap_or(0);
            while let Some(sleeps) = sleeps_of_upkeep() {
                // It took ten ticks to come to rest. A wait for one of the kernel's locks counts too.
                assert!(sleeps < at_join + 6, "it is still ticking");
                thread::sleep(Duration::from_millis(50));
            }
            assert!(rseq_alloc::stats().free_bytes < 4 * MIB);
        });
    });
}

#[test]
fn a_program_with_no_threads_can_drop_its_privileges_with_a_large_heap() {
    assert_scenario_passes("drop privileges");
}

#[test]
fn a_program_with_no_threads_makes_only_the_system_calls_of_glibcs_allocator() {
    assert_scenario_passes("narrow filter");
}

#[test]
fn zeroed_blocks_are_zero_where_madvise_succeeds_and_does_nothing() {
    assert_scenario_passes("madvise ignored");
}

#[test]
fn a_small_program_that_locks_all_its_memory_stays_small() {
    assert_scenario_passes("mlockall");
}

/// musl's own functions, such as `memcpy`, have no unwind tables.
#[test]
#[cfg(target_env = "gnu")]
fn a_profiler_that_unwinds_from_a_signal_handler_gets_whole_stacks() {
    let program = support::artifacts::profiled_program();
    for variant in VARIANTS {
        let outcome = run(std::process::Command::new(&program).envs(variant.iter().copied()));
        assert!(outcome.status.success() && outcome.stdout == "passed\n", "{variant:?}: {outcome:?}");
    }
}

#[test]
fn the_process_ends_when_main_ends_by_pthread_exit() {
    assert_scenario_passes("pthread_exit");
}

#[test]
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
fn a_library_that_binds_to_libc_first_shares_the_c_heap() {
    let library = support::artifacts::deep_library();
    assert_scenario_passes_with(
        "deep binding",
        &[("LIBRARY", library.file_name().unwrap().to_str().unwrap())],
    );
}

/// A copy of `fixtures/plugin.rs`, with a heap of its own.
struct Plugin {
    handle: *mut c_void,
    hold: extern "C" fn(usize) -> usize,
}

impl Plugin {
    fn open(copy: usize) -> Self {
        let original = std::env::var("PLUGIN").unwrap();
        let path = format!("{original}-{}-{copy}", std::process::id());
        std::fs::copy(original, &path).unwrap();
        // SAFETY: the library is the fixture, whose function has this signature.
        unsafe {
            let handle = libc::dlopen(CString::new(&*path).unwrap().as_ptr(), libc::RTLD_NOW);
            std::fs::remove_file(path).unwrap();
            assert!(!handle.is_null(), "{:?}", std::ffi::CStr::from_ptr(libc::dlerror()));
            let hold = libc::dlsym(handle, c"hold".as_ptr());
            Self { handle, hold: std::mem::transmute::<*mut c_void, extern "C" fn(usize) -> usize>(hold) }
        }
    }
}

/// Also without glibc's registration, where only one plugin can have a thread's.
fn with_plugins(body: impl Fn()) {
    for variant in VARIANTS {
        for tunable in ["glibc.pthread.rseq=1", "glibc.pthread.rseq=0"] {
            let settings = [variant, &[("GLIBC_TUNABLES", tunable)]].concat();
            run(child(&settings, &body).env("PLUGIN", plugin())).assert_passed(&settings);
        }
    }
}

#[test]
#[cfg_attr(target_feature = "crt-static", ignore = "a static program has no plugins")]
fn twenty_plugins_that_embed_the_allocator_all_load() {
    with_plugins(|| {
        let functions: Vec<_> = (0..20).map(|copy| Plugin::open(copy).hold).collect();
        let use_all = || functions.iter().for_each(|hold| assert!((4096..MIB).contains(&hold(4096))));
        use_all();
        thread::scope(|scope| drop(scope.spawn(use_all)));
    });
}

#[test]
#[cfg_attr(target_feature = "crt-static", ignore = "a static program has no plugins")]
fn threads_run_on_and_exit_after_their_plugin_is_closed() {
    with_plugins(|| {
        let (Plugin { handle, hold }, step) = (Plugin::open(0), Barrier::new(4));
        thread::scope(|scope| {
            let worker = || {
                // Large enough to start the plugin's upkeep thread.
                assert!(hold(20 * MIB) >= 20 * MIB);
                step.wait();
                step.wait();
                thread::sleep(Duration::from_millis(10));
            };
            let workers = [(); 3].map(|()| scope.spawn(worker));
            step.wait();
            // SAFETY: nothing calls the plugin again.
            assert_eq!(unsafe { libc::dlclose(handle) }, 0);
            step.wait();
            // Joining, unlike the scope's end, waits for their exit hooks.
            workers.into_iter().for_each(|worker| worker.join().unwrap());
        });
    });
}

/// The calls in the tables of the section "System calls".
fn documented_calls() -> impl Iterator<Item = i64> {
    macro_rules! numbers {
        ($($call:ident)*) => { [$((stringify!($call), libc::$call)),*] };
    }
    let numbers = numbers!(
        SYS_clock_gettime SYS_clone SYS_clone3 SYS_close SYS_exit SYS_futex SYS_getpid SYS_gettid SYS_madvise
        SYS_membarrier SYS_mmap SYS_mprotect SYS_mremap SYS_munmap SYS_openat SYS_prctl SYS_read SYS_rseq
        SYS_rt_sigaction SYS_rt_sigprocmask SYS_sched_getaffinity SYS_set_robust_list SYS_write
        SYS_getpriority SYS_setpriority SYS_sched_getscheduler SYS_sched_setscheduler SYS_sched_setaffinity
        SYS_munlock SYS_getcpu SYS_fcntl SYS_fstat
    );
    let section = include_str!("../docs/compatibility.md").split("\n## System calls\n").nth(1).unwrap();
    let rows =
        section.lines().take_while(|line| !line.starts_with("## ")).filter(|line| line.starts_with("| `"));
    let names = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2));
    names.map(move |name| numbers.iter().find(|(call, _)| call[4..] == *name).expect(name).1)
}

#[test]
fn only_the_documented_system_calls_are_used() {
    for tunable in ["glibc.pthread.rseq=1", "glibc.pthread.rseq=0"] {
        let settings = [("GLIBC_TUNABLES", tunable), ("RSEQ_ALLOC_STATS", "1")];
        in_every_variant(&settings, || {
            let of_the_test_itself = [libc::SYS_exit_group, libc::SYS_sigaltstack, libc::SYS_brk];
            seccomp::allow_only(documented_calls().chain(of_the_test_itself));
            thread::spawn(use_every_tier).join().unwrap();
            let mut with_own_mapping = Stamped::new(1 << 30, 1).unwrap();
            with_own_mapping.resize(3 << 29);
            drop(with_own_mapping);
            use_every_tier();
            rseq_alloc::release_cpu_memory(0);
            rseq_alloc::release_thread_memory();
            // One tick of the upkeep thread, which the large block started.
            thread::park_timeout(Duration::from_millis(300));
            assert!(rseq_alloc::release_free_memory() > 0);
        });
    }
}
