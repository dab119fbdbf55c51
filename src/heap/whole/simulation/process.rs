//! A simulated process: the whole heap over a fake kernel and clock, and the program's side of each call.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use crate::back::page_heap::PageHeap;
use crate::back::tuning::SPARSE_FROM;
use crate::front::Fetch;
use crate::front::per_cpu::{PerCpuCaches, sections};
use crate::front::per_thread::PerThreadCaches;
use crate::front::per_thread::record::Record;
use crate::heap::host::Host;
use crate::heap::tiers::Tiers;
use crate::heap::whole::stakes::Stakes;
use crate::heap::whole::{Heap, Purpose, class_after_resize};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::size_class::SizeClass;
use crate::metadata::span::SpanRef;
use crate::middle::{Contents, Middle};
use crate::settings::{Backend, HugePages};
use crate::system::cpus::CpuId;
use crate::system::local::{LastLease, Seat};
use crate::system::memory::{Os, SMALLEST_PAGE};
use crate::testing::fake_memory::{Data, FakeMemory};
use crate::testing::fake_os::{FakeOs, KEEP_TIME};
use crate::testing::{allowed_cpus, leak, move_to, own_area, page_map};

/// How often a timer runs upkeep.
const TIMER: Duration = Duration::from_millis(250);

/// For [`Process::write`]: a word at each multiple of 4 KiB.
pub const TOUCHED: Data = Data::Touched(0);

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub backend: Backend,
    pub page_size: usize,
    /// Threads have caches of their own, and roam over so many CPUs. With `None` they share the slab of one.
    pub roams_over: Option<u32>,
    pub has_upkeep_thread: bool,
}

struct Thread {
    seat: Seat,
    lease: Cell<LastLease>,
    cache: Option<&'static Record>,
    cpu: Cell<CpuId>,
    has_upkeep_thread: bool,
}

thread_local!(static RUNNING: Cell<Option<&'static Thread>> = const { Cell::new(None) });

fn running() -> &'static Thread {
    RUNNING.get().expect("a simulated thread is running")
}

impl Host for FakeOs {
    fn seat(&self) -> &Seat {
        &running().seat
    }

    fn last_lease(&self) -> &Cell<LastLease> {
        &running().lease
    }

    fn cpu(&self) -> CpuId {
        running().cpu.get()
    }

    fn cache(&self) -> Option<&'static Record> {
        running().cache
    }

    fn record(&self) -> Option<&'static Record> {
        running().cache
    }

    fn note_allocation(&self, _: usize) -> bool {
        running().has_upkeep_thread
    }

    fn note_free(&self) -> bool {
        running().has_upkeep_thread
    }

    fn may_have_threads(&self) -> bool {
        running().has_upkeep_thread
    }

    fn roughly_now(&self) -> Duration {
        self.now()
    }

    fn resident_bytes(&self) -> Option<usize> {
        let state = self.state();
        Some(state.memory.as_ref()?.resident_bytes + state.foreign_bytes)
    }

    fn read_group_limit(&self, follow: impl FnOnce(Option<usize>)) {
        follow(None);
    }
}

#[derive(Clone, Copy)]
enum Body {
    Object(SizeClass, Object),
    Large(SpanRef),
}

/// A live block.
pub struct Block {
    body: Body,
    pub size: usize,
    align: usize,
}

impl Block {
    pub fn addresses(&self) -> Range<usize> {
        let start = match self.body {
            Body::Object(_, object) => object.addr().get(),
            Body::Large(span) => span.block(),
        };
        start..start + self.size
    }
}

pub struct Process {
    pub heap: Heap<FakeOs>,
    pub setup: Setup,
    threads: Vec<&'static Thread>,
    next_timer: Duration,
}

impl Process {
    pub fn new(setup: Setup, threads: usize) -> Self {
        let pages = leak(PageHeap::new(FakeOs::with_page_size(setup.page_size), page_map()));
        pages.os().state().memory = Some(FakeMemory::new(setup.page_size));
        pages.configure(setup.backend, HugePages::WhileQuick, KEEP_TIME);
        pages.set_timed(setup.has_upkeep_thread);
        let middle = leak(Middle::new(pages, ArenaId::FIRST));
        let (per_cpu, per_thread) = (leak(PerCpuCaches::new(middle)), leak(PerThreadCaches::new(middle)));
        // SAFETY: all zeroes is empty. Built in place, it stays untouched and off the stack.
        let stakes = unsafe { &*std::alloc::alloc_zeroed(std::alloc::Layout::new::<Stakes>()).cast() };
        let heap = Heap::new(Tiers { per_cpu, per_thread, middle, pages, guest: None }, stakes);
        heap.upkeep.start(KEEP_TIME);
        let thread = |_| {
            let (seat, cache) = (Seat::new(), setup.roams_over.map(|_| per_thread.create().unwrap()));
            if cache.is_none() {
                assert!(move_to(allowed_cpus()[0]));
                // SAFETY: the area is the real thread's for life, and every simulated one runs on that.
                unsafe { seat.set_area(own_area()) };
            }
            let (cpu, has_upkeep_thread) = (Cell::new(allowed_cpus()[0]), setup.has_upkeep_thread);
            leak(Thread { seat, lease: Cell::default(), cache, cpu, has_upkeep_thread })
        };
        let process = Self { heap, setup, threads: (0..threads).map(thread).collect(), next_timer: TIMER };
        process.switch_to(0, 0);
        process
    }

    pub fn os(&self) -> &FakeOs {
        self.heap.tiers().host()
    }

