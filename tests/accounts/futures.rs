//! Futures that run in an account, polled by hand and by tokio.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

use crate::*;

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }
}

impl Wakes {
    fn take(&self) -> usize {
        self.0.swap(0, Ordering::SeqCst)
    }
}

/// Keeps a mebibyte from each poll, and never ends.
fn hoarder() -> impl Future<Output = ()> {
    let mut kept = Vec::with_capacity(100);
    poll_fn(move |_| {
        kept.push(block(MIB));
        Poll::Pending
    })
}

#[test]
fn a_scope_follows_its_task_between_threads_and_cancelling_it_frees_for_the_account() {
    in_both_modes(|| {
        let account = Account::new("task");
        let mut task = Box::pin(account.scope(hoarder()));
        for polls in 1..=5 {
            let poll = || (task.as_mut().poll(&mut Context::from_waker(Waker::noop())), block(8 * MIB));
            let _between_polls = thread::scope(|scope| scope.spawn(poll).join().unwrap());
            assert_eq!(account.live_bytes(), polls * MIB);
        }
        drop(task);
        assert_eq!((account.live_bytes(), account.peak_bytes()), (0, 5 * MIB));
    });
}

#[test]
fn a_task_that_panics_leaves_its_thread_outside_the_account() {
    in_both_modes(|| {
        std::panic::set_hook(Box::new(|_| {}));
        let (account, mut context) = (Account::new("task"), Context::from_waker(Waker::noop()));
        let mut plain = pin!(account.scope(async { panic!() }));
        let mut limited = pin!(account.scope_within_limit(async { panic!() }));
        assert!(catch_unwind(AssertUnwindSafe(|| plain.as_mut().poll(&mut context))).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| limited.as_mut().poll(&mut context))).is_err());
        let _outside = block(MIB);
        assert!(account.peak_bytes() < MIB);
    });
}

#[test]
fn tasks_that_share_tokios_workers_keep_their_own_accounts() {
    in_both_modes(|| {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(4).build().unwrap();
        let start = |count: usize| {
            let (account, mut kept) = (Account::new("task"), Vec::with_capacity(count));
            let task = runtime.spawn(account.scope(async move {
                while kept.len() < count {
                    kept.push(block(MIB));
                    tokio::task::yield_now().await;
                }
                kept
            }));
            (count, account, task)
        };
        for (count, account, task) in (1..=40).map(start).collect::<Vec<_>>() {
            let _kept = runtime.block_on(task).unwrap();
            // Yielding may grow a small list of tokio's.
            assert_eq!(account.live_bytes() / MIB, count);
        }
    });
}

#[test]
fn a_runaway_ends_in_the_poll_that_passes_the_limit_and_its_memory_is_freed() {
    in_both_modes(|| {
        let (account, mut context) = (Account::new("query"), Context::from_waker(Waker::noop()));
        account.set_limit(3 * MIB);
        let mut task = pin!(account.scope_within_limit(hoarder()));
        (0..3).for_each(|_| assert!(task.as_mut().poll(&mut context).is_pending()));
        let Poll::Ready(Err(error)) = task.as_mut().poll(&mut context) else { panic!("it goes on") };
        assert_eq!((error.live_bytes, error.limit_bytes, account.live_bytes()), (4 * MIB, 3 * MIB, 0));
        assert_eq!(pin!(account.scope_within_limit(async { 7 })).poll(&mut context), Poll::Ready(Ok(7)));
    });
}

