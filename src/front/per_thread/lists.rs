//! One thread's free lists, and how long each may be. This is plain `&mut self` code.

use crate::system::hint::cold_path;

use crate::front::Keep;
use crate::front::spread::spread;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::size_class::{CLASS_COUNT, MAX_BATCH, PerClass, SizeClass};
use crate::middle::ObjectSource;
use crate::system::cpus::CpuId;
use crate::system::message::fatal;
use crate::system::relaxed::Relaxed;

const LONGEST: usize = 8192;
/// What a list has room for at its first refill. Half is fetched: enough to spread.
const FIRST_BYTES: usize = 2 << 10;
/// Overflows in a row after which a list is taken to be a stream of frees, and shortened.
const OVERFLOWS_TO_SHRINK: u8 = 3;

/// `length` objects, linked through their first words. `low_water <= length`.
struct List {
    head: Option<Object>,
    /// Wider than the others, since each hit waits for the last one's store to it.
    length: u32,
    longest: u16,
    /// The shortest that the list has been since the last collection.
    low_water: u16,
}

/// A list for each class.
pub struct ListArray {
    lists: PerClass<List>,
    overflows: PerClass<u8>,
}

impl ListArray {
    pub const fn new() -> Self {
        let lists = [const { List { head: None, length: 0, longest: 0, low_water: 0 } }; CLASS_COUNT];
        Self { lists: PerClass(lists), overflows: PerClass([0; CLASS_COUNT]) }
    }
}

/// The use of a thread's lists. `bytes` is the sum of length times size, and others may read it.
pub struct Lists<'a> {
    lists: &'a mut PerClass<List>,
    overflows: &'a mut PerClass<u8>,
    bytes: &'a Relaxed<usize>,
}

impl<'a> Lists<'a> {
    #[inline(always)]
    pub fn new(ListArray { lists, overflows }: &'a mut ListArray, bytes: &'a Relaxed<usize>) -> Self {
        Self { lists, overflows, bytes }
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
        list.length -= 1;
        if list.length < list.low_water.into() {
            cold_path();
            list.low_water = list.length as u16;
        }
        self.bytes.set(self.bytes() - class.size());
        Some(object)
    }

    #[inline(always)]
    pub fn has_room(&self, class: SizeClass) -> bool {
        self.lists[class].length < self.lists[class].longest.into()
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

    /// Fills an empty list and takes one object. Slow start: the list's bound doubles up to a batch,
    /// and then grows by a batch.
    pub fn refill(&mut self, source: &impl ObjectSource, class: SizeClass) -> Option<Object> {
        let list = &mut self.lists[class];
        let longest = usize::from(list.longest);
        let first = class.objects_in(FIRST_BYTES).clamp(2, class.batch());
        let longest = (longest + longest.min(class.batch())).clamp(first, LONGEST);
        (list.longest, self.overflows[class]) = (longest as u16, 0);
        let mut batch = Batch::new();
        source.take(CpuId::current(), class, (longest / 2).min(class.batch()), &mut batch);
        if longest == first {
            spread(class, &mut batch);
        }
        let object = batch.pop()?;
        // SAFETY: the source gave these up.
        unsafe { self.push_all(class, &batch) };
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
        self.overflows[class] += 1;
        if self.overflows[class] > OVERFLOWS_TO_SHRINK {
            (list.longest, self.overflows[class]) = ((longest - class.batch()).max(class.batch()) as u16, 0);
        }
        let mut batch = Batch::new();
        self.pop_batch(class, class.batch(), &mut batch);
        // SAFETY: the objects have left the list.
        unsafe { source.put(class, &batch) };
    }

    /// Fills an empty batch with up to `most` objects.
    fn pop_batch(&mut self, class: SizeClass, most: usize, batch: &mut Batch) {
        let list = &mut self.lists[class];
        let count = most.min(MAX_BATCH).min(list.length as usize);
        // SAFETY: the list has that many objects, each with a link in its first word.
        unsafe {
            batch.extend_with(count, |slots| {
                list.head = slots.iter_mut().fold(list.head, |head, slot| {
                    let object = head.unwrap_or_else(|| fatal(format_args!("a freed block was overwritten")));
                    slot.write(object).cast().read()
                });
                count
            });
        }
        list.length -= count as u32;
        list.low_water = list.low_water.min(list.length as u16);
        self.bytes.set(self.bytes() - count * class.size());
    }

    fn retire(&mut self, source: &impl ObjectSource, class: SizeClass, count: usize) {
        for done in (0..count).step_by(MAX_BATCH) {
            let mut batch = Batch::new();
            self.pop_batch(class, count - done, &mut batch);
            // SAFETY: the objects have left the list.
            unsafe { source.retire(class, &batch) };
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
            list.low_water = list.length as u16;
        }
    }

    /// Returns every object, and says how many bytes.
    pub fn drain(&mut self, source: &impl ObjectSource, keep: Keep) -> usize {
        let bytes = self.bytes();
        for class in SizeClass::all() {
            self.retire(source, class, self.lists[class].length as usize);
            let longest = &mut self.lists[class].longest;
            *longest = if keep == Keep::WarmCapacity { *longest - longest.div_ceil(4) } else { 0 };
        }
        bytes
    }
}
