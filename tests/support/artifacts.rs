//! What `cargo test` does not build by itself: the C library, and the programs in `tests/fixtures`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::{Outcome, Settings, VARIANTS, child, run, without_settings};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn directory() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("artifacts")
}

/// A folder in which everything has been built already, for a machine that has no compiler.
fn prebuilt() -> Option<PathBuf> {
    std::env::var_os("TEST_ARTIFACTS").map(PathBuf::from)
}

/// Builds this crate, and gives every file that cargo made for it and for its dependencies.
fn build(arguments: &[&str]) -> Vec<PathBuf> {
    if let Some(folder) = prebuilt() {
        return vec![folder.join("librseq_alloc.so")];
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(ROOT).args(["rustc", "--lib", "--offline", "--message-format=json-render-diagnostics"]);
    cargo.args(["--config=profile.dev.opt-level=1", "--config=profile.dev.debug=false"]);
    let outcome = run(cargo.arg("--target-dir").arg(directory()).args(arguments));
    assert!(outcome.status.success(), "{}", outcome.stderr);
    let messages =
        outcome.stdout.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let files = messages.filter_map(|message| message["filenames"].as_array().cloned()).flatten();
    files.map(|file| file.as_str().unwrap().into()).collect()
}

fn find(files: &[PathBuf], name: &str, extension: &str) -> PathBuf {
    let is_it = |file: &&PathBuf| {
        let stem = file.file_stem().unwrap().to_str().unwrap();
        stem.split('-').next() == Some(&format!("lib{name}")) && file.extension().unwrap() == extension
    };
    files.iter().find(is_it).unwrap().clone()
}

/// The files of a quick build of the C library, which is linked as `cargo preload` links it.
static C_LIBRARY: LazyLock<Vec<PathBuf>> = LazyLock::new(|| {
    let link =
        include_str!("../../.cargo/config.toml").split('"').filter(|word| word.starts_with("-Clink-arg"));
    build(&["--crate-type=cdylib", "--features=malloc", "--"].into_iter().chain(link).collect::<Vec<_>>())
});

/// Whether the tests are built as static programs, which have to link the C heap in.
const IS_STATIC: bool = cfg!(target_feature = "crt-static");

/// Compiles a fixture for the target and with the flags that the environment gives cargo.
fn compile(fixture: &str, flags: &[&str], dependencies: &[&str], files: &[PathBuf]) -> PathBuf {
    if let Some(folder) = prebuilt() {
        return folder.join(fixture);
    }
    let output = directory().join(format!("{}-{fixture}", env!("CARGO_CRATE_NAME")));
    // Built aside and renamed, since another run of this test program may be using the file.
    let aside = directory().join(std::process::id().to_string()).join(fixture);
    std::fs::create_dir_all(&aside).unwrap();
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
    rustc.current_dir(ROOT).args(["--edition=2024", "-Dwarnings", "-Cstrip=debuginfo"]).args(flags);
    rustc.arg(format!("tests/fixtures/{fixture}.rs")).arg("-o").arg(aside.join(fixture));
    rustc.args(std::env::var("CARGO_BUILD_TARGET").map(|target| format!("--target={target}")));
    rustc.args(std::env::var("RUSTFLAGS").unwrap_or_default().split_whitespace());
    for dependency in dependencies {
        rustc.arg(format!("--extern={dependency}={}", find(files, dependency, "rlib").display()));
    }
    let outcome = run(rustc.arg("-L").arg(find(files, "libc", "rlib").parent().unwrap()));
    assert!(outcome.status.success(), "{}", outcome.stderr);
    std::fs::rename(aside.join(fixture), &output).unwrap();
    std::fs::remove_dir(aside).unwrap();
    output
}

/// A shared library that has the allocator as its own global one.
pub fn plugin() -> &'static Path {
    static PLUGIN: LazyLock<PathBuf> =
        LazyLock::new(|| compile("plugin", &["--crate-type=cdylib"], &["rseq_alloc"], &build(&[])));
    &PLUGIN
}

