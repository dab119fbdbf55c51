//! Spans of `tracing` that carry an account.

use tracing::{Instrument, Span, info_span};
use tracing_subscriber::prelude::*;

use crate::*;

fn with_layer(body: impl Fn()) {
    let body = || {
        tracing_subscriber::registry().with(rseq_alloc::AccountLayer::new()).init();
        body();
    };
    in_child(&[], body).assert_passed(&[]);
}

#[test]
fn a_library_that_passes_its_span_to_tasks_and_threads_passes_the_account() {
    async fn library() -> [Vec<u8>; 3] {
        let task = tokio::spawn(async { block(MIB) }.in_current_span());
        let span = Span::current();
        let blocking = tokio::task::spawn_blocking(move || {
            let _entered = info_span!(parent: &span, "step").entered();
            block(2 * MIB)
        });
        [task.await.unwrap(), blocking.await.unwrap(), tokio::spawn(async { block(8 * MIB) }).await.unwrap()]
    }
    with_layer(|| {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
        let tenant = Account::new("tenant");
        let _rows = runtime.block_on(library().instrument(within(&tenant, || info_span!("request"))));
        assert_eq!((tenant.live_bytes() / MIB, Account::current()), (3, None));
    });
}

#[test]
fn spans_may_be_exited_in_any_order_and_one_with_no_account_changes_nothing() {
    with_layer(|| {
        let accounts = ["outer", "first", "second"].map(Account::new);
        let [_, first, second] = accounts.each_ref().map(|account| within(account, || info_span!("span")));
        let plain = info_span!("plain");
        let _outer = accounts[0].enter();
        let is_in = |index: usize| Account::current().as_ref() == Some(&accounts[index]);
        let (in_first, in_second, in_plain) = (first.enter(), second.enter(), plain.enter());
        assert!(first.in_scope(|| is_in(1)) && is_in(2));
        drop(in_first);
        assert!(is_in(2));
        drop(in_second);
        assert!(is_in(0));
        drop(in_plain);
        assert!(is_in(0));
    });
}

#[test]
fn a_span_keeps_its_account_open_and_no_longer() {
    with_layer(|| {
        let span = Account::new("query").bind(|| info_span!("query"))();
        let rows = span.in_scope(|| block(MIB));
        assert_eq!(listed()[0].1 / MIB, 1);
        let left_in_it = span.in_scope(Account::current).unwrap();
        std::mem::forget(left_in_it.enter());
        drop((span, rows, left_in_it));
        assert_eq!(Account::current(), None);
    });
}
