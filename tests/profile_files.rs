//! The profiles that are written as files: when they come, what they are called, and what they spare.

#![cfg(feature = "profiling")]

mod support;

use std::alloc::{Layout, alloc};
use std::hint::black_box;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork};
use rseq_alloc::profiling;
use support::{Outcome, PER_CPU, PER_THREAD, Settings, child, run};

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

const PLANTED: &str = "profile_files::planted_blocks";

#[inline(never)]
fn planted_blocks(count: usize, size: usize) -> Vec<Vec<u8>> {
    let mut blocks = Vec::with_capacity(count);
    while blocks.len() < count {
        blocks.push(black_box(Vec::with_capacity(size)));
    }
    blocks
}

/// Gives `command` an empty folder as its working directory. The name is one that looks like a pattern.
fn fresh_folder(command: &mut Command) -> PathBuf {
    let folder =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("100%p-{}", thread::current().name().unwrap()));
    _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    command.current_dir(&folder);
    folder
}

/// Requires `body` to pass in a child that has an empty folder as its working directory.
fn in_folder(settings: Settings, body: impl FnOnce()) -> (Outcome, PathBuf) {
    let mut command = child(settings, body);
    let folder = fresh_folder(&mut command);
    let outcome = run(&mut command);
    outcome.assert_passed(settings);
    (outcome, folder)
}

fn names_in(folder: impl AsRef<Path>) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

/// Fails unless the file is a whole gzip stream.
fn unzipped(path: impl AsRef<Path>) -> String {
    let mut bytes = Vec::new();
    flate2::read::GzDecoder::new(fs::File::open(path).unwrap()).read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// The live MiB that a flame graph gives the function whose name ends so.
fn mebibytes_of(function: &str, graph: impl AsRef<Path>) -> usize {
    let svg = fs::read_to_string(graph).unwrap();
    let start = format!("{function} (");
    let counts = svg.split(&start).skip(1).map(|rest| rest.split(' ').next().unwrap().replace(',', ""));
    counts.map(|count| count.parse::<usize>().unwrap()).sum::<usize>() >> 20
}

fn wait_for(path: &str) {
    let start = Instant::now();
    while !Path::new(path).exists() {
        assert!(start.elapsed() < Duration::from_secs(100), "{path} never came");
        thread::sleep(Duration::from_millis(1));
    }
}

fn die_as_if_out_of_memory() {
    kill(Pid::this(), Signal::SIGKILL).unwrap();
}

/// Forks a child that exits as a program does, and gives its id.
fn fork_and_exit() -> i32 {
    // SAFETY: no other thread of the test holds a lock that exiting needs.
    let ForkResult::Parent { child } = unsafe { fork() }.unwrap() else { std::process::exit(0) };
    assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
    child.as_raw()
}

#[test]
fn each_process_writes_its_own_file_at_exit_where_it_started() {
    for mode in [PER_CPU, PER_THREAD] {
        let (outcome, folder) = in_folder(&[mode, ("RSEQ_ALLOC_PROFILE", "heap-%p-100%%.pb.gz")], || {
            std::mem::forget(planted_blocks(1, 64 << 20));
            std::env::set_current_dir("/").unwrap();
            println!("heap-{}-100%.pb.gz heap-{}-100%.pb.gz", std::process::id(), fork_and_exit());
        });
        assert_eq!((names_in(&folder).len(), &*outcome.stderr), (2, ""));
        for name in names_in(&folder) {
            let profile = unzipped(folder.join(&name));
            assert!(outcome.stdout.contains(&name), "{name}");
            assert!(profile.contains("inuse_space") && profile.contains(PLANTED));
        }
    }
}

#[test]
fn a_thread_with_a_small_stack_can_exit_the_process() {
    let (_, folder) = in_folder(&[("RSEQ_ALLOC_PROFILE", "heap-%p.pb.gz")], || {
        std::mem::forget(planted_blocks(1, 64 << 20));
        let small = thread::Builder::new().stack_size(32 << 10).spawn(fork_and_exit);
        println!("{}", small.unwrap().join().unwrap());
    });
    assert_eq!(names_in(&folder).len(), 2);
}

#[test]
fn a_forked_child_leaves_its_parents_file_alone() {
    let (_, folder) = in_folder(&[("RSEQ_ALLOC_PROFILE", "heap.svg")], || {
        fork_and_exit();
        assert!(names_in(".").is_empty());
    });
    assert!(fs::read_to_string(folder.join("heap.svg")).unwrap().contains("<svg"));
}

#[test]
fn files_come_at_intervals_and_are_always_whole() {
    for mode in [PER_CPU, PER_THREAD] {
        let settings = [mode, ("RSEQ_ALLOC_PROFILE", "%n.pb.gz"), ("RSEQ_ALLOC_PROFILE_INTERVAL", "5ms")];
        let (_, folder) = in_folder(&settings, || {
            let _blocks = planted_blocks(1, 64 << 20);
            wait_for("0002.pb.gz");
            assert!(unzipped("0002.pb.gz").contains("inuse_space"));
        });
        let names = names_in(&folder);
        assert!(
            names.len() >= 3 && names.iter().all(|name| unzipped(folder.join(name)).contains("inuse_space"))
        );
    }
}

#[test]
fn a_path_that_cannot_be_written_gives_one_warning_and_does_no_harm() {
    for path in ["missing/heap.pb.gz", "."] {
        let (outcome, folder) =
            in_folder(&[("RSEQ_ALLOC_PROFILE", path), ("RSEQ_ALLOC_PROFILE_INTERVAL", "1ms")], || {
                let _blocks = planted_blocks(1, 1 << 20);
                thread::sleep(Duration::from_millis(50));
            });
        assert!(outcome.stderr.lines().count() == 1 && outcome.stderr.contains(path), "{}", outcome.stderr);
        assert!(names_in(folder).is_empty());
    }
}

#[test]
fn a_path_that_cannot_be_written_is_reported_at_start_up() {
    for path in ["missing/heap-%n.pb.gz", "folder/", "/dev/null"] {
        let mut command = child(&[("RSEQ_ALLOC_PROFILE", path)], die_as_if_out_of_memory);
        fresh_folder(&mut command);
        let line = run(&mut command).stderr;
        assert!(line.lines().count() == 1 && line.contains("cannot write a heap profile"), "{path}: {line}");
    }
}

#[test]
fn off_is_not_the_name_of_a_file() {
    let (outcome, folder) = in_folder(&[("RSEQ_ALLOC_PROFILE", "off")], || assert!(!profiling::is_running()));
    assert_eq!((names_in(folder), &*outcome.stderr), (vec![], ""));
}

#[test]
fn a_log_on_standard_output_is_kept_under_any_of_its_names() {
    let names = ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "service.log", "link"];
    for (path, earlier) in names.into_iter().flat_map(|path| [(path, "yesterday\n"), (path, "")]) {
        let mut command = child(&[("RSEQ_ALLOC_PROFILE", path)], || println!("today"));
        let folder = fresh_folder(&mut command);
        let log = folder.join("service.log");
        fs::write(&log, earlier).unwrap();
        std::os::unix::fs::symlink("/dev/stdout", folder.join("link")).unwrap();
        let output = command.stdout(fs::File::options().append(true).open(&log).unwrap()).output().unwrap();
        let (text, line) = (fs::read_to_string(&log).unwrap(), String::from_utf8(output.stderr).unwrap());
        assert!(text.starts_with(earlier) && text.contains("today\n"), "{path}: {text}");
        assert!(line.lines().count() == 1 && line.contains("open files"), "{path}: {line}");
        assert_eq!(names_in(folder), ["link", "service.log"]);
    }
}

