//! The allocator's lowest layers, compiled again so that the fuzz targets can reach their parsers.

#![allow(dead_code, unused_imports, reason = "the targets use only the parsers")]
#![allow(clippy::new_without_default, reason = "these types are private in the allocator")]

#[path = "../../src/system/cgroup/fake.rs"]
pub mod fake_files;
#[path = "../../src/settings/mod.rs"]
pub mod settings;
#[path = "../../src/system/mod.rs"]
pub mod system;
