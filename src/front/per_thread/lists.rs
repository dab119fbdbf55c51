//! One thread's free lists, and how long each may be. This is plain `&mut self` code.

use core::mem::MaybeUninit;

use crate::front::trend::{Dropped, Miss, Trend, batch_for, capacity_while_falling, stream_capacity};
use crate::front::{Spill, Taken};
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::{Batch, Object, UPKEEP_BATCH};
use crate::metadata::size_class::{CLASS_COUNT, PerClass, SizeClass};
use crate::middle::ObjectSource;
use crate::system::arch::prefetch;
use crate::system::hint::cold_path;
use crate::system::message::fatal;
use crate::system::relaxed::Relaxed;

/// `length` objects, linked through their first words. `low_water <= length`.
struct List {
    head: Option<Object>,
    /// Wider than the others, for speed: each hit waits for what the hit before it stored here.
    length: u32,
    capacity: u16,
    /// The shortest that the list has been since the last collection.
    low_water: u16,
}

/// A list for each class.
pub struct ListArray {
    lists: PerClass<List>,
    trends: PerClass<Trend>,
    dropped: Dropped,
}

impl ListArray {
    pub const fn new() -> Self {
        let lists = [const { List { head: None, length: 0, capacity: 0, low_water: 0 } }; CLASS_COUNT];
        Self { lists: PerClass(lists), trends: PerClass([Trend::RanEmpty; CLASS_COUNT]), dropped: Dropped(0) }
    }
}

/// The use of a thread's lists. `bytes` is the sum of length times size, and others may read it.
pub struct Lists<'a> {
    lists: &'a mut PerClass<List>,
    trends: &'a mut PerClass<Trend>,
    dropped: &'a mut Dropped,
    bytes: &'a Relaxed<usize>,
}

impl<'a> Lists<'a> {
    #[inline(always)]
    pub fn new(ListArray { lists, trends, dropped }: &'a mut ListArray, bytes: &'a Relaxed<usize>) -> Self {
        Self { lists, trends, dropped, bytes }
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }

    #[inline(always)]
    pub fn pop(&mut self, class: SizeClass) -> Option<Object> {
        let list = &mut self.lists[class];
        let Some(object) = list.head else {
            cold_path();
            return None;
        };
        // SAFETY: an object in a list is free, and its first word is the link.
        list.head = unsafe { object.cast().read() };
        prefetch(list.head.unwrap_or(object).as_ptr());
        list.length -= 1;
        if list.length < list.low_water.into() {
            cold_path();
            list.low_water = list.length as u16;
        }
        self.bytes.set(self.bytes() - class.size());
        Some(object)
    }

    /// Whether an object that is being freed heads its list already.
    #[inline(always)]
    pub fn has_on_top(&self, class: SizeClass, object: Object) -> bool {
        self.lists[class].head == Some(object)
    }

    #[inline(always)]
    pub fn has_room(&self, class: SizeClass) -> bool {
        self.lists[class].length < self.lists[class].capacity.into()
    }

    /// # Safety
    /// The caller gives up `object`, which is of this class.
    #[inline(always)]
    pub unsafe fn push(&mut self, class: SizeClass, object: Object) {
        // SAFETY: as the caller promises.
        unsafe { self.push_all(class, &[object]) }
    }

    /// # Safety
    /// As for [`Self::push`], for each object.
    #[inline(always)]
    unsafe fn push_all(&mut self, class: SizeClass, objects: &[Object]) {
        let (bytes, list) = (self.bytes(), &mut self.lists[class]);
        list.length += objects.len() as u32;
        list.head = objects.iter().fold(list.head, |next, &object| {
            // SAFETY: every object has room and alignment for a link.
            unsafe { object.cast().write(next) };
            Some(object)
        });
        self.bytes.set(bytes + objects.len() * class.size());
    }

    /// Adjusts a list's capacity to a miss, and gives it.
    fn adapt(&mut self, source: &impl ObjectSource, arena: ArenaId, class: SizeClass, miss: Miss) -> usize {
        if self.dropped.becomes_large(class, self.lists[class].capacity.into(), self.trends[class], miss) {
            self.cut_to_streams(source);
            source.note_large_drop(arena);
        }
        let capacity = self.trends[class].note(class, self.lists[class].capacity.into(), miss);
        self.lists[class].capacity = capacity as u16;
        capacity
    }