#[test]
fn only_a_profile_or_an_empty_file_is_ever_replaced() {
    in_folder(&[], || {
        use std::io::Write;
        use std::os::fd::AsRawFd;
        profiling::start();
        let _blocks = planted_blocks(1, 64 << 20);
        let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        zipped.write_all(&b"a rotated log\n".repeat(100)).unwrap();
        let drawing = b"<?xml version=\"1.0\"?><svg xmlns=\"http://www.w3.org/2000/svg\"/>".to_vec();
        let others =
            [("notes", b"notes".to_vec()), ("log.gz", zipped.finish().unwrap()), ("logo.svg", drawing)];
        for (name, contents) in others {
            fs::write(name, &contents).unwrap();
            assert_eq!(profiling::heap().save(name).unwrap_err().kind(), std::io::ErrorKind::AlreadyExists);
            assert_eq!(fs::read(name).unwrap(), contents);
        }
        std::os::unix::fs::symlink("nowhere", "dangling").unwrap();
        assert!(profiling::heap().save("dangling").is_err() && Path::new("dangling").is_symlink());
        let open = fs::File::create("open").unwrap();
        assert!(profiling::heap().save(format!("/dev/fd/{}", open.as_raw_fd())).is_err());

        fs::write("empty", "").unwrap();
        std::os::unix::fs::symlink("empty", "latest").unwrap();
        for name in ["empty", "latest", "heap.svg", "heap.svg"] {
            profiling::heap().save(name).unwrap();
        }
        assert!(unzipped("empty").contains(PLANTED) && Path::new("latest").is_symlink());
        assert!(names_in(".").iter().all(|name| !name.ends_with(".tmp")));
    });
}

