//! Callbacks that hear of a limit being passed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rseq_alloc::OverLimitGuard;

use crate::*;

/// Only a call that is lost takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

fn limited(bytes: usize) -> Account {
    let account = Account::new("limited");
    account.set_limit(bytes);
    account
}

fn listen(account: &Account) -> (OverLimitGuard, Receiver<()>) {
    let (sender, calls) = channel();
    (account.on_over_limit(move || _ = sender.send(())), calls)
}

/// Waits until every callback that is due has run. The second call comes from a later look than the first.
fn settle() {
    let account = limited(0);
    let _excess = within(&account, || block(MIB));
    for _ in 0..2 {
        let (_guard, calls) = listen(&account);
        calls.recv_timeout(PATIENCE).unwrap();
    }
}

fn count(calls: &Receiver<()>) -> usize {
    settle();
    calls.try_iter().count()
}

#[test]
fn code_that_never_yields_hears_of_its_limit_from_another_thread() {
    in_both_modes(|| {
        for size in [100, 9 * KIB, 2 * MIB] {
            let (query, (sender, calls)) = (limited(MIB), channel());
            let _guard = query.on_over_limit(move || _ = sender.send((thread::current().id(), block(MIB))));
            let (mut rows, _entered) = (Vec::new(), query.enter());
            while !query.is_over_limit() {
                rows.push(block(size));
            }
            assert_ne!(calls.recv_timeout(PATIENCE).unwrap().0, thread::current().id());
        }
    });
}

#[test]
fn a_callback_runs_for_each_passing_and_each_further_eighth_and_at_no_other_time() {
    in_both_modes(|| {
        let account = limited(16 * MIB);
        let (_guard, calls) = listen(&account);
        let mut rows = blocks_in(&account, 16, MIB);
        assert_eq!(count(&calls), 0);
        for expected in [1, 0, 1, 0, 1] {
            rows.extend(blocks_in(&account, 1, MIB));
            assert_eq!(count(&calls), expected, "{account:?}");
        }
        rows.clear();
        assert_eq!(count(&calls), 0);
        // The excess has gone before the callback can look.
        drop(blocks_in(&account, 1, 17 * MIB));
        assert_eq!(count(&calls), 1);
        let (_later_guard, later_calls) = listen(&account);
        assert_eq!(count(&later_calls), 0);
    });
}

#[test]
fn a_callback_runs_if_the_account_is_over_already_or_its_limit_is_lowered() {
    in_both_modes(|| {
        let account = limited(4 * MIB);
        let (_rows, (_guard, calls)) = (blocks_in(&account, 2, MIB), listen(&account));
        account.set_limit(2 * MIB);
        assert_eq!(count(&calls), 0);
        account.set_limit(MIB);
        let (_late_guard, late_calls) = listen(&account);
        assert_eq!([&calls, &late_calls].map(count), [1, 1]);
    });
}

#[test]
fn a_callback_hears_of_ancestors_and_not_of_siblings_or_children() {
    in_both_modes(|| {
        let tenant = limited(8 * MIB);
        let accounts = [tenant.child("runaway"), tenant.child("sibling"), tenant, limited(0)];
        accounts[0].set_limit(MIB);
        let listeners = accounts.each_ref().map(listen);
        let counts = || listeners.each_ref().map(|(_, calls)| count(calls));
        let _first = within(&accounts[0], || block(2 * MIB));
        assert_eq!(counts(), [1, 0, 0, 0]);
        let _second = within(&accounts[1], || block(7 * MIB));
        assert_eq!(counts(), [1, 1, 1, 0]);
    });
}

#[test]
fn no_call_is_lost_when_the_limit_is_passed_just_as_the_callback_is_added() {
    in_both_modes(|| {
        for round in 0..300 {
            let account = limited(0);
            thread::scope(|scope| {
                let excess = scope.spawn(account.bind(|| block(9 * KIB)));
                (0..round * 20).for_each(|_| std::hint::spin_loop());
                let (_guard, calls) = listen(&account);
                calls.recv_timeout(PATIENCE).unwrap();
                excess.join().unwrap();
            });
        }
    });
}

