//! A user's program that makes every call, for `.ci/portable`. It prints its mode, and fails if an
//! answer does not fit that mode. With the argument `misuse` it reads a block that it has freed.

use std::hint::black_box;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

rseq_alloc::settings! { HARD_LIMIT = "4 GiB" }

const SIZE: usize = 64 << 20;

fn main() {
    if std::env::args().any(|argument| argument == "misuse") {
        let block = black_box(Box::into_raw(Box::new(7u64)));
        // SAFETY: none. This is the planted bug.
        unsafe {
            drop(Box::from_raw(block));
            println!("{}", block.read_volatile());
        }
    }
    eprintln!("main has begun");
    let mode = format!("{:?}", rseq_alloc::mode());
    let is_ours = mode != "System";
    #[cfg(feature = "full")]
    rseq_alloc::profiling::start();
    let block = black_box(vec![1u8; SIZE]);
    check_figures(is_ours, &block);
    #[cfg(feature = "full")]
    check_profiles(is_ours);
    #[cfg(feature = "full")]
    check_accounts(is_ours);
    drop(block);
    check_controls(is_ours);
    println!("{mode}");
}

fn check_figures(is_ours: bool, block: &[u8]) {
    let stats = rseq_alloc::detailed_stats();
    let totals = &stats.summary;
    let figures = [totals.allocated_bytes(), totals.active_bytes(), totals.resident_bytes()];
    assert!(figures.iter().all(|&bytes| if is_ours { bytes >= SIZE } else { bytes == 0 }), "{stats}");
    assert!(totals.retained_bytes() <= totals.mapped_bytes);
    assert_eq!(totals.settings.hard_limit_bytes.is_some(), is_ours);
    assert_eq!(stats.to_string().contains("system allocator"), !is_ours);
    for metrics in [totals.prometheus().to_string(), stats.prometheus().to_string()] {
        assert_eq!(metrics.contains("rseq_alloc_info{mode=\"system\""), !is_ours);
        assert_eq!(metrics.contains("rseq_alloc_heap_bytes"), is_ours);
    }
    assert_eq!(rseq_alloc::pressure() > 0.0, is_ours);
    assert_eq!(rseq_alloc::good_size(std::alloc::Layout::new::<[u8; 1000]>()) > 1000, is_ours);
    // SAFETY: the block is live.
    assert!(unsafe { rseq_alloc::usable_size(block) } >= SIZE || cfg!(any(windows, miri)));
}

#[cfg(feature = "full")]
fn check_profiles(is_ours: bool) {
    use rseq_alloc::profiling;
    fn is_serializable(_: impl serde::Serialize) {}
    is_serializable((rseq_alloc::mode(), rseq_alloc::detailed_stats()));
    profiling::set_sample_bytes(4096);
    assert_eq!(profiling::is_running(), is_ours);
    let heap = profiling::heap();
    assert_eq!(heap.live_bytes().min(heap.allocated_bytes()) >= SIZE as i64, is_ours);
    assert_eq!(profiling::peak().since(&heap).to_pprof()[..2], [0x1f, 0x8b]);
    for graph in [heap.live_flame_graph(), heap.allocated_flame_graph()] {
        assert_eq!(graph.contains("system allocator"), !is_ours);
    }
    (0..2).for_each(|_| heap.save("heap.pb.gz").unwrap());
    assert_eq!(heap.split_by_account().live_bytes(), heap.live_bytes());
    profiling::pause();
    profiling::resume();
    profiling::stop();
}

#[cfg(feature = "full")]
fn check_accounts(is_ours: bool) {
    use std::task::{Context, Poll, Waker};
    let account = rseq_alloc::Account::new("user");
    let query = account.child("query");
    let _guard = query.on_over_limit(|| {});
    assert_eq!(query.bind(rseq_alloc::Account::current)().as_ref(), Some(&query));
    assert_eq!(rseq_alloc::Account::none().bind(rseq_alloc::Account::current)(), None);
    let entered = query.enter();
    let _block = black_box(Vec::<u8>::with_capacity(SIZE));
    drop(entered);
    account.set_limit(SIZE / 2);
    assert_eq!([account.live_bytes(), account.peak_bytes()], [if is_ours { SIZE } else { 0 }; 2]);
    assert_eq!(account.is_over_limit(), is_ours);
    let task = std::pin::pin!(account.scope_within_limit(account.scope(async {})));
    assert_eq!(task.poll(&mut Context::from_waker(Waker::noop())) == Poll::Ready(Ok(())), !is_ours);
    assert_eq!(rseq_alloc::thread_allocated_bytes() > rseq_alloc::thread_freed_bytes(), is_ours);
    assert_eq!(rseq_alloc::detailed_stats().accounts.len(), usize::from(is_ours));
}

fn check_controls(is_ours: bool) {
    rseq_alloc::set_max_per_cpu_cache_bytes(1 << 20);
    rseq_alloc::set_max_total_thread_cache_bytes(1 << 20);
    rseq_alloc::set_soft_limit_bytes(1 << 30);
    let released = rseq_alloc::release_cpu_memory(0)
        + rseq_alloc::release_thread_memory()
        + rseq_alloc::upkeep()
        + rseq_alloc::release_free_memory();
    assert!(is_ours || released == 0);
    rseq_alloc::set_hard_limit_bytes(SIZE / 2);
    assert_eq!(black_box(&mut Vec::<u8>::new()).try_reserve(SIZE).is_err(), is_ours);
}
