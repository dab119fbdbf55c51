//! One thread's free lists, and how long each may be. This is plain `&mut self` code.

use crate::front::Keep;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{MAX_BATCH, PerClass, SizeClass};
use crate::middle::ObjectSource;
use crate::system::cpus::CpuId;

const LONGEST: usize = 8192;
/// Overflows in a row after which a list is taken to be a stream of frees, and shortened.
const OVERFLOWS_TO_SHRINK: u16 = 3;

/// `length` objects, linked through their first words. `low_water <= length`.
struct List {
    head: Option<Object>,
    length: u16,
    longest: u16,
    /// The shortest that the list has been since the last collection.
    low_water: u16,
    overflows: u16,
}

/// `bytes` is the sum of length times size over the lists.
pub struct Lists {
    bytes: usize,
    lists: PerClass<List>,
}

impl Lists {
    pub const fn new() -> Self {
        let lists = [const { List { head: None, length: 0, longest: 0, low_water: 0, overflows: 0 } }; _];
        Self { bytes: 0, lists: PerClass(lists) }
    }

    #[inline(always)]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline(always)]
    pub fn pop(&mut self, class: SizeClass) -> Option<Object> {
        let list = &mut self.lists[class];
        let object = list.head?;
        // SAFETY: an object in a list is free, and its first word is the link.
        list.head = unsafe { object.cast().read() };
        list.length -= 1;
        list.low_water = list.low_water.min(list.length);
        self.bytes -= class.size();
        Some(object)
    }

    #[inline(always)]
    pub fn has_room(&self, class: SizeClass) -> bool {
        self.lists[class].length < self.lists[class].longest
    }

    /// # Safety
    /// The caller gives up `object`, which is of this class.
    #[inline(always)]
    pub unsafe fn push(&mut self, class: SizeClass, object: Object) {
        let list = &mut self.lists[class];
        // SAFETY: every object has room and alignment for a link.
        unsafe { object.cast().write(list.head.replace(object)) };
        list.length += 1;
        self.bytes += class.size();
    }

    /// Fills an empty list and takes one object. Slow start: the list's bound doubles up to a batch,
    /// and then grows by a batch.
    pub fn refill(&mut self, source: &impl ObjectSource, class: SizeClass) -> Option<Object> {
        let list = &mut self.lists[class];
        let longest = usize::from(list.longest);
        let longest = (longest + longest.clamp(2, class.batch())).min(LONGEST);
        (list.longest, list.overflows) = (longest as u16, 0);
        let mut batch = Batch::new();
        source.take(CpuId::current(), class, (longest / 2).min(class.batch()), &mut batch);
        let object = batch.pop()?;
        // SAFETY: the source gave these up.
        batch.iter().for_each(|&object| unsafe { self.push(class, object) });
        Some(object)
    }

    /// Makes room in a full list.
    pub fn overflow(&mut self, source: &impl ObjectSource, class: SizeClass) {
        let list = &mut self.lists[class];
        let longest = usize::from(list.longest);
        if longest < class.batch() {
            list.longest = (2 * longest).clamp(2, class.batch()) as u16;
            return;
        }
        list.overflows += 1;
        if list.overflows > OVERFLOWS_TO_SHRINK {
            (list.longest, list.overflows) = ((longest - class.batch()).max(class.batch()) as u16, 0);
        }
        let batch = self.pop_batch(class, class.batch());
        // SAFETY: the objects have left the list.
        unsafe { source.put(CpuId::current(), class, &batch) };
    }

    #[inline(always)]
    fn pop_batch(&mut self, class: SizeClass, most: usize) -> Batch {
        let mut batch = Batch::new();
        (0..most.min(MAX_BATCH)).map_while(|_| self.pop(class)).for_each(|object| batch.push(object));
        batch
    }

    fn retire(&mut self, source: &impl ObjectSource, class: SizeClass, count: usize) {
        for done in (0..count).step_by(MAX_BATCH) {
            // SAFETY: the objects have left the list.
            unsafe { source.retire(class, &self.pop_batch(class, count - done)) };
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
            if unneeded > 0 && usize::from(list.longest) >= 2 * class.batch() {
                list.longest -= class.batch() as u16;
            }
            list.low_water = list.length;
        }
    }

    /// Returns every object, and says how many bytes.
    pub fn drain(&mut self, source: &impl ObjectSource, keep: Keep) -> usize {
        let bytes = self.bytes;
        for class in SizeClass::all() {
            self.retire(source, class, self.lists[class].length.into());
            let longest = &mut self.lists[class].longest;
            *longest = if keep == Keep::WarmCapacity { *longest - longest.div_ceil(4) } else { 0 };
        }
        bytes
    }
}
