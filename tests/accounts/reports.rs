//! Accounts in the statistics and in profiles.

use rseq_alloc::detailed_stats;

use crate::*;

/// It would end a label, a line, a frame, an element and a C string, and clear a terminal.
const ODD_NAME: &str = "a\"} 1\nb\\;</title><script>\x1b[2J\0é 12";

#[test]
fn the_largest_names_are_listed_and_the_rest_are_one_sum() {
    in_both_modes(|| {
        let hold = |name: String, mebibytes| {
            let account = Account::new(name);
            (blocks_in(&account, mebibytes, MIB), account)
        };
        let _tenants: Vec<_> = (1..=40).map(|size| hold(format!("tenant {size}"), size)).collect();
        let _queries = [20, 30].map(|size| hold("query".into(), size));
        let stats = detailed_stats();
        let rows: Vec<_> = stats
            .accounts
            .iter()
            .map(|row| (&*row.name, row.live_bytes / MIB, row.peak_bytes / MIB))
            .collect();
        assert_eq!(rows[..2], [("query", 50, 50), ("tenant 40", 40, 40)]);
        assert_eq!((rows.len(), rows[31].0, stats.other_accounts_bytes), (32, "tenant 10", 45 * MIB));
        let metrics = stats.prometheus().to_string();
        assert_eq!(metrics.matches("{account=").count(), 2 * 32);
        assert!(metrics.contains("\nrseq_alloc_account_live_bytes{account=\"query\"} 52428800\n"));
        assert!(metrics.contains("\nrseq_alloc_other_accounts_bytes 47185920\n"));
    });
}

#[test]
fn the_peak_of_a_name_is_that_of_all_its_accounts_together_and_outlasts_them() {
    let figures = || {
        let rows = detailed_stats().accounts;
        rows.iter().map(|row| (row.live_bytes / MIB, row.peak_bytes / MIB)).collect::<Vec<_>>()
    };
    let query = |mebibytes| blocks_in(&Account::new("acme"), mebibytes, MIB);
    in_both_modes(|| {
        let (first, lasting) = (query(5), Account::new("acme"));
        // No reading sees these.
        drop([query(50), query(50)]);
        assert_eq!(figures(), [(5, 105)]);
        drop(first);
        let queries = [(); 8].map(|()| query(50));
        assert_eq!(figures(), [(400, 400)]);
        drop(queries);
        assert_eq!((figures(), lasting.peak_bytes()), (vec![(0, 400)], 0));
        drop(lasting);
        assert_eq!(figures(), []);

        let first = Account::new("acme");
        drop([query(2), blocks_in(&first, 1, MIB)]);
        assert_eq!(figures(), [(0, 3)]);
    });
}

#[test]
fn children_show_under_their_top_level_name_however_many_there_are() {
    in_both_modes(|| {
        #[cfg(feature = "profiling")]
        {
            rseq_alloc::profiling::set_sample_bytes(KIB);
            rseq_alloc::profiling::start();
        }
        let tenant = Account::new("acme");
        let query = |number| {
            let query = tenant.child(format!("query {number}"));
            (within(&query, || block(MIB)), query)
        };
        let _queries: Vec<_> = (0..1000).map(query).collect();
        assert_eq!((listed(), detailed_stats().other_accounts_bytes), (vec![("acme".into(), 1000 * MIB)], 0));
        #[cfg(feature = "profiling")]
        {
            let split = rseq_alloc::profiling::heap().split_by_account().live_flame_graph();
            assert!(
                split.contains("acme&apos; (1,048,576,000 bytes") && !split.contains("&apos;query"),
                "{split}"
            );
        }
    });
}

