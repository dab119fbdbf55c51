//! A Rust program in which the allocator's thread is still running at exit.

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

fn has_upkeep_thread() -> bool {
    let mut tasks = std::fs::read_dir("/proc/self/task").unwrap().map(|task| task.unwrap().path());
    tasks.any(|task| std::fs::read(task.join("comm")).is_ok_and(|name| name == b"rseq-alloc\n"))
}

fn main() {
    let work = || {
        let _large_heap: Vec<_> = (0..32).map(|_| vec![1u8; 1 << 20]).collect();
        while !has_upkeep_thread() {
            drop(std::hint::black_box(vec![1u8; 1 << 20]));
        }
    };
    std::thread::spawn(work).join().unwrap();
}