#[test]
fn a_sleeping_task_is_woken_when_another_thread_or_a_new_limit_takes_the_account_over() {
    in_both_modes(|| {
        let (account, wakes) = (Account::new("query"), Arc::new(Wakes::default()));
        let waker = Waker::from(wakes.clone());
        let mut context = Context::from_waker(&waker);
        account.set_limit(MIB);
        let mut task = pin!(account.scope_within_limit(pending::<()>()));
        // The task moves to another runtime.
        assert!(task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        assert!(task.as_mut().poll(&mut context).is_pending());
        let _kept = within(&account, || block(MIB));
        assert_eq!(wakes.take(), 0);

        // The excess has gone by the next poll, so the task sleeps again.
        thread::scope(|scope| _ = scope.spawn(|| drop(within(&account, || block(MIB)))));
        assert!(wakes.take() == 1 && task.as_mut().poll(&mut context).is_pending());

        account.set_limit(0);
        assert!(wakes.take() == 1 && matches!(task.poll(&mut context), Poll::Ready(Err(_))));
    });
}

#[test]
fn a_cancelled_task_leaves_no_waker_behind() {
    in_both_modes(|| {
        let (account, wakes) = (Account::new("tenant"), Arc::new(Wakes::default()));
        let waker = Waker::from(wakes.clone());
        let mut task = Box::pin(account.scope_within_limit(pending::<()>()));
        assert!(task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        drop((task, waker));
        assert_eq!(Arc::strong_count(&wakes), 1);
    });
}

#[test]
fn no_wake_is_lost_when_the_limit_is_passed_just_as_a_task_goes_to_sleep() {
    const ROUNDS: usize = 20_000;
    in_both_modes(|| {
        let (account, wakes) = (Account::new("query"), Arc::new(Wakes::default()));
        let (waker, meet) = (Waker::from(wakes.clone()), Barrier::new(2));
        account.set_limit(0);
        let lost = thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..ROUNDS {
                    meet.wait();
                    let excess = within(&account, || block(9 * KIB));
                    meet.wait();
                    drop(excess);
                    meet.wait();
                }
            });
            let is_lost = |round: &usize| {
                // The other thread is let go from inside the poll, and is given a varying start.
                let mut task = pin!(account.scope_within_limit(poll_fn(|_| {
                    meet.wait();
                    (0..round % 500).for_each(|_| std::hint::spin_loop());
                    Poll::<()>::Pending
                })));
                let sleeps = task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending();
                meet.wait();
                let is_woken = wakes.take() > 0;
                meet.wait();
                sleeps && !is_woken
            };
            (0..ROUNDS).filter(is_lost).count()
        });
        assert_eq!(lost, 0);
    });
}

#[test]
fn a_sleeping_query_is_woken_when_a_sibling_takes_their_tenant_over() {
    in_both_modes(|| {
        let (tenant, wakes) = (Account::new("tenant"), Arc::new(Wakes::default()));
        let waker = Waker::from(wakes.clone());
        let mut context = Context::from_waker(&waker);
        tenant.set_limit(2 * MIB);
        let mut task = pin!(tenant.child("sleeper").scope_within_limit(pending::<()>()));
        assert!(task.as_mut().poll(&mut context).is_pending());
        let sibling = tenant.child("sibling");
        sibling.set_limit(0);
        let _over_its_own = within(&sibling, || block(MIB));
        assert_eq!(wakes.take(), 0);
        let _over_the_tenants = within(&sibling, || block(2 * MIB));
        let Poll::Ready(Err(error)) = task.poll(&mut context) else { panic!("it goes on") };
        assert_eq!((wakes.take(), error.live_bytes, error.limit_bytes), (1, 3 * MIB, 2 * MIB));
    });
}

#[test]
fn a_forked_child_runs_its_own_wakers_and_none_of_its_parents() {
    in_both_modes(|| {
        let (account, wakes) = (Account::new("query"), [(); 2].map(|()| Arc::new(Wakes::default())));
        let [parents, childs] = wakes.clone().map(Waker::from);
        account.set_limit(MIB);
        let [mut left, mut resumed] = [(); 2].map(|()| Box::pin(account.scope_within_limit(pending::<()>())));
        assert!(left.as_mut().poll(&mut Context::from_waker(&parents)).is_pending());
        assert!(resumed.as_mut().poll(&mut Context::from_waker(&childs)).is_pending());
        probes::in_forked_child(|| {
            assert!(resumed.as_mut().poll(&mut Context::from_waker(&childs)).is_pending());
            let _excess = within(&account, || block(2 * MIB));
            account.set_limit(0);
            drop(left);
            assert_eq!(wakes.each_ref().map(|wakes| wakes.take()), [0, 1]);
        });
    });
}

#[test]
fn the_futures_can_be_named_as_a_services_future_must() {
    trait Service {
        type Future: Future + Send + Unpin + std::fmt::Debug;
        fn call(&self) -> Self::Future;
    }
    impl Service for Account {
        type Future = rseq_alloc::Scope<rseq_alloc::ScopeWithinLimit<std::future::Ready<u8>>>;
        fn call(&self) -> Self::Future {
            self.scope(self.child("request").scope_within_limit(std::future::ready(7)))
        }
    }
    let reply = pin!(Account::new("service").call()).poll(&mut Context::from_waker(Waker::noop()));
    assert_eq!(reply, Poll::Ready(Ok(7)));
}
