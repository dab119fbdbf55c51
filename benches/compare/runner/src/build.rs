//! Builds subjects, the preloadable library and the C patterns.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::allocators::{DEFAULT, Source};
use crate::cases::{Form, Host};
use crate::checkout::Checkout;
use crate::libraries::Library;

pub const LIBRARY: &str = "librseq_alloc.so";

/// Everything in this repository that a peer's subject is made from.
const PEER_SOURCES: [&str; 6] =
    [".cargo", "Cargo.toml", "catalog", "peers", "workloads", "../../tests/kit/src/random.rs"];

pub fn workspace() -> PathBuf {
    env::var_os("COMPARE_DIR").map_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), PathBuf::from)
}

pub fn target() -> PathBuf {
    env::var_os("CARGO_TARGET_DIR").map_or_else(|| workspace().join("target"), PathBuf::from)
}

pub fn program_source(file: &str) -> PathBuf {
    workspace().join("runner/programs").join(file)
}

pub fn finish(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(status.success(), "the build failed: {command:?}");
    Ok(())
}

/// What `command` prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The path of an allocator in `form`, built first if need be. `None` if it has no such form.
pub fn provide(source: Source, form: Form, lto: bool) -> Result<Option<PathBuf>> {
    Ok(match (source, form) {
        (Source::Prebuilt(path), _) if path.is_file() => {
            let is_library = path.extension().is_some_and(|extension| extension == "so");
            (form == if is_library { Form::Library } else { Form::Subject }).then(|| path.into())
        }
        (Source::Prebuilt(directory), _) => {
            let file = if form == Form::Library { LIBRARY.into() } else { file_name(DEFAULT, "", form) };
            let path = directory.join(file);
            ensure!(path.is_file(), "there is no {}", path.display());
            Some(path)
        }
        (Source::Peer { library, .. }, Form::Library) => library.map(Library::provide).transpose()?,
        (Source::Ours(checkout), Form::Library) => Some(checkout.library()?),
        (Source::Peer { binary, .. }, _) => Some(peer(binary, form, lto)?),
        (Source::Ours(checkout), _) => Some(ours(checkout, form, lto)?),
    })
}

fn file_name(binary: &str, features: &str, form: Form) -> String {
    let parts = [binary].into_iter().chain(features.split_terminator(','));
    parts.chain((form == Form::OwnCrate).then_some("own")).collect::<Vec<_>>().join("-")
}

fn subjects(lto: bool) -> PathBuf {
    target().join("subjects").join(if lto { "lto" } else { "plain" })
}

/// Cargo gives every build of a binary the same path, so the caller copies it.
fn binary_of(manifest: &Path, binary: &str, features: &[String], form: Form, lto: bool) -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(workspace()).env("CARGO_TARGET_DIR", target());
    cargo.args(["rustc", "--release", "--bin", binary, "--manifest-path"]).arg(manifest);
    for feature in features.iter().map(String::as_str).chain((form == Form::OwnCrate).then_some("own-crate"))
    {
        cargo.args(["--features", feature]);
    }
    if lto {
        cargo.args(["--", "-C", "lto=fat"]);
    }
    finish(&mut cargo)?;
    Ok(target().join("release").join(binary))
}

fn ours(checkout: Checkout, form: Form, lto: bool) -> Result<PathBuf> {
    // The subject's own `accounts` also has the workloads enter one.
    let name = |feature| match (feature, checkout.path) {
        ("accounts", None) => feature.into(),
        _ => format!("rseq-alloc/{feature}"),
    };
    let features: Vec<String> = checkout.features().map(name).collect();
    let directory = if checkout.path.is_some() { checkout.products() } else { subjects(lto) };
    let path = directory.join(file_name(DEFAULT, checkout.features, form));
    copy(&binary_of(&checkout.subject_manifest()?, DEFAULT, &features, form, lto)?, &path)?;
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

    let path = subjects(lto).join(sources).join(file_name(binary, "", form));
    if !path.exists() {
        copy(&binary_of(&workspace().join("peers/Cargo.toml"), binary, &[], form, lto)?, &path)?;
    }
    Ok(path)
}

/// Each name and version. The lock file would not do, because it also changes with rseq-alloc's.
fn peer_dependencies() -> Result<Vec<String>> {
    let arguments = ["tree", "-p", "peers", "--prefix", "none"];
    let tree = output(Command::new("cargo").args(arguments).current_dir(workspace()))?;
    let without_path = |line: &str| line.split(' ').take(2).collect();
    Ok(tree.lines().map(without_path).collect())
}

pub fn generator_fingerprint() -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    hash_contents(&workspace().join("ordinary/src"), &mut hasher)?;
    for source in ["execute.rs", "program", "random.rs"] {
        hash_contents(&workspace().join("../../tests/kit/src").join(source), &mut hasher)?;
    }
    Ok(hasher.finish())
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

/// Builds `host` into `directory`, and returns the program's path.
pub fn host(host: Host, directory: &Path) -> Result<PathBuf> {
    let package = match host {
        Host::OnMalloc => "on-malloc",
        Host::Ordinary => "ordinary",
        Host::CPatterns => {
            fs::create_dir_all(directory)?;
            let path = directory.join("patterns");
            finish(
                Command::new("cc")
                    .args(["-O2", "-pthread", "-o"])
                    .arg(&path)
                    .arg(program_source("patterns.c")),
            )?;
            return Ok(path);
        }
    };
    let (manifest, path) = (workspace().join(package).join("Cargo.toml"), directory.join(package));
    copy(&binary_of(&manifest, package, &[], Form::Subject, false)?, &path)?;
    Ok(path)
}
