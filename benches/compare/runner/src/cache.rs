//! The peers' runs of cases about memory, kept so that a rerun measures only ours.

use std::collections::BTreeMap;
use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::Result;

use crate::build::target;
use crate::recorder::machine;
use crate::results::Run;

/// Where Debian keeps the programs and libraries that a command may name without a path.
const SYSTEM_DIRECTORIES: [&str; 2] = ["/usr/bin", "/usr/lib/x86_64-linux-gnu"];

/// The place for one run.
pub struct Entry(PathBuf);

impl Entry {
    /// It is named after the machine, the command's arguments, the libraries that it loads, and a
    /// `recipe` that stands for the program.
    pub fn new(command: &Command, recipe: &str, round: usize) -> Self {
        let mut hasher = DefaultHasher::new();
        (machine(), recipe, round, command.get_args().collect::<Vec<_>>()).hash(&mut hasher);
        fingerprint(Path::new("libc.so.6")).hash(&mut hasher);
        for (name, value) in command.get_envs().filter(|&(name, _)| name != "PATH") {
            match value {
                Some(library) if name == "LD_PRELOAD" => fingerprint(library.as_ref()).hash(&mut hasher),
                _ => (name, value).hash(&mut hasher),
            }
        }
        Self(target().join("cache").join(format!("{:016x}.json", hasher.finish())))
    }

    pub fn load(&self) -> Option<Run> {
        serde_json::from_slice(&fs::read(&self.0).ok()?).ok()
    }

    /// A run that failed is not kept.
    pub fn save(&self, run: &Run) -> Result<()> {
        if run.outcome.is_ok() {
            self.0.parent().map(fs::create_dir_all).transpose()?;
            fs::write(&self.0, serde_json::to_vec(run)?)?;
        }
        Ok(())
    }
}

pub fn fingerprint(file: &Path) -> u64 {
    static KNOWN: Mutex<BTreeMap<PathBuf, u64>> = Mutex::new(BTreeMap::new());
    *KNOWN.lock().expect("hashing does not panic").entry(file.into()).or_insert_with(|| {
        // An absolute path replaces the directory that it is joined to.
        let contents =
            SYSTEM_DIRECTORIES.iter().find_map(|directory| fs::read(Path::new(directory).join(file)).ok());
        let mut hasher = DefaultHasher::new();
        (file.file_name(), contents).hash(&mut hasher);
        hasher.finish()
    })
}