#[test]
fn a_file_that_the_program_makes_at_the_path_is_kept() {
    let (outcome, folder) =
        in_folder(&[("RSEQ_ALLOC_PROFILE", "out")], || fs::write("out", "results").unwrap());
    assert_eq!(fs::read_to_string(folder.join("out")).unwrap(), "results");
    assert!(outcome.stderr.contains("not a heap profile"), "{outcome:?}");
}

#[test]
fn numbering_goes_on_after_the_last_runs_files() {
    let mut command = child(&[("RSEQ_ALLOC_PROFILE", "heap-%n.pb.gz")], || {});
    let folder = fresh_folder(&mut command);
    (0..2).for_each(|_| run(&mut command).assert_passed(&[]));
    let second = fs::read(folder.join("heap-0002.pb.gz")).unwrap();
    fs::remove_file(folder.join("heap-0001.pb.gz")).unwrap();
    run(&mut command).assert_passed(&[]);
    assert_eq!(names_in(&folder), ["heap-0002.pb.gz", "heap-0003.pb.gz"]);
    assert_eq!(fs::read(folder.join("heap-0002.pb.gz")).unwrap(), second);
}

#[test]
fn a_number_that_another_process_takes_meanwhile_is_passed_over() {
    let (_, folder) =
        in_folder(&[("RSEQ_ALLOC_PROFILE", "%n"), ("RSEQ_ALLOC_PROFILE_GROWTH", "64M")], || {
            let _blocks = planted_blocks(1, 64 << 20);
            fs::write("0002", "").unwrap();
        });
    assert_eq!(names_in(&folder), ["0001", "0002", "0003"]);
    assert_eq!(fs::read_to_string(folder.join("0002")).unwrap(), "");
}

#[test]
fn a_timestamp_is_the_time_of_writing_in_utc() {
    let utc =
        || String::from_utf8(Command::new("date").args(["-u", "+%Y%m%dT%H%M%S"]).output().unwrap().stdout);
    let mut command = child(&[("RSEQ_ALLOC_PROFILE", "%t"), ("TZ", "JST-9")], || {});
    let (folder, before) = (fresh_folder(&mut command), utc().unwrap());
    (0..2).for_each(|_| run(&mut command).assert_passed(&[]));
    let (names, after) = (names_in(folder), utc().unwrap());
    assert_eq!(names.len(), 2);
    assert!(names.iter().all(|name| (before.trim()..=after.trim()).contains(&&name[..15])), "{names:?}");
}

#[test]
fn the_peak_can_be_written_at_exit() {
    for (choice, expected) in [("peak", 96), ("live", 0)] {
        let settings = [("RSEQ_ALLOC_PROFILE", "heap.svg"), ("RSEQ_ALLOC_PROFILE_AT_EXIT", choice)];
        let (_, folder) = in_folder(&settings, || drop(planted_blocks(2, 48 << 20)));
        assert_eq!(mebibytes_of(PLANTED, folder.join("heap.svg")), expected);
    }
}

#[test]
fn a_killed_process_leaves_a_profile_for_each_step_of_growth_without_a_thread() {
    for mode in [PER_CPU, PER_THREAD] {
        let settings = [mode, ("RSEQ_ALLOC_PROFILE", "%n.svg"), ("RSEQ_ALLOC_PROFILE_GROWTH", "128M")];
        let mut command = child(&[&settings[..], &[("RSEQ_ALLOC_UPKEEP", "off")]].concat(), || {
            let threads = names_in("/proc/self/task").len();
            // Coming back to an earlier size is no new peak.
            (0..3).for_each(|_| drop(planted_blocks(150 << 5, 32 << 10)));
            assert_eq!(names_in("."), ["0001.svg"]);
            let _leak = planted_blocks(460 << 5, 32 << 10);
            assert_eq!((names_in("/proc/self/task").len(), threads), (2, 2));
            die_as_if_out_of_memory();
        });
        let folder = fresh_folder(&mut command);
        let outcome = run(command.env("RSEQ_ALLOC_SAMPLE_BYTES", "128k"));
        assert_eq!(outcome.status.signal(), Some(libc::SIGKILL), "{outcome:?}");
        assert_eq!(names_in(&folder), ["0001.svg", "0002.svg", "0003.svg"]);
        let found = mebibytes_of(PLANTED, folder.join("0003.svg"));
        assert!((300..440).contains(&found), "{found}");
    }
}

