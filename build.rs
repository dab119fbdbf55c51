//! Tells the crate two things that `cfg` cannot say on stable Rust.
//!
//! - `forwarding`: this build has no heap of its own, and forwards to the system allocator.
//!   `RSEQ_ALLOC_FORWARDING_REASON` then says why.
//! - `has_cold_path`: the compiler has `core::hint::cold_path`.
//!
//! `cargo preload` sets a third, `late_unwinder`, and `tests/orderings/run` sets `loom`.

use std::env;
use std::process::Command;

/// The sanitizers that watch the heap by replacing `malloc`. The others work with any allocator.
const HEAP_SANITIZERS: [&str; 6] = ["address", "hwaddress", "leak", "memory", "realtime", "thread"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(forwarding, has_cold_path, late_unwinder, loom)");
    if let Some(reason) = reason_to_forward() {
        println!("cargo::rustc-cfg=forwarding");
        println!("cargo::rustc-env=RSEQ_ALLOC_FORWARDING_REASON={reason}");
    }
    if stable_minor_version().is_some_and(|minor| minor >= 95) {
        println!("cargo::rustc-cfg=has_cold_path");
    }
}

fn reason_to_forward() -> Option<&'static str> {
    let cfg = |name| env::var(format!("CARGO_CFG_{name}")).unwrap_or_default();
    let is_supported = ["TARGET_OS", "TARGET_POINTER_WIDTH", "TARGET_ENDIAN"].map(cfg)
        == ["linux", "64", "little"]
        && matches!(&*cfg("TARGET_ARCH"), "x86_64" | "aarch64");
    if !is_supported {
        Some("the target is not Linux on x86_64 or aarch64")
    } else if env::var_os("CARGO_CFG_MIRI").is_some() {
        Some("the program runs under Miri")
    } else if cfg("SANITIZE").split(',').any(|name| HEAP_SANITIZERS.contains(&name)) {
        Some("the program is built with a sanitizer")
    } else {
        env::var_os("CARGO_FEATURE_SYSTEM").map(|_| "the cargo feature `system` asks for it")
    }
}

/// The latest Rust release whose features the compiler surely has: 95 for 1.95.
fn stable_minor_version() -> Option<u32> {
    let output = Command::new(env::var_os("RUSTC")?).arg("--version").output().ok()?;
    let version = String::from_utf8(output.stdout).ok()?;
    let minor: u32 = version.split('.').nth(1)?.parse().ok()?;
    Some(minor - u32::from(version.contains("nightly") || version.contains("-dev")))
}
