//! `GlobalAlloc` against a model, as this program's own allocator.

mod support;

use std::alloc::{Layout, alloc, alloc_zeroed, dealloc, realloc};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use support::in_every_variant;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

#[derive(Clone, Debug)]
enum Step {
    Allocate { layout: Layout, zeroed: bool },
    Resize { which: usize, size: usize },
    Free { which: usize },
    Release,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    // Around powers of two, where classes, pages and the large blocks begin.
    let edge = || (0..21u32, 0..3usize).prop_map(|(bits, step)| ((1usize << bits) + step - 1).max(1));
    let size = move || prop_oneof![1..300usize, 1..40_000usize, 1..1_000_000usize, edge()];
    let align = prop_oneof![4 => 0..5u32, 1 => 0..24u32];
    let layout = (size(), align).prop_map(|(size, bits)| Layout::from_size_align(size, 1 << bits).unwrap());
    let step = prop_oneof![
        20 => (layout, any::<bool>()).prop_map(|(layout, zeroed)| Step::Allocate { layout, zeroed }),
        15 => (any::<usize>(), size()).prop_map(|(which, size)| Step::Resize { which, size }),
        15 => any::<usize>().prop_map(|which| Step::Free { which }),
        1 => Just(Step::Release),
    ];
    prop::collection::vec(step, 1..150)
}

/// A block whose every byte is `fill`.
struct Block {
    start: *mut u8,
    layout: Layout,
    fill: u8,
}

impl Block {
    fn assert_filled(&self, length: usize) {
        assert!(!self.start.is_null() && self.start.addr().is_multiple_of(self.layout.align()));
        // SAFETY: the block is live, and this much of it is initialised.
        let bytes = unsafe { std::slice::from_raw_parts(std::hint::black_box(self.start), length) };
        assert!(bytes == vec![self.fill; length], "{:?}", self.layout);
    }

    fn refill(&mut self, fill: u8) {
        self.fill = fill;
        // SAFETY: the block is live.
        unsafe { self.start.write_bytes(fill, self.layout.size()) };
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        self.assert_filled(self.layout.size());
        // SAFETY: the block has this layout.
        unsafe { dealloc(self.start, self.layout) };
    }
}

fn follow(steps: Vec<Step>) {
    let mut blocks = Vec::new();
    for (fill, step) in (1..=u8::MAX).cycle().zip(steps) {
        match step {
            Step::Allocate { layout, zeroed } => {
                // SAFETY: the size is not zero.
                let start = unsafe { if zeroed { alloc_zeroed(layout) } else { alloc(layout) } };
                let mut block = Block { start, layout, fill: 0 };
                block.assert_filled(if zeroed { layout.size() } else { 0 });
                block.refill(fill);
                blocks.push(block);
            }
            Step::Resize { which, size } if !blocks.is_empty() => {
                let which = which % blocks.len();
                let (kept, block) = (size.min(blocks[which].layout.size()), &mut blocks[which]);
                // SAFETY: the block has this layout, and the size is not zero.
                block.start = unsafe { realloc(block.start, block.layout, size) };
                block.layout = Layout::from_size_align(size, block.layout.align()).unwrap();
                block.assert_filled(kept);
                block.refill(fill);
            }
            Step::Free { which } if !blocks.is_empty() => drop(blocks.swap_remove(which % blocks.len())),
            _ => _ = rseq_alloc::release_free_memory(),
        }
    }
    assert!(rseq_alloc::stats().in_use_bytes >= blocks.iter().map(|block| block.layout.size()).sum());
}

#[test]
fn blocks_are_aligned_zeroed_on_request_and_keep_their_contents() {
    in_every_variant(&[], || {
        let config =
            Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
        let check = |steps| {
            follow(steps);
            Ok(())
        };
        TestRunner::new(config).run(&steps(), check).unwrap();
    });
}

#[test]
fn realloc_stays_in_place_within_a_class_and_into_free_pages() {
    in_every_variant(&[], || {
        for sizes in [[130, 144, 129], [40 << 20, 16 << 20, 30 << 20]] {
            let mut bytes = Vec::<u8>::with_capacity(sizes[0]);
            let start = bytes.as_ptr();
            for size in sizes {
                bytes.reserve_exact(size);
                bytes.shrink_to(size);
                assert_eq!((bytes.as_ptr(), bytes.capacity()), (start, size));
            }
        }
    });
}

#[test]
fn statistics_follow_what_the_program_holds() {
    in_every_variant(&[], || {
        let mut blocks = Vec::with_capacity(1001);
        let before = rseq_alloc::stats().in_use_bytes;
        blocks.extend([1024; 1000].into_iter().chain([4 << 20]).map(Vec::<u8>::with_capacity));
        let stats = rseq_alloc::stats();
        // The large block takes a page more if it gets an offset.
        let held = [0, stats.settings.page_bytes].map(|offset| 1000 * 1024 + (4 << 20) + offset);
        assert!(held.iter().any(|&held| (stats.in_use_bytes - before).abs_diff(held) < 32 << 10), "{stats}");
        blocks.clear();
        let stats = rseq_alloc::stats();
        assert!(stats.in_use_bytes.abs_diff(before) < 32 << 10, "{stats}");
        let caches = stats.per_cpu_cache_bytes + stats.thread_cache_bytes + stats.transfer_cache_bytes;
        assert!(caches > 0, "{stats}");
        assert!(rseq_alloc::release_free_memory() >= 4 << 20);
    });
}

#[test]
fn the_resident_figure_moves_as_the_kernels_does() {
    in_every_variant(&[("RSEQ_ALLOC_HUGE_PAGES", "off"), ("RSEQ_ALLOC_UPKEEP", "off")], || {
        let excess = || rseq_alloc::stats().resident_bytes() as isize - support::resident_bytes() as isize;
        // Until a purge, the untouched pages of each class's first span count as resident.
        rseq_alloc::release_free_memory();
        let before = excess();
        let agrees = |when| assert!(excess().abs_diff(before) < 2 << 20, "{when}: {}", rseq_alloc::stats());
        let blocks: Vec<_> = [1024, 1 << 20].repeat(24).into_iter().map(|size| vec![1u8; size]).collect();
        agrees("held");
        drop(std::hint::black_box(blocks));
        agrees("freed");
        rseq_alloc::release_free_memory();
        agrees("released");
    });
}
