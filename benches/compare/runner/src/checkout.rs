//! Builds ours from any checkout or revision, always with this checkout's workloads.

use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::build::{LIBRARY, copy, finish, output, target, workspace};

/// A copy of rseq-alloc's sources, and the cargo features to build it with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Checkout {
    /// `None` is the repository that holds the runner.
    pub path: Option<&'static Path>,
    /// Separated by commas.
    pub features: &'static str,
}

fn own_repository() -> PathBuf {
    workspace().join("../..")
}

/// Unpacks a git revision of this repository, once, and returns its directory.
pub fn of_revision(revision: &str) -> Result<PathBuf> {
    let git = || {
        let mut git = Command::new("git");
        git.current_dir(own_repository());
        git
    };
    let commit = output(git().args(["rev-parse", "--verify", &format!("{revision}^{{commit}}")]))?;
    let directory = target().join("revisions").join(commit.trim());
    if !directory.exists() {
        let (archive, staged) = (tempfile::NamedTempFile::new()?, directory.with_extension("new"));
        fs::create_dir_all(&staged)?;
        finish(git().arg("archive").arg("--output").arg(archive.path()).arg(commit.trim()))?;
        finish(Command::new("tar").arg("-xf").arg(archive.path()).current_dir(&staged))?;
        fs::rename(staged, &directory)?;
    }
    Ok(directory)
}

impl Checkout {
    fn directory(self) -> PathBuf {
        self.path.map_or_else(own_repository, PathBuf::from)
    }

    pub fn features(self) -> impl Iterator<Item = &'static str> {
        self.features.split_terminator(',')
    }

    /// Where what is built from it is kept.
    pub fn products(self) -> PathBuf {
        let name = BuildHasherDefault::<DefaultHasher>::new().hash_one((self.directory(), self.features));
        target().join("checkouts").join(format!("{name:016x}"))
    }

    /// The manifest of the `ours` package. For another checkout it is a copy that points there, as a
    /// workspace of its own with this one's dependencies, so that cargo reuses what it has compiled.
    pub fn subject_manifest(self) -> Result<PathBuf> {
        let package = workspace().join("ours");
        let Some(checkout) = self.path else { return Ok(package.join("Cargo.toml")) };
        let root = fs::read_to_string(workspace().join("Cargo.toml"))?;
        let shared =
            root.split_once("[workspace.package]").context("the workspace has no shared settings")?.1;
        let mut text = format!("[workspace]\n[workspace.package]{shared}\n");
        text += &fs::read_to_string(package.join("Cargo.toml"))?;
        // That feature leads to this checkout's allocator, which cannot share a lock file with another.
        text = text.split_inclusive('\n').filter(|line| !line.starts_with("accounts =")).collect();
        for (relative, absolute) in [
            ("../../..", checkout.into()),
            ("../workloads", workspace().join("workloads")),
            ("catalog", workspace().join("catalog")),
            ("../../tests/kit", own_repository().join("tests/kit")),
            ("src/main.rs", package.join("src/main.rs")),
        ] {
            let old = format!("path = {relative:?}");
            ensure!(text.contains(&old), "the manifests no longer say {old}");
            text = text.replace(&old, &format!("path = {absolute:?}"));
        }
        let manifest = self.products().join("Cargo.toml");
        copy(&workspace().join("Cargo.lock"), &manifest.with_extension("lock"))?;
        fs::write(&manifest, text)?;
        Ok(manifest)
    }

    /// Runs the checkout's `cargo preload`, in its own target directory. In a shared one, cargo could
    /// take another checkout's library for this one's.
    pub fn library(self) -> Result<PathBuf> {
        // The library always has the profiler.
        let features: Vec<_> = self.features().filter(|&feature| feature != "profiling").collect();
        let target = if features.is_empty() { self.directory() } else { self.products() }.join("target");
        let cargo = || {
            let mut cargo = Command::new("cargo");
            cargo.current_dir(self.directory()).env("CARGO_TARGET_DIR", &target);
            cargo
        };
        // The alias ends in rustc's flags, so more features can only go into its expansion. For a checkout
        // inside another, cargo joins both aliases, and the inner one comes last.
        let commands = output(cargo().arg("--list"))?;
        let alias =
            commands.lines().find_map(|line| line.trim().strip_prefix("preload ")?.rsplit_once(" rustc "));
        let arguments = alias.context("the checkout has no `cargo preload`")?.1.split_whitespace();
        finish(cargo().args(["rustc", "--features", &features.join(",")]).args(arguments))?;
        let library = self.products().join(LIBRARY);
        copy(&target.join("release").join(LIBRARY), &library)?;
        Ok(library)
    }
}
