//! Builds subjects and the preloadable library with cargo.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::allocators::{Allocator, DEFAULT, Source};

/// The directory `levels` above this package's own.
fn above(levels: usize) -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.ancestors().nth(levels).expect("the package is inside the repository")
}

fn cargo(directory: &Path) -> Command {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(directory).env("CARGO_TARGET_DIR", directory.join("target"));
    cargo
}

fn finish(cargo: &mut Command) -> Result<()> {
    let status = cargo.status().context("cannot start cargo")?;
    ensure!(status.success(), "the build failed: {cargo:?}");
    Ok(())
}

/// Builds the subject for `allocator` and returns its path.
pub fn subject(allocator: &Allocator, lto: bool) -> Result<PathBuf> {
    let (package, binary, feature) = match allocator.source {
        Source::Peer { .. } => ("peers", allocator.name, None),
        Source::Ours { feature } => ("ours", DEFAULT, feature),
    };
    let mut cargo = cargo(above(1));
    cargo.args(["rustc", "--release", "-p", package, "--bin", binary]);
    if let Some(feature) = feature {
        cargo.args(["--features", feature]);
    }
    if lto {
        cargo.args(["--", "-C", "lto=fat"]);
    }
    finish(&mut cargo)?;

    // Cargo gives every build of a binary the same path, so each is copied to one of its own.
    let target = above(1).join("target");
    let directory = target.join("subjects").join(if lto { "lto" } else { "plain" });
    fs::create_dir_all(&directory)?;
    let path = directory.join(feature.map_or(binary, |_| allocator.name));
    // A subject that is running, say under a profiler, can be replaced but not overwritten.
    _ = fs::remove_file(&path);
    fs::copy(target.join("release").join(binary), &path)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

/// What `LD_PRELOAD` must name for `allocator`, built first if it is ours.
pub fn library(allocator: &Allocator) -> Result<PathBuf> {
    if let Source::Peer { library } = allocator.source {
        return Ok(library.context("there is no library to preload")?.into());
    }
    finish(cargo(above(3)).arg("preload"))?;
    Ok(above(3).join("target/release/librseq_alloc.so"))
}
