//! Builds subjects, the preloadable library and the C patterns.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::allocators::{Allocator, DEFAULT, Source};
use crate::cases::Form;

const LIBRARY: &str = "librseq_alloc.so";

/// Everything in this workspace that a peer's subject is made from.
const PEER_SOURCES: [&str; 5] = [".cargo", "Cargo.toml", "catalog", "peers", "workloads"];

fn workspace() -> PathBuf {
    env::var_os("COMPARE_DIR").map_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), PathBuf::from)
}

fn target() -> PathBuf {
    env::var_os("CARGO_TARGET_DIR").map_or_else(|| workspace().join("target"), PathBuf::from)
}

pub fn program_source(file: &str) -> PathBuf {
    workspace().join("runner/programs").join(file)
}

fn finish(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(status.success(), "the build failed: {command:?}");
    Ok(())
}

/// The path of `allocator` in `form`, built first if need be. `None` if it has no such form.
pub fn provide(allocator: &Allocator, form: Form, lto: bool) -> Result<Option<PathBuf>> {
    Ok(match (allocator.source, form) {
        (Source::Prebuilt(path), _) if path.is_file() => {
            let is_library = path.extension().is_some_and(|extension| extension == "so");
            (form == if is_library { Form::Library } else { Form::Subject }).then(|| path.into())
        }
        (Source::Prebuilt(directory), _) => {
            let file = if form == Form::Library { LIBRARY.into() } else { file_name(DEFAULT, None, form) };
            let path = directory.join(file);
            ensure!(path.is_file(), "there is no {}", path.display());
            Some(path)
        }
        (Source::Peer { library, .. }, Form::Library) => library.map(PathBuf::from),
        // The library always has the profiler and the default page size.
        (Source::Ours { feature: None | Some("profiling") }, Form::Library) => Some(library()?),
        (Source::Ours { .. }, Form::Library) => None,
        (Source::Peer { binary, .. }, _) => Some(peer(binary, form, lto)?),
        (Source::Ours { feature }, _) => Some(subject("ours", DEFAULT, feature, form, lto)?),
    })
}

fn file_name(binary: &str, feature: Option<&str>, form: Form) -> String {
    let parts = [Some(binary), feature, (form == Form::OwnCrate).then_some("own")];
    parts.into_iter().flatten().collect::<Vec<_>>().join("-")
}

fn subjects(lto: bool) -> PathBuf {
    target().join("subjects").join(if lto { "lto" } else { "plain" })
}

fn subject(package: &str, binary: &str, feature: Option<&str>, form: Form, lto: bool) -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(workspace()).env("CARGO_TARGET_DIR", target());
    cargo.args(["rustc", "--release", "-p", package, "--bin", binary]);
    for feature in feature.into_iter().chain((form == Form::OwnCrate).then_some("own-crate")) {
        cargo.args(["--features", feature]);
    }
    if lto {
        cargo.args(["--", "-C", "lto=fat"]);
    }
    finish(&mut cargo)?;

    // Cargo gives every build of a binary the same path, so each is copied to one of its own.
    let path = subjects(lto).join(file_name(binary, feature, form));
    copy(&target().join("release").join(binary), &path)?;
    Ok(path)
}

pub fn copy(from: &Path, to: &Path) -> Result<()> {
    // A subject that is running, say under a profiler, can be replaced but not overwritten.
    let staged = to.with_added_extension("new");
    let copy = || {
        to.parent().map(fs::create_dir_all).transpose()?;
        fs::copy(from, &staged)?;
        fs::rename(&staged, to)
    };
    copy().with_context(|| format!("cannot write {}", to.display()))
}

/// Cargo goes by the times of files, and would build a peer again in each new checkout. So each
/// is kept in a directory that is named after the contents of its sources.
fn peer(binary: &str, form: Form, lto: bool) -> Result<PathBuf> {
    let mut hasher = DefaultHasher::new();
    Command::new("rustc").arg("-V").current_dir(workspace()).output()?.stdout.hash(&mut hasher);
    peer_dependencies()?.hash(&mut hasher);
    env::var_os("RUSTFLAGS").hash(&mut hasher);
    for source in PEER_SOURCES {
        hash_contents(&workspace().join(source), &mut hasher)?;
    }
    let sources = format!("peers-{:016x}", hasher.finish());

    let path = subjects(lto).join(sources).join(file_name(binary, None, form));
    if !path.exists() {
        copy(&subject("peers", binary, None, form, lto)?, &path)?;
    }
    Ok(path)
}

/// Each name and version. The lock file would not do, because it also changes with rseq-alloc's.
fn peer_dependencies() -> Result<Vec<String>> {
    let mut cargo = Command::new("cargo");
    let tree = cargo.args(["tree", "-p", "peers", "--prefix", "none"]).current_dir(workspace()).output()?;
    ensure!(tree.status.success(), "cargo tree failed: {}", String::from_utf8_lossy(&tree.stderr));
    let without_path = |line: &str| line.split(' ').take(2).collect();
    Ok(String::from_utf8(tree.stdout)?.lines().map(without_path).collect())
}

fn hash_contents(path: &Path, hasher: &mut DefaultHasher) -> Result<()> {
    if path.is_file() {
        fs::read(path)?.hash(hasher);
        return Ok(());
    }
    let entries = fs::read_dir(path)?.map(|entry| Ok(entry?.path()));
    let mut entries = entries.collect::<Result<Vec<_>>>()?;
    entries.sort();
    entries.iter().try_for_each(|entry| hash_contents(entry, hasher))
}

/// It goes to the checkout's own target directory. In a shared one, cargo could take another
/// checkout's library for this one's.
fn library() -> Result<PathBuf> {
    let repository = workspace().join("../..");
    let target = repository.join("target");
    finish(Command::new("cargo").arg("preload").current_dir(repository).env("CARGO_TARGET_DIR", &target))?;
    Ok(target.join("release").join(LIBRARY))
}

/// Compiles the C patterns into `directory`, and returns the program's path.
pub fn c_patterns(directory: &Path) -> Result<PathBuf> {
    let path = directory.join("patterns");
    finish(Command::new("cc").args(["-O2", "-o"]).arg(&path).arg(program_source("patterns.c")))?;
    Ok(path)
}