#[test]
fn the_block_that_makes_a_new_peak_is_in_its_profile_whether_new_or_grown() {
    #[inline(never)]
    fn grow(block: &mut Vec<u8>, size: usize) {
        block.reserve_exact(size);
        black_box(block);
    }
    in_folder(&[("RSEQ_ALLOC_PROFILE", "heap.svg"), ("RSEQ_ALLOC_PROFILE_GROWTH", "256M")], || {
        let mut blocks = planted_blocks(1, 2 << 30);
        assert_eq!(mebibytes_of(PLANTED, "heap.svg"), 2 << 10);
        grow(&mut blocks[0], 3 << 30);
        assert_eq!(mebibytes_of("::grow", "heap.svg"), 3 << 10);
    });
}

#[test]
fn every_thread_finds_the_profile_written_when_the_hard_limit_first_gives_it_null() {
    #[inline(never)]
    fn fill_the_heap(size: usize) {
        // SAFETY: the size is not zero.
        while !black_box(unsafe { alloc(Layout::from_size_align(size, 8).unwrap()) }).is_null() {}
    }
    for mode in [PER_CPU, PER_THREAD] {
        let settings = [mode, ("RSEQ_ALLOC_PROFILE", "%n.svg"), ("RSEQ_ALLOC_HARD_LIMIT", "96M")];
        let mut command = child(&[&settings[..], &[("RSEQ_ALLOC_SAMPLE_BYTES", "64k")]].concat(), || {
            static ALL_STARTED: std::sync::Barrier = std::sync::Barrier::new(4);
            let threads = [64, 4096, 100_000, 1 << 20].map(|size| {
                let fill = move || {
                    ALL_STARTED.wait();
                    fill_the_heap(size);
                    die_as_if_out_of_memory();
                };
                thread::Builder::new().stack_size(32 << 10).spawn(fill).unwrap()
            });
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        let folder = fresh_folder(&mut command);
        let outcome = run(&mut command);
        assert_eq!(outcome.status.signal(), Some(libc::SIGKILL), "{outcome:?}");
        assert!(outcome.stderr.lines().count() == 1 && outcome.stderr.contains("hard limit"), "{outcome:?}");
        assert_eq!(names_in(&folder), ["0001.svg"]);
        let found = mebibytes_of("::fill_the_heap", folder.join("0001.svg"));
        assert!((70..110).contains(&found), "{found}");
    }
}

#[test]
fn a_clean_exit_after_a_refusal_does_not_wipe_out_the_evidence() {
    let (_, folder) =
        in_folder(&[("RSEQ_ALLOC_PROFILE", "heap.svg"), ("RSEQ_ALLOC_HARD_LIMIT", "128M")], || {
            let _blocks = planted_blocks(2, 48 << 20);
            assert!(Vec::<u8>::new().try_reserve(48 << 20).is_err());
        });
    assert_eq!(mebibytes_of(PLANTED, folder.join("heap.svg")), 96);
}

#[test]
fn each_signal_writes_a_profile_while_the_program_is_idle() {
    for mode in [PER_CPU, PER_THREAD] {
        in_folder(&[mode, ("RSEQ_ALLOC_PROFILE", "%n.svg"), ("RSEQ_ALLOC_PROFILE_SIGNAL", "USR2")], || {
            let mut blocks = Vec::new();
            for name in ["0001.svg", "0002.svg"] {
                blocks.push(planted_blocks(1, 64 << 20));
                assert!(!Path::new(name).exists());
                kill(Pid::this(), Signal::SIGUSR2).unwrap();
                wait_for(name);
                assert_eq!(mebibytes_of(PLANTED, name), 64 * blocks.len());
            }
        });
    }
}

#[test]
fn a_profile_goes_without_lines_when_reading_them_could_fill_the_heap() {
    for (limit, has_lines) in [("none", true), ("80M", false)] {
        let settings = [
            ("RSEQ_ALLOC_PROFILE", "%n.pb.gz"),
            ("RSEQ_ALLOC_PROFILE_GROWTH", "64M"),
            ("RSEQ_ALLOC_HARD_LIMIT", limit),
        ];
        let (_, folder) = in_folder(&settings, || drop(planted_blocks(1, 70 << 20)));
        let profile = unzipped(folder.join("0001.pb.gz"));
        assert!(profile.contains(PLANTED));
        assert_eq!(profile.contains("tests/profile_files.rs"), has_lines, "{limit}");
    }
}

#[test]
fn growth_is_noticed_when_every_block_is_a_sample() {
    let settings = [
        ("RSEQ_ALLOC_PROFILE", "heap.svg"),
        ("RSEQ_ALLOC_PROFILE_GROWTH", "64M"),
        ("RSEQ_ALLOC_SAMPLE_BYTES", "1"),
    ];
    in_folder(&settings, || {
        let _blocks = planted_blocks(80 << 5, 32 << 10);
        let found = mebibytes_of(PLANTED, "heap.svg");
        assert!((48..=64).contains(&found), "{found}");
    });
}
