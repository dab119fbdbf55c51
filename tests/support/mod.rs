//! Runs a test's body in a process of its own, since the heap and its settings are the process's.

#![allow(dead_code, reason = "each test program uses a part of this module")]

pub mod artifacts;
pub mod probes;
pub mod seccomp;
pub mod stress;

use std::io::Read;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

/// Environment variables for a child.
pub type Settings<'a> = &'a [(&'a str, &'a str)];

pub const PER_CPU: (&str, &str) = ("RSEQ_ALLOC_MODE", "percpu");
pub const PER_THREAD: (&str, &str) = ("RSEQ_ALLOC_MODE", "perthread");
pub const HUGE_PAGE_BACKEND: (&str, &str) = ("RSEQ_ALLOC_BACKEND", "hugepage");
/// Each mode over each back end.
pub const VARIANTS: [Settings; 4] =
    [&[PER_CPU], &[PER_THREAD], &[PER_CPU, HUGE_PAGE_BACKEND], &[PER_THREAD, HUGE_PAGE_BACKEND]];

/// Set in a child, which runs the first body that its test reaches.
const CHILD: &str = "TEST_CHILD";
/// What a child prints once its body has returned, so that running no test cannot pass.
const FINISHED: &str = "the child's body returned";
/// Only a hang takes this long, even under emulation.
const PATIENCE: Duration = Duration::from_secs(600);

/// How a child ended.
#[derive(Debug)]
pub struct Outcome {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn assert_passed(&self, settings: Settings) {
        let Self { status, stdout, stderr } = self;
        assert!(status.success() && stdout.contains(FINISHED), "{settings:?}: {status}\n{stdout}\n{stderr}");
    }
}

/// Runs a command to its end, and kills it if it hangs.
pub fn run(command: &mut Command) -> Outcome {
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let text_of = |mut pipe: Box<dyn Read + Send>| {
        std::thread::spawn(move || {
            let mut bytes = Vec::new();
            pipe.read_to_end(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        })
    };
    let stdout = text_of(Box::new(child.stdout.take().unwrap()));
    let stderr = text_of(Box::new(child.stderr.take().unwrap()));
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(5));
    }
    _ = child.kill();
    Outcome { status: child.wait().unwrap(), stdout: stdout.join().unwrap(), stderr: stderr.join().unwrap() }
}

/// Keeps this process's allocator settings from a child.
fn without_settings(command: &mut Command) -> &mut Command {
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"RSEQ_ALLOC_"))
    {
        command.env_remove(name);
    }
    command
}

/// The command that runs `body` in a copy of the calling test. In that copy it runs `body` and exits.
pub fn child(settings: Settings, body: impl FnOnce()) -> Command {
    if std::env::var_os(CHILD).is_some() {
        body();
        println!("{FINISHED}");
        std::process::exit(0);
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture", "--include-ignored"]);
    without_settings(&mut command);
    // One thread would make the test runner use the main one, which has another name.
    command.arg("--test-threads=2").env(CHILD, "1").envs(settings.iter().copied());
    command
}

/// Runs `body` in a child with these settings. A test uses one body, however often.
pub fn in_child(settings: Settings, body: impl FnOnce()) -> Outcome {
    run(&mut child(settings, body))
}

/// Requires `body` to pass in each mode over each back end, with `settings` added.
#[track_caller]
pub fn in_every_variant(settings: Settings, body: impl Fn()) {
    for variant in VARIANTS {
        let settings = [variant, settings].concat();
        in_child(&settings, &body).assert_passed(&settings);
    }
}

/// The kernel's page, in bytes.
pub fn page_size() -> usize {
    // SAFETY: always callable.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// How much more so many of the kernel's pages hold than they would at 4 KiB each.
pub fn excess_of_pages(count: usize) -> usize {
    count * (page_size() - 4096)
}

/// The process's resident size, in bytes.
pub fn resident_bytes() -> usize {
    let rollup = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let line = rollup.lines().find_map(|line| line.strip_prefix("Rss:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}
