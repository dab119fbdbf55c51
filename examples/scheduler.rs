//! A small scheduler that runs JSON jobs on one pinned tokio worker for each CPU, then parks a CPU
//! and hands its cache back.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tokio::sync::oneshot;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

const TASKS_PER_WORKER: u64 = 16;
const ORDERS_KEPT_PER_TASK: u64 = 200;
const PHASE: Duration = Duration::from_secs(1);

/// Encodes and parses orders for ever, and keeps the latest.
async fn serve(handled: Arc<AtomicU64>) -> Outcome<()> {
    let mut recent = BTreeMap::new();
    for id in 0.. {
        let items = (0..1 + id % 9).map(|line| json!({ "sku": format!("sku-{id}-{line}"), "count": line }));
        let text = json!({ "id": id, "items": items.collect::<Value>() }).to_string();
        recent.insert(id % ORDERS_KEPT_PER_TASK, serde_json::from_str::<Value>(&text)?);
        handled.fetch_add(1, Ordering::Relaxed);
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// A single-threaded runtime that is pinned to one CPU.
struct Worker {
    cpu: usize,
    handled: Arc<AtomicU64>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<Outcome<()>>,
}

impl Worker {
    fn start(cpu: usize) -> Self {
        let ((stop, stopped), handled) = (oneshot::channel(), Arc::default());
        let counter = Arc::clone(&handled);
        let thread = thread::spawn(move || {
            let mut only = CpuSet::new();
            only.set(cpu)?;
            sched_setaffinity(Pid::from_raw(0), &only)?;
            let runtime = tokio::runtime::Builder::new_current_thread().build()?;
            (0..TASKS_PER_WORKER).for_each(|_| drop(runtime.spawn(serve(Arc::clone(&counter)))));
            Ok(runtime.block_on(stopped)?)
        });
        Self { cpu, handled, stop, thread }
    }

    /// Takes the work off the CPU. What the worker freed is still in that CPU's cache.
    fn park(self) -> Outcome<usize> {
        _ = self.stop.send(());
        self.thread.join().map_err(|_| "a worker panicked")??;
        Ok(self.cpu)
    }
}

fn report_throughput(workers: &[Worker]) {
    let handled = || workers.iter().map(|worker| worker.handled.load(Ordering::Relaxed)).sum::<u64>();
    let (start, before) = (Instant::now(), handled());
    thread::sleep(PHASE);
    let rate = (handled() - before) as f64 / start.elapsed().as_secs_f64();
    println!("{} pinned worker(s): {rate:.0} orders a second\n", workers.len());
}

fn main() -> Outcome<()> {
    println!("mode: {:?}", rseq_alloc::mode());
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let mut workers: Vec<_> = cpus.map(Worker::start).collect();
    report_throughput(&workers);

    let cpu = workers.pop().ok_or("no CPU to run on")?.park()?;
    let before = rseq_alloc::stats();
    let drained = rseq_alloc::release_cpu_memory(cpu);
    let after = rseq_alloc::stats();
    println!("CPU {cpu} is parked.\n{before}\nrelease_cpu_memory({cpu}) drained {drained} bytes.\n{after}");
    report_throughput(&workers);

    workers.into_iter().try_for_each(|worker| worker.park().map(drop))?;
    let released = rseq_alloc::release_free_memory();
    println!("All are parked, and release_free_memory() gave {released} bytes to the kernel.");
    print!("{}", rseq_alloc::stats());
    Ok(())
}
