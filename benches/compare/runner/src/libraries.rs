//! The peers as shared libraries, and the check that a preloaded library serves `malloc`.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::build::{copy, finish, output, target, workspace};
use crate::process::clean_command;

/// Where a peer's library comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Library {
    /// The name by which the loader finds Debian's build.
    System(&'static str),
    /// The sources in this crate, which the peer's Rust subject uses too, and the compiler's command.
    Compiled { package: &'static str, command: &'static str },
}

/// Debian has only mimalloc 2. The options of both are those of their own release builds.
pub const MIMALLOC: Library = Library::Compiled {
    package: "libmimalloc-sys",
    command: "cc -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB -DMI_SHARED_LIB_EXPORT -DMI_BUILD_RELEASE \
              -fno-builtin-malloc -Ic_src/mimalloc/v3/include c_src/mimalloc/v3/src/static.c",
};
pub const SNMALLOC: Library = Library::Compiled {
    package: "snmalloc-sys",
    command: "c++ -std=c++20 -mcx16 -mprfchw -DSNMALLOC_USE_WAIT_ON_ADDRESS=1 -DSNMALLOC_PLATFORM_HAS_GETENTROPY \
              -DSNMALLOC_HAS_LINUX_FUTEX_H -DSNMALLOC_USE_CXX11_THREAD_ATEXIT_DIRECT \
              -DSNMALLOC_EXPORT=__attribute__((visibility(\"default\"))) -Wl,--as-needed -Iupstream/src \
              upstream/src/snmalloc/override/malloc.cc upstream/src/snmalloc/override/new.cc",
};
const SHARED_OPTIONS: &str =
    "-O3 -DNDEBUG -shared -fPIC -pthread -fvisibility=hidden -ftls-model=initial-exec";

impl Library {
    /// What to put in `LD_PRELOAD`, compiled first if need be.
    pub fn provide(self) -> Result<PathBuf> {
        let (package, command) = match self {
            Self::System(name) => return Ok(name.into()),
            Self::Compiled { package, command } => (package, command),
        };
        let (sources, version) = sources_of(package)?;
        let path = target().join("libraries").join(format!("{package}-{version}.so"));
        if !path.exists() {
            let (compiler, arguments) = command.split_once(' ').context("the command has no arguments")?;
            let built = tempfile::NamedTempFile::new()?.into_temp_path();
            let mut compiler = Command::new(compiler);
            compiler.current_dir(sources).args(SHARED_OPTIONS.split(' ')).args(arguments.split(' '));
            finish(compiler.arg("-o").arg(&built))?;
            copy(&built, &path)?;
        }
        Ok(path)
    }
}

/// The directory and the version of a package in this workspace's lock file.
fn sources_of(name: &str) -> Result<(PathBuf, String)> {
    let arguments = ["metadata", "--format-version=1", "--filter-platform=host-tuple"];
    let metadata = output(Command::new("cargo").args(arguments).current_dir(workspace()))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let find = || {
        let package = metadata["packages"].as_array()?.iter().find(|package| package["name"] == name)?;
        Some((
            Path::new(package["manifest_path"].as_str()?).parent()?.into(),
            package["version"].as_str()?.into(),
        ))
    };
    find().with_context(|| format!("the workspace does not use {name}"))
}

/// Asks the loader where `malloc` is bound. Some builds of the peers load well and replace nothing.
pub fn ensure_serves_malloc(library: &Path) -> Result<()> {
    let mut shell = clean_command("sh", &std::env::temp_dir());
    shell.args(["-c", ":"]).env("LD_PRELOAD", library).envs([("LD_BIND_NOW", "1"), ("LD_DEBUG", "bindings")]);
    let log = String::from_utf8_lossy(&shell.output()?.stderr).into_owned();
    let binding = format!("{} [0]: normal symbol `malloc'", library.display());
    ensure!(log.contains(&binding), "{} is missing, or does not define malloc", library.display());
    Ok(())
}
