//! Accounts that count for others.

use crate::*;

#[test]
fn queries_count_for_their_tenant_and_are_all_over_when_it_is() {
    in_both_modes(|| {
        let (tenant, neighbour) = (Account::new("tenant"), Account::new("neighbour").child("query"));
        tenant.set_limit(100 * MIB);
        let queries = [(); 8].map(|()| tenant.child("query"));
        let mut rows = Vec::with_capacity(8);
        for query in &queries {
            query.set_limit(64 * MIB);
            rows.push(within(query, || block(50 * MIB)));
            assert_eq!((query.live_bytes(), tenant.live_bytes()), (50 * MIB, rows.len() * 50 * MIB));
            assert!(queries.iter().all(|query| query.is_over_limit() == (rows.len() > 2)));
        }
        assert!(!neighbour.is_over_limit());
        rows.truncate(1);
        assert_eq!((tenant.live_bytes(), tenant.peak_bytes()), (50 * MIB, 400 * MIB));
        queries[0].set_limit(MIB);
        assert!(queries[0].is_over_limit() && !queries[1].is_over_limit() && !tenant.is_over_limit());
    });
}

#[test]
fn an_ancestor_keeps_its_figures_and_its_limit_after_its_last_handle_is_dropped() {
    in_both_modes(|| {
        let tenant = Account::new("tenant");
        tenant.set_limit(MIB);
        let step = tenant.child("query").child("step");
        drop(tenant);
        let heirs = ["heir"; 3].map(Account::new);
        let rows = within(&step, || block(2 * MIB));
        assert!(step.is_over_limit());
        drop((step, heirs));
        assert_eq!(listed(), [("tenant".into(), 2 * MIB)]);
        drop(rows);
        assert_eq!(listed(), []);
    });
}

#[test]
fn a_block_that_passes_between_queries_counts_once_for_their_tenant() {
    in_both_modes(|| {
        let tenant = Account::new("tenant");
        let mut pooled = within(&tenant.child("maker"), || block(4 * MIB));
        within(&tenant.child("grower"), || pooled.reserve_exact(8 * MIB));
        assert_eq!((tenant.live_bytes(), tenant.peak_bytes()), (8 * MIB, 8 * MIB));
    });
}

#[test]
fn a_chain_of_any_depth_ends_without_recursion() {
    in_both_modes(|| {
        let top = Account::new("top");
        let deepest = (0..50_000).fold(top.clone(), |parent, _| parent.child("child"));
        let rows = within(&deepest, || block(MIB));
        assert_eq!(top.live_bytes(), MIB);
        drop((top, deepest, rows));
        assert_eq!(listed(), []);
    });
}
