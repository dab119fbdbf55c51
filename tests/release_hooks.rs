//! RDMA libraries hook libc's calls to learn that pages which they have registered are gone.

#![cfg(not(any(forwarding, target_feature = "crt-static")))]

mod support;

use std::process::Command;

use support::artifacts::{c_library, release_hooks_program};
use support::{VARIANTS, run};

fn assert_hooks_hear_every_release(kind: &str) {
    for variant in VARIANTS {
        let mut command = Command::new(release_hooks_program());
        let outcome = run(command.arg(kind).env("LD_PRELOAD", c_library()).envs(variant.iter().copied()));
        assert!(outcome.status.success() && outcome.stdout == "passed\n", "{variant:?}: {outcome:?}");
    }
}

#[test]
fn hooks_on_munmap_mremap_and_madvise_hear_every_release() {
    assert_hooks_hear_every_release("listening");
}

#[test]
fn a_hook_may_allocate_and_free() {
    assert_hooks_hear_every_release("allocating");
}