    /// Fills an empty list with up to `most` objects, and takes one.
    pub fn refill(
        &mut self,
        source: &impl ObjectSource,
        arena: ArenaId,
        class: SizeClass,
        most: usize,
    ) -> Option<Taken> {
        let capacity = self.adapt(source, arena, class, Miss::Empty);
        source.take(arena, class, batch_for(class, capacity).min(most), |batch, contents| {
            let object = batch.pop()?;
            // SAFETY: the source gave these up.
            unsafe { self.push_all(class, batch) };
            Some((object, contents))
        })
    }

    /// Makes room in a full list.
    pub fn overflow(&mut self, source: &impl ObjectSource, arena: ArenaId, class: SizeClass, spill: Spill) {
        let capacity = self.adapt(source, arena, class, Miss::Full);
        if self.has_room(class) {
            return;
        }
        let few = Batch::scoped(|batch| {
            // SAFETY: the slots that are counted have been written, with objects that have left the list.
            unsafe {
                batch.extend_with(batch_for(class, capacity), |slots| self.pop_into(class, slots).len());
                if spill == Spill::Batch { source.put(class, batch) } else { source.retire(class, batch) }
            };
            if spill == Spill::Batch { capacity } else { capacity_while_falling(class, batch) }
        });
        if few < capacity {
            self.retire(source, class, self.lists[class].length as usize);
            (self.lists[class].capacity, self.trends[class]) = (few as u16, Trend::HeldDown);
        }
    }

    /// Fills leading slots with a list's objects, as far as it has any, and gives those.
    fn pop_into<'s>(&mut self, class: SizeClass, slots: &'s mut [MaybeUninit<Object>]) -> &'s [Object] {
        let list = &mut self.lists[class];
        let count = slots.len().min(list.length as usize);
        list.head = slots[..count].iter_mut().fold(list.head, |head, slot| {
            let object = head.unwrap_or_else(|| fatal(format_args!("a freed block was overwritten")));
            // SAFETY: an object in a list is free, and its first word is the link.
            unsafe { slot.write(object).cast().read() }
        });
        list.length -= count as u32;
        list.low_water = list.low_water.min(list.length as u16);
        self.bytes.set(self.bytes() - count * class.size());
        // SAFETY: so many slots have just been written.
        unsafe { core::slice::from_raw_parts(slots.as_ptr().cast(), count) }
    }

    #[inline(never)]
    fn retire(&mut self, source: &impl ObjectSource, class: SizeClass, count: usize) {
        let mut slots = [MaybeUninit::uninit(); UPKEEP_BATCH];
        for done in (0..count).step_by(UPKEEP_BATCH) {
            // SAFETY: the objects have left the list.
            unsafe {
                source.retire(class, self.pop_into(class, &mut slots[..UPKEEP_BATCH.min(count - done)]))
            };
        }
    }

    /// After a large drop, empties the lists that have more room than a stream needs, and takes that room away.
    #[cold]
    fn cut_to_streams(&mut self, source: &impl ObjectSource) {
        for class in SizeClass::all().take_while(|class| class.is_lent()) {
            if usize::from(self.lists[class].capacity) > stream_capacity(class) {
                self.retire(source, class, self.lists[class].length as usize);
                self.lists[class].capacity = stream_capacity(class) as u16;
            }
        }
    }

    /// Returns half of what each list did not need since the last collection.
    pub fn collect(&mut self, source: &impl ObjectSource) {
        for class in SizeClass::all() {
            let unneeded = usize::from(self.lists[class].low_water);
            if unneeded > 0 {
                self.retire(source, class, unneeded.div_ceil(2));
            }
            let list = &mut self.lists[class];
            if unneeded > 0 && usize::from(list.capacity) >= 2 * class.batch() {
                list.capacity -= class.batch() as u16;
            }
            list.low_water = list.length as u16;
        }
    }

    /// Empties the lists that have not run empty since this was last called, since one old object pins
    /// a whole span. Each also loses a quarter of its capacity.
    pub fn give_up_stale(&mut self, source: &impl ObjectSource) {
        for class in SizeClass::all() {
            if self.lists[class].low_water > 0 {
                self.retire(source, class, self.lists[class].length as usize);
                self.lists[class].capacity -= self.lists[class].capacity / 4;
            }
            self.lists[class].low_water = self.lists[class].length as u16;
        }
    }

    /// Returns every object, and says how many bytes.
    pub fn empty(&mut self, source: &impl ObjectSource) -> usize {
        let bytes = self.bytes();
        for class in SizeClass::all() {
            self.retire(source, class, self.lists[class].length as usize);
            (self.lists[class].capacity, self.trends[class]) = (0, Trend::RanEmpty);
        }
        bytes
    }
}