#[test]
fn dropping_a_guard_waits_for_a_call_that_is_under_way_and_cancels_the_next() {
    in_both_modes(|| {
        let (account, (sender, calls)) = (limited(0), channel());
        let has_returned = Arc::new(AtomicBool::new(false));
        let flag = has_returned.clone();
        let guard = account.on_over_limit(move || {
            sender.send(()).unwrap();
            thread::sleep(Duration::from_millis(100));
            flag.store(true, Ordering::SeqCst);
        });
        let _first = within(&account, || block(MIB));
        calls.recv_timeout(PATIENCE).unwrap();
        drop(guard);
        assert!(has_returned.load(Ordering::SeqCst) && Arc::strong_count(&has_returned) == 1);
        let _second = within(&account, || block(MIB));
        assert_eq!(count(&calls), 0);
    });
}

#[test]
fn a_callback_may_drop_its_own_guard_and_others_and_add_callbacks() {
    in_both_modes(|| {
        let (account, guards) = (limited(0), Arc::new(Mutex::new(Vec::new())));
        let (sender, added) = channel();
        for _ in 0..3 {
            let (same_account, all_guards, sender) = (account.clone(), guards.clone(), sender.clone());
            guards.lock().unwrap().push(account.on_over_limit(move || {
                all_guards.lock().unwrap().clear();
                sender.send(listen(&same_account)).unwrap();
            }));
        }
        drop(sender);
        let _excess = within(&account, || block(MIB));
        // This ends once all three callbacks have been dropped.
        let added: Vec<_> = added.iter().collect();
        assert_eq!((added.len(), count(&added[0].1)), (1, 1));
    });
}

#[test]
fn a_callback_that_panics_stops_neither_itself_nor_others() {
    in_both_modes(|| {
        std::panic::set_hook(Box::new(|_| {}));
        let (account, (sender, calls)) = (limited(0), channel());
        let _guard = account.on_over_limit(move || panic!("{:?}", sender.send(())));
        for _ in 0..2 {
            let _excess = within(&account, || block(MIB));
            assert_eq!(count(&calls), 1);
        }
    });
}

#[test]
fn a_forked_child_runs_its_own_callbacks_and_none_of_its_parents() {
    in_both_modes(|| {
        let (account, busy) = (limited(MIB), limited(0));
        let (guard, parents_calls) = listen(&account);
        // The fork catches this one while it runs.
        let ((started, has_started), (resume, may_resume)) = (channel(), channel::<()>());
        let running = busy.on_over_limit(move || _ = started.send(()).map(|()| may_resume.recv()));
        let _excess = within(&busy, || block(MIB));
        has_started.recv().unwrap();
        let mut inherited = Some((guard, running));
        probes::in_forked_child(|| {
            nix::unistd::alarm::set(60);
            let (_guard, calls) = listen(&account);
            let _excess = within(&account, || block(2 * MIB));
            assert_eq!([&calls, &parents_calls].map(count), [1, 0]);
            inherited = None;
        });
        drop(resume);
        let _excess = within(&account, || block(2 * MIB));
        assert_eq!(count(&parents_calls), 1);
    });
}

#[test]
fn callbacks_share_one_thread_which_ends_after_the_last_and_starts_again() {
    let threads = || {
        let name = |task: std::io::Result<std::fs::DirEntry>| std::fs::read(task?.path().join("comm"));
        let names = std::fs::read_dir("/proc/self/task").unwrap().flat_map(name);
        names.filter(|name| name == b"rseq-alloc-acct\n").count()
    };
    let body = || {
        let listeners = [(); 20].map(|()| listen(&limited(0)));
        settle();
        assert_eq!(threads(), 1);
        drop(listeners);
        probes::eventually("the thread has ended", || threads() == 0);
        settle();
        assert_eq!(listed(), []);
    };
    in_child(&[], body).assert_passed(&[]);
}