#[test]
fn a_name_stays_text_in_the_statistics() {
    in_both_modes(|| {
        let _accounts = [ODD_NAME, &format!("x{}", "é".repeat(500))].map(Account::new);
        let stats = detailed_stats();
        assert!(stats.accounts.iter().any(|row| row.name == format!("x{}", "é".repeat(99))), "{stats}");
        let (table, metrics) = (stats.to_string(), stats.prometheus().to_string());
        assert!(table.contains(r#"  "a\"} 1\nb\\;</title>"#) && !table.contains(['\x1b', '\0']), "{table}");
        let series = "{account=\"a\\\"} 1\\nb\\\\;</title><script>\x1b[2J\u{fffd}é 12\"} 0\n";
        assert!(metrics.contains(series), "{metrics}");
    });
}

#[test]
fn accounts_are_made_and_listed_at_the_hard_limit() {
    let body = || {
        let tenant = Account::new("tenant");
        let _blocks = blocks_in(&tenant, 8, MIB);
        rseq_alloc::set_hard_limit_bytes(0);
        rseq_alloc::release_free_memory();
        let _late: [_; 1000] = std::array::from_fn(|_| Account::new("late"));
        let stats = detailed_stats();
        rseq_alloc::set_hard_limit_bytes(usize::MAX);
        assert_eq!((stats.accounts.len(), stats.accounts[0].live_bytes), (2, 8 * MIB));
    };
    // The test runner's own thread must not meet the limit.
    in_both_modes(|| probes::in_forked_child(body));
}

#[cfg(feature = "profiling")]
#[test]
fn a_profile_names_the_owner_of_each_sample() {
    use std::io::Read;
    in_both_modes(|| {
        rseq_alloc::profiling::set_sample_bytes(64 * KIB);
        rseq_alloc::profiling::start();
        // One stack serves both, and neither account has a handle any more.
        let mut held = Vec::with_capacity(2);
        for (name, count) in black_box([("acme", 3), (ODD_NAME, 5)]) {
            held.push(blocks_in(&Account::new(name), count, 4 * MIB));
        }
        let _outside = block(64 * MIB);
        let profile = rseq_alloc::profiling::heap();
        let split = profile.split_by_account().live_flame_graph();
        assert!(split.contains("acme&apos; (12,582,912 bytes"), "{split}");
        assert!(split.contains("é 12&apos; (20,971,520 bytes") && split.contains("<title>no account (67,"));
        assert!(!split.contains("<script>\u{fffd}") && !split.contains(['\x1b', '\0']));
        assert!(!profile.live_flame_graph().contains("acme"));
        let mut pprof = Vec::new();
        flate2::read::GzDecoder::new(&*profile.to_pprof()).read_to_end(&mut pprof).unwrap();
        assert!(String::from_utf8_lossy(&pprof).contains(&ODD_NAME.replace('\0', "\u{fffd}")));
    });
}

#[cfg(feature = "profiling")]
#[test]
fn a_profile_names_the_account_that_grew_a_block_and_not_one_that_shrank_it() {
    in_both_modes(|| {
        rseq_alloc::profiling::set_sample_bytes(64 * KIB);
        rseq_alloc::profiling::start();
        let (owner, other) = (Account::new("owner"), Account::new("other"));
        let mut block = within(&owner, || block(4 * MIB));
        within(&other, || block.reserve_exact(16 * MIB));
        within(&owner, || block.shrink_to(8 * MIB));
        let split = rseq_alloc::profiling::heap().split_by_account().live_flame_graph();
        assert!(split.contains("other&apos; (8,388,608 bytes") && !split.contains("owner&apos;"), "{split}");
    });
}

#[test]
#[cfg(feature = "profiling")]
fn a_profile_that_an_allocation_writes_is_not_charged_to_its_account_or_its_thread() {
    let path = format!("{}/account-{}.pb.gz", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let settings = [("RSEQ_ALLOC_PROFILE", &*path), ("RSEQ_ALLOC_PROFILE_GROWTH", "8M")];
    let outcome = crate::support::in_child(&settings, || {
        let (account, before) = (Account::new("tenant"), rseq_alloc::thread_allocated_bytes());
        let _block = within(&account, || block(16 * MIB));
        let allocated = rseq_alloc::thread_allocated_bytes() - before;
        assert!(std::fs::exists(std::env::var("RSEQ_ALLOC_PROFILE").unwrap()).unwrap());
        assert_eq!((account.peak_bytes(), allocated as usize), (16 * MIB, 16 * MIB));
    });
    outcome.assert_passed(&settings);
    std::fs::remove_file(path).unwrap();
}
