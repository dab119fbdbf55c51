//! Accounts: their figures, their futures, and the reports that name them.

#![cfg(all(feature = "accounts", not(forwarding)))]

mod support;

mod accounts {
    mod callbacks;
    mod carried;
    mod children;
    mod figures;
    mod futures;
    mod lives;
    mod reports;
    #[cfg(feature = "tracing")]
    mod spans;
}

use std::hint::black_box;

use rseq_alloc::Account;
use support::{PER_CPU, PER_THREAD, in_child, probes};

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

#[track_caller]
fn in_both_modes(body: impl Fn()) {
    for mode in [PER_CPU, PER_THREAD] {
        in_child(&[mode], &body).assert_passed(&[mode]);
    }
}

/// A block that is never touched.
fn block(size: usize) -> Vec<u8> {
    black_box(Vec::with_capacity(size))
}

fn within<T>(account: &Account, work: impl FnOnce() -> T) -> T {
    let _entered = account.enter();
    work()
}

fn listed() -> Vec<(String, usize)> {
    rseq_alloc::detailed_stats().accounts.into_iter().map(|row| (row.name, row.live_bytes)).collect()
}

/// The list itself is outside the account.
fn blocks_in(account: &Account, count: usize, size: usize) -> Vec<Vec<u8>> {
    let mut blocks = Vec::with_capacity(count);
    within(account, || blocks.resize_with(count, || block(size)));
    blocks
}
