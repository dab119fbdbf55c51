//! Accounts that end before their blocks do, in great numbers, and beside `fork`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread;

use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};
use testkit::Random;

use crate::support::resident_bytes;
use crate::support::stress::any_size;
use crate::*;

#[test]
fn the_global_allocator_gives_no_warning_even_if_it_guards_every_block() {
    let dense = [("RSEQ_ALLOC_GUARD", "on"), ("RSEQ_ALLOC_GUARD_BYTES", "1")];
    for settings in [&[][..], &[("RSEQ_ALLOC_HARD_LIMIT", "1G")], &dense] {
        let outcome = in_child(settings, || _ = Account::new("tenant"));
        outcome.assert_passed(settings);
        assert!(!outcome.stderr.contains("global_allocator"), "{}", outcome.stderr);
    }
}

#[test]
fn blocks_stay_with_their_account_after_its_last_handle_is_dropped() {
    in_both_modes(|| {
        let mut blocks = blocks_in(&Account::new("gone"), 3, MIB);
        let heir = Account::new("heir");
        blocks.pop();
        blocks[0].reserve_exact(4 * MIB);
        assert_eq!(listed(), [("gone".into(), 5 * MIB), ("heir".into(), 0)]);
        drop(blocks);
        assert_eq!((listed(), heir.peak_bytes()), (vec![("heir".into(), 0)], 0));
    });
}

#[test]
fn a_thread_that_is_left_in_a_closed_account_is_never_charged_to_a_later_one() {
    in_both_modes(|| {
        std::mem::forget(Account::new("forgotten").enter());
        // Each of these gets the same record.
        for _ in 0..70_000 {
            let heir = Account::new("heir");
            let _block = block(9 * KIB);
            assert_eq!((heir.peak_bytes(), Account::current()), (0, None));
        }
    });
}

#[test]
fn a_hundred_thousand_short_lived_accounts_leak_nothing() {
    let queries = |count| {
        let (sender, results) = mpsc::sync_channel(16);
        let consumer = thread::spawn(|| results.into_iter().for_each(drop));
        for query in 0..count {
            let account = Account::new(format!("tenant {query}")).child("query");
            sender.send(within(&account, || [block(10_000), block(500)])).unwrap();
        }
        drop(sender);
        consumer.join().unwrap();
        rseq_alloc::release_free_memory();
        (resident_bytes(), rseq_alloc::stats().in_use_bytes)
    };
    in_both_modes(|| {
        let (before, after) = (queries(2000), queries(100_000));
        // Twenty bytes for each account would show.
        assert!(after.0 < before.0 + 3 * MIB / 2 && after.1 < before.1 + 64 * KIB, "{before:?} {after:?}");
        assert_eq!(listed(), []);
    });
}

/// Makes accounts, and swaps their blocks for other threads', which it resizes or frees.
fn trade(seed: u64, lasting: &Account, market: &[Mutex<Vec<u8>>], goes_on: impl Fn(usize) -> bool) {
    let mut random = Random::new(seed);
    for _ in (0..).take_while(|&round| goes_on(round)) {
        let brief = Account::new("brief");
        let children = [brief.child("child"), lasting.child("child").child("grandchild")];
        let accounts = [&brief, lasting, &children[0], &children[1]];
        let _entered = accounts.get(random.below(5)).map(|account| account.enter());
        let mut block = block([16, 3000, 9 * KIB][random.below(3)]);
        std::mem::swap(&mut block, &mut market[random.below(market.len())].lock().unwrap());
        if random.below(2) == 0 {
            block.reserve_exact(any_size(&mut random));
        }
    }
}

#[test]
fn every_charge_is_credited_once_while_threads_trade_blocks_and_a_reader_lists_them() {
    in_both_modes(|| {
        let (lasting, market) = (Account::new("lasting"), [const { Mutex::new(Vec::new()) }; 8]);
        thread::scope(|scope| {
            let (lasting, market) = (&lasting, &market);
            let traders = [1, 2, 3, 4]
                .map(|seed| scope.spawn(move || trade(seed, lasting, market, |round| round < 60_000)));
            while !traders.iter().all(|trader| trader.is_finished()) {
                let rows = rseq_alloc::detailed_stats().accounts;
                assert!(
                    rows.len() <= 2 && rows.iter().all(|row| row.live_bytes <= row.peak_bytes.min(64 * MIB))
                );
            }
        });
        drop(market);
        assert_eq!(listed(), [("lasting".into(), 0)]);
        assert!(lasting.peak_bytes() > 0);
    });
}

#[test]
fn a_forked_child_has_its_parents_accounts_and_no_lock_that_is_held() {
    in_both_modes(|| {
        let (lasting, market) = (Account::new("lasting"), [const { Mutex::new(Vec::new()) }; 8]);
        let (inherited, done) = (Account::new("inherited"), AtomicBool::new(false));
        let mut blocks = blocks_in(&inherited, 2, MIB);
        // SAFETY: the child only allocates, which this allocator allows, and exits.
        let mut child_passes = |_| match unsafe { fork() }.unwrap() {
            ForkResult::Parent { child } => waitpid(child, None) == Ok(WaitStatus::Exited(child, 0)),
            ForkResult::Child => {
                alarm::set(20);
                blocks.pop();
                let own = Account::new("own");
                // These reach every table of samples.
                let _blocks = blocks_in(&own, 1024, 512 * KIB);
                let is_right = (inherited.live_bytes(), own.live_bytes()) == (MIB, 512 * MIB);
                // SAFETY: ends the process.
                unsafe { libc::_exit((!is_right).into()) }
            }
        };
        let all_passed = thread::scope(|scope| {
            let (lasting, market, done) = (&lasting, &market, &done);
            for seed in 0..3 {
                scope.spawn(move || trade(seed, lasting, market, |_| !done.load(Ordering::Relaxed)));
            }
            let all_passed = (0..100).all(&mut child_passes);
            done.store(true, Ordering::Relaxed);
            all_passed
        });
        assert!(all_passed);
    });
}

#[test]
fn a_handle_from_current_is_to_the_threads_own_account_while_others_close_and_reuse_it() {
    in_both_modes(|| {
        let (sender, accounts) = mpsc::sync_channel::<Account>(0);
        let closer = thread::spawn(|| {
            let mut heirs = Vec::new();
            for account in accounts {
                heirs.clear();
                drop(account);
                heirs.extend(["heir"; 4].map(Account::new));
            }
        });
        for _ in 0..1000 {
            let account = Account::new("closing");
            std::mem::forget(account.enter());
            sender.send(account).unwrap();
            while let Some(current) = Account::current() {
                let description = within(&Account::none(), || format!("{current:?}"));
                assert!(description.contains("closing"), "{description}");
                drop(current);
                thread::yield_now();
            }
        }
        std::mem::forget(Account::none().enter());
        drop(sender);
        closer.join().unwrap();
    });
}