    pub fn memory<T>(&self, work: impl FnOnce(&mut FakeMemory) -> T) -> T {
        self.os().with_memory(work).unwrap()
    }

    pub fn resident(&self) -> usize {
        self.memory(|memory| memory.resident_bytes)
    }

    /// The resident bytes that the kernel cannot take.
    pub fn held(&self) -> usize {
        self.memory(|memory| memory.resident_bytes - memory.lazy_bytes)
    }

    pub fn faulted(&self) -> usize {
        self.memory(|memory| memory.faulted_bytes)
    }

    /// Makes the next calls those of a thread, which has moved so often.
    pub fn switch_to(&self, thread: usize, moves: usize) {
        if let Some(cpus) = self.setup.roams_over {
            self.threads[thread].cpu.set(CpuId((thread + moves) as u32 % cpus));
        }
        RUNNING.set(Some(self.threads[thread]));
    }

    /// Lets time pass, in which the process is `busy` or waits.
    pub fn pass(&mut self, time: Duration, busy: bool) {
        let end = self.os().now() + time;
        self.os().state().process_time += if busy { time } else { Duration::ZERO };
        while self.setup.has_upkeep_thread && self.next_timer <= end {
            self.os().state().now = self.next_timer;
            self.heap.upkeep.run();
            self.next_timer += TIMER;
        }
        self.os().state().now = end;
    }

    fn take_object(&self, class: SizeClass, fetch: Fetch) -> Option<(Object, Contents)> {
        // SAFETY: the record is the running thread's.
        let hit =
            sections::pop(running().seat.view(), class).or_else(|| unsafe { running().cache?.pop(class) });
        hit.map(|object| (object, Contents::Unknown)).or_else(|| {
            let taken = self.heap.refill(class, fetch);
            self.heap.upkeep.after_allocation(class.size() * class.batch());
            taken
        })
    }

    fn place(&self, class: Option<SizeClass>, size: usize, align: usize, purpose: Purpose) -> Option<Block> {
        let Some(class) = class else {
            let span = self.heap.finish(self.heap.draft(size, align, purpose)?, size, purpose);
            return Some(Block { body: Body::Large(span), size, align });
        };
        let zeroed = purpose == Purpose::Zeroed;
        let is_long = size >= SPARSE_FROM || (zeroed && class.has_many_pages());
        let (object, contents) = self.take_object(class, if is_long { Fetch::One } else { Fetch::Batch })?;
        let block = Block { body: Body::Object(class, object), size, align };
        if is_long || zeroed {
            // SAFETY: the object is new.
            unsafe { self.heap.prepare_object(block.addresses(), contents, zeroed) };
        }
        Some(block)
    }

    pub fn try_allocate(&self, size: usize, align: usize, zeroed: bool) -> Option<Block> {
        self.place(
            SizeClass::of(size, align),
            size,
            align,
            if zeroed { Purpose::Zeroed } else { Purpose::Plain },
        )
    }

    pub fn allocate(&self, size: usize, align: usize, zeroed: bool) -> Block {
        let block = self.try_allocate(size, align, zeroed).unwrap();
        let pages = block.addresses().step_by(SMALLEST_PAGE).take(if zeroed && size >= SPARSE_FROM {
            size
        } else {
            0
        });
        self.memory(|memory| assert!(pages.into_iter().all(|page| memory.load(page) == 0), "not zero"));
        block
    }

    pub fn free(&self, block: Block) {
        // SAFETY: the block is given up, and the record is the running thread's.
        unsafe {
            match block.body {
                Body::Large(span) => {
                    assert!(span.reclaim_large());
                    self.heap.free_large(span);
                }
                Body::Object(class, object) => {
                    if !sections::push::<true>(running().seat.view(), class, object.as_ptr())
                        && !running().cache.is_some_and(|cache| cache.push::<true>(class, object))
                    {
                        self.heap.overflow(object, class);
                    }
                }
            }
        }
    }

    pub fn resize(&self, block: Block, size: usize) -> Block {
        let class = if let Body::Object(class, _) = block.body { Some(class) } else { None };
        let new_class = class_after_resize(class, block.size, block.align, size);
        // SAFETY: the block is this program's, and so is the new one.
        unsafe {
            let stays = match block.body {
                Body::Object(..) => new_class == class,
                Body::Large(span) => {
                    new_class.is_none()
                        && (span.has_room(size) || self.heap.resize_large(span, size, block.align))
                }
            };
            if stays {
                return Block { size, ..block };
            }
            let new = self.place(new_class, size, block.align, Purpose::Replacing(block.size)).unwrap();
            let was_zero = matches!(new.body, Body::Large(span) if span.marks().was_zero);
            self.heap.copy(block.addresses(), new.addresses(), was_zero);
            self.free(block);
            new
        }
    }

    /// Writes some of a block's bytes, at a gigabyte a second. `data` is what each page that they cover then holds.
    pub fn write(&mut self, block: &Block, offsets: Range<usize>, data: Data) {
        let start = block.addresses().start;
        let range = start + offsets.start..start + offsets.end;
        let data = if data == TOUCHED { Data::Touched((start % SMALLEST_PAGE) as u16) } else { data };
        self.memory(|memory| memory.fill(range.clone(), data));
        self.pass(Duration::from_nanos(range.len() as u64), true);
    }

    /// A new block, all of which is written.
    pub fn filled(&mut self, size: usize) -> Block {
        let block = self.allocate(size, 8, false);
        self.write(&block, 0..size, Data::Filled);
        block
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.os().state().memory = None;
            // SAFETY: the heap is this process's alone.
            unsafe { self.os().unmap_all() };
        }
    }
}