/// An optimised Rust program that takes its own stacks as it allocates.
pub fn profiled_program() -> PathBuf {
    // Only a release build inlines the sections.
    let library = build(&["--release", "--config=profile.release.opt-level=1"]);
    compile("stacks", &["-O"], &["libc", "rseq_alloc"], &library)
}

/// An optimised program that measures how much stack each entry point takes.
pub fn painted_stack_program() -> PathBuf {
    let library = build(&["--release", "--features=malloc"]);
    compile("painted_stack", &["-O"], &["libc", "rseq_alloc"], &library)
}

/// A program that hooks libc's calls for releasing pages, to run on [`c_library`].
pub fn release_hooks_program() -> &'static Path {
    static PROGRAM: LazyLock<PathBuf> =
        LazyLock::new(|| compile("release_hooks", &[], &["libc"], &C_LIBRARY));
    &PROGRAM
}

/// A shared library that calls `malloc` and `free`. It lies beside the program of the scenarios.
pub fn deep_library() -> PathBuf {
    compile("deep", &["--crate-type=cdylib"], &["libc"], &C_LIBRARY)
}

/// A program that has a `malloc` of its own, to run on [`c_library`].
pub fn own_heap_program() -> PathBuf {
    compile("own_heap", &[], &[], &C_LIBRARY)
}

/// The shared library for `LD_PRELOAD`.
pub fn c_library() -> PathBuf {
    find(&C_LIBRARY, "rseq_alloc", "so")
}

/// A Rust program that does nothing, on libc's own allocator.
pub fn empty_program() -> PathBuf {
    compile("empty", &[], &[], &C_LIBRARY)
}

/// Runs one scenario of `fixtures/scenarios.rs` on our C heap, in each mode over each back end.
pub fn scenario(name: &str, settings: Settings) -> [Outcome; 4] {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| match IS_STATIC {
        true => compile("scenarios", &[], &["libc", "rseq_alloc"], &build(&["--features=malloc"])),
        false => compile("scenarios", &[], &["libc"], &C_LIBRARY),
    });
    VARIANTS.map(|variant| {
        let mut command = Command::new(&*PROGRAM);
        without_settings(&mut command).arg(name).envs((!IS_STATIC).then(|| ("LD_PRELOAD", c_library())));
        run(command.envs([variant, settings].concat()))
    })
}

/// Requires a scenario to reach its end and exit with success.
#[track_caller]
pub fn assert_scenario_passes(name: &str) {
    assert_scenario_passes_with(name, &[]);
}

/// The same, with `settings` added.
#[track_caller]
pub fn assert_scenario_passes_with(name: &str, settings: Settings) {
    for (outcome, variant) in scenario(name, settings).iter().zip(VARIANTS) {
        let Outcome { status, stdout, stderr } = outcome;
        assert!(status.success() && stdout == "passed\n", "{variant:?}: {status}\n{stdout}\n{stderr}");
    }
}

/// Runs `body` in a child whose C heap is ours, in each mode over each back end.
pub fn on_the_c_heap(body: impl Fn()) -> [Outcome; 4] {
    VARIANTS.map(|variant| {
        let mut command = child(variant, || {
            // SAFETY: the block is new. glibc's smallest has 24 bytes.
            assert_eq!(unsafe { libc::malloc_usable_size(libc::malloc(1)) }, 16, "glibc's heap is in use");
            body();
        });
        if !cfg!(feature = "malloc") {
            command.env("LD_PRELOAD", c_library());
        }
        run(&mut command)
    })
}

/// Requires `body` to pass [`on_the_c_heap`].
#[track_caller]
pub fn assert_passes_on_the_c_heap(body: impl Fn()) {
    for (outcome, variant) in on_the_c_heap(body).iter().zip(VARIANTS) {
        outcome.assert_passed(variant);
    }
}
