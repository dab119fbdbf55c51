//! Which objects of a small span are free.
//!
//! A bitmap has a set bit for each. So a span hands its objects out in address order, never touches a
//! free one, and notices a double free. The bitmap is in the span's record if it fits there, and
//! otherwise follows the last object and a *seal*, a word that an overflow would reach first.
//!
//! A *spaced* span goes through its objects in long strides first, so that those which are allocated
//! one after another share no cache line.

use core::mem::MaybeUninit;
use core::ops::Range;

use super::arena_id::ArenaId;
use super::batch::{Batch, Object};
use super::size_class::{OBJECTS_IN_RECORD, SizeClass};
use super::span::{Span, SpanState};
use crate::system::message::corrupt;
use crate::system::relaxed::Relaxed;

/// The least distance between one object of a spaced span and the next: processors fetch cache lines
/// in pairs.
const SPACING: usize = 128;
const WORD_BITS: usize = u64::BITS as usize;
/// As many as a span of 8 KiB has at most.
const WORDS_IN_PART: usize = 16;
/// No byte of it is zero or text.
const SEAL: u64 = 0xa5c3_96e1_d2b4_87f9;

/// A span of objects of many pages has few, so its bitmap leaves this word unused. It counts the
/// leading objects that may have been written. The others read as zero.
const WRITTEN: usize = 3;

impl Span {
    /// Makes the span a set of free objects of `class`. With `is_zero` all of it reads as zero.
    ///
    /// # Safety
    /// The caller alone uses the span, whose pages are mapped and as many as the class has.
    pub unsafe fn cut_into(&self, class: SizeClass, arena: ArenaId, is_zero: bool) {
        self.class.set(class);
        self.live.set(0);
        self.set_arena(arena);
        self.set_state(SpanState::Small);
        // SAFETY: as the caller promises.
        let (seal, bitmap) = unsafe { (self.seal(class), self.bitmap(class)) };
        if let Some(seal) = seal {
            seal.set(SEAL);
        }
        for (index, word) in bitmap.iter().enumerate() {
            word.set(u64::MAX >> ((index + 1) * WORD_BITS).saturating_sub(class.span_objects()));
        }
        if class.has_many_pages() {
            self.words[WRITTEN].set(if is_zero { 0 } else { class.span_objects() as u64 });
        }
    }

    /// # Safety
    /// The span has been cut into `class`, and stays so while the bitmap is used.
    #[inline(always)]
    unsafe fn bitmap(&self, class: SizeClass) -> &[Relaxed<u64>] {
        let first = self.seal_address(class).map_or(self.words.as_ptr(), |seal| seal.wrapping_add(1));
        // SAFETY: either place has room for a bit for each object, and is aligned to a word.
        unsafe { core::slice::from_raw_parts(first, class.span_objects().div_ceil(WORD_BITS)) }
    }

    /// # Safety
    /// As for [`Self::bitmap`].
    #[inline(always)]
    unsafe fn seal(&self, class: SizeClass) -> Option<&Relaxed<u64>> {
        // SAFETY: the word lies in the span, and in no object.
        self.seal_address(class).map(|seal| unsafe { &*seal })
    }

    #[inline(always)]
    fn seal_address(&self, class: SizeClass) -> Option<*const Relaxed<u64>> {
        let objects = class.span_objects();
        (objects > OBJECTS_IN_RECORD).then(|| (self.address() + objects * class.size()) as *const _)
    }

    /// The address of the first object of a span of `class`.
    #[inline]
    pub fn first_object(&self, class: SizeClass) -> usize {
        self.address() + class.lead(self.start())
    }

    /// The number of objects that are out of the span.
    #[inline]
    pub fn live(&self) -> usize {
        self.live.get().into()
    }

    /// Visits the number of each object that is out, or aborts.
    ///
    /// # Safety
    /// As for [`Self::take_objects`].
    pub(super) unsafe fn for_each_live(&self, class: SizeClass, visit: impl FnMut(usize)) {
        // SAFETY: as the caller promises.
        let (seal, bitmap) = unsafe { (self.seal(class), self.bitmap(class)) };
        let live = (0..class.span_objects()).filter(|index| !is_set(bitmap, *index));
        let free: u32 = bitmap.iter().map(|word| word.get().count_ones()).sum();
        if seal.is_some_and(|seal| seal.get() != SEAL) || free as usize + self.live() != class.span_objects()
        {
            corrupt("a write past the end of a block, in the span at", self.address());
        }
        live.for_each(visit);
    }

    /// Whether neither an object that is out nor the bitmap reaches into these bytes of the span.
    ///
    /// # Safety
    /// As for [`Self::take_objects`].
    pub unsafe fn is_empty_in(&self, class: SizeClass, bytes: Range<usize>) -> bool {
        // SAFETY: as the caller promises.
        let (seal, bitmap) = unsafe { (self.seal(class), self.bitmap(class)) };
        let is_intact =
            seal.is_none_or(|seal| seal.get() == SEAL && bytes.end <= class.span_objects() * class.size());
        let object_at = |offset: usize| class.object_at(offset.saturating_sub(class.lead(self.start())));
        let end = class.span_objects().min(object_at(bytes.end - 1) + 1);
        is_intact && (object_at(bytes.start)..end).all(|index| is_set(bitmap, index))
    }

    /// Moves up to `most` free objects to `batch`. True if they are known to read as zero.
    ///
    /// # Safety
    /// The span was cut into `class`, and the caller holds the lock of its central free list.
    #[inline]
    pub unsafe fn take_objects(&self, class: SizeClass, most: usize, batch: &mut Batch) -> bool {
        let count = most.min(class.span_objects() - self.live());
        self.live.set((self.live() + count) as u16);
        // SAFETY: as the caller promises, and every slot is filled.
        unsafe {
            batch.extend_with(count, |slots| {
                self.fill(class, slots);
                count
            });
        }
        let taken = &batch[batch.len() - count..];
        let (Some(lowest), Some(highest), true) = (taken.first(), taken.last(), class.has_many_pages())
        else {
            return false;
        };
        let index = |object: &Object| class.object_at(object.addr().get() - self.first_object(class)) as u64;
        let written = self.words[WRITTEN].get();
        self.words[WRITTEN].set(written.max(index(highest) + 1));
        index(lowest) >= written
    }

    /// Fills every slot with a free object, or aborts.
    ///
    /// # Safety
    /// As for [`Self::take_objects`].
    #[inline]
    unsafe fn fill(&self, class: SizeClass, mut slots: &mut [MaybeUninit<Object>]) {
        // SAFETY: as the caller promises.
        let (seal, bitmap) = unsafe { (self.seal(class), self.bitmap(class)) };
        let (base, size) = (self.first_object(class), class.size());
        let beyond_last = !(u64::MAX >> (bitmap.len() * WORD_BITS - class.span_objects()));
        let is_intact = seal.is_none_or(|seal| seal.get() == SEAL)
            && bitmap.last().is_some_and(|last| last.get() & beyond_last == 0);
        let shares_lines = self.is_spaced() && !size.is_multiple_of(SPACING);
        let stride = if shares_lines { (1 + SPACING.div_ceil(size)).next_power_of_two() } else { 1 };
        let every_stride = if stride == 1 { u64::MAX } else { u64::MAX / ((1 << stride) - 1) };
        // Each pass reads every word, so a long bitmap is gone through in parts.
        let has_free =
            |(_, part): &(_, &[Relaxed<u64>])| is_intact && part.iter().any(|word| word.get() != 0);
        let parts = (0..).step_by(WORDS_IN_PART).zip(bitmap.chunks(WORDS_IN_PART)).filter(has_free);
        for (first, part) in parts {
            for offset in 0..stride {
                for (index, word) in (first..).zip(part) {
                    let offered = word.get() & every_stride << offset;
                    if offered == 0 {
                        continue;
                    }
                    let (filled, left) =
                        fill_from_word(slots, offered, base + index * WORD_BITS * size, size);
                    word.set(word.get() ^ offered ^ left);
                    slots = &mut slots[filled..];
                    if slots.is_empty() {
                        return;
                    }
                }
            }
        }
        corrupt("a write past the end of a block, in the span at", base);
    }

    /// Takes back the leading objects that lie in this span, and says how many: at least one.
    ///
    /// # Safety
    /// The span is in a central free list of `class`, whose lock the caller holds. It gives the objects up.
    #[inline]
    pub unsafe fn put_objects(&self, class: SizeClass, objects: &[Object]) -> usize {
        let (base, size, bytes) =
            (self.first_object(class), class.size(), class.span_objects() * class.size());
        let index_of = |object: &Object| {
            let offset = object.addr().get().wrapping_sub(base);
            let inside = || corrupt("free of a pointer into the middle of a block", object.addr().get());
            (offset < bytes).then(|| class.object_starting_at(offset).unwrap_or_else(inside))
        };
        let reject = || corrupt("a block was freed twice or with the wrong size", objects[0].addr().get());
        let Some(mut index) = index_of(&objects[0]) else { reject() };
        // SAFETY: the span is of this class, and the lock keeps it so. Every index is an object's.
        let word_at = |word: usize| unsafe { self.bitmap(class).get_unchecked(word) };
        // Neighbours share a word, which stays in a register rather than wait for its last store.
        let (mut count, mut open) = (0, index / WORD_BITS);
        let mut bits = word_at(open).get();
        loop {
            let bit = 1 << (index % WORD_BITS);
            if bits & bit != 0 {
                corrupt("double free", base + index * size);
            }
            (bits, count) = (bits | bit, count + 1);
            let Some(next) = objects.get(count).and_then(index_of) else { break };
            index = next;
            if index / WORD_BITS != open {
                word_at(open).set(bits);
                open = index / WORD_BITS;
                bits = word_at(open).get();
            }
        }
        word_at(open).set(bits);
        self.live.set(self.live().checked_sub(count).unwrap_or_else(|| reject()) as u16);
        count
    }
}

fn is_set(bitmap: &[Relaxed<u64>], index: usize) -> bool {
    bitmap[index / WORD_BITS].get() >> (index % WORD_BITS) & 1 != 0
}

/// Fills the slots with adjacent objects of one `size`, and says how many.
///
/// # Safety
/// They lie in a span, so that no address is null.
#[inline(always)]
pub(super) unsafe fn fill_with_row(
    slots: &mut [MaybeUninit<Object>],
    mut address: usize,
    size: usize,
) -> usize {
    for slot in &mut *slots {
        // SAFETY: as the caller promises.
        slot.write(unsafe { Object::new_unchecked(address as *mut u8) });
        address += size;
    }
    slots.len()
}

/// Fills leading slots with the objects of one word's `bits`, whose lowest is at `first`. Gives how many,
/// and the bits that are left.
#[inline(always)]
fn fill_from_word(
    slots: &mut [MaybeUninit<Object>],
    mut bits: u64,
    first: usize,
    size: usize,
) -> (usize, u64) {
    // SAFETY: addresses inside a span are not null.
    let object = |address: usize| unsafe { Object::new_unchecked(address as *mut u8) };
    // One run of bits is usual, and needs no search for each.
    let (lowest, mut count) = (bits.trailing_zeros() as usize % WORD_BITS, 0);
    if (bits >> lowest).wrapping_add(1) & (bits >> lowest) == 0 {
        count = slots.len().min((bits >> lowest).trailing_ones() as usize);
        // SAFETY: as above.
        unsafe { fill_with_row(&mut slots[..count], first + lowest * size, size) };
        return (count, bits & u64::MAX.unbounded_shl((lowest + count) as u32));
    }
    while bits != 0 && count < slots.len() {
        slots[count].write(object(first + bits.trailing_zeros() as usize * size));
        (bits, count) = (bits & (bits - 1), count + 1);
    }
    (count, bits)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::pages::{PAGE_SIZE, PageId, PageRange};

    /// Runs `test` on a new span of real memory.
    fn with_span(class: SizeClass, test: impl FnOnce(&Span)) {
        let mut memory = vec![0u8; class.span_pages().bytes() + PAGE_SIZE];
        let start = PageId::containing(memory.as_mut_ptr() as usize + PAGE_SIZE - 1);
        let span = Span::new(PageRange { start, pages: class.span_pages() });
        // SAFETY: the pages lie in `memory`.
        unsafe { span.cut_into(class, ArenaId::FIRST, true) };
        test(&span);
    }

    /// Takes every free object, and overwrites it.
    fn take_all(span: &Span, class: SizeClass) -> Vec<Object> {
        let mut objects = Vec::new();
        while span.live() < class.span_objects() {
            let mut batch = Batch::new();
            // SAFETY: the span is this test's, and each object has its class's size.
            unsafe {
                span.take_objects(class, [7, 128, 64][objects.len() % 3], &mut batch);
                batch.iter().for_each(|object| object.write_bytes(0xff, class.size()));
            }
            objects.extend_from_slice(&batch);
        }
        objects
    }

    fn is_every_object(span: &Span, class: SizeClass, objects: &[Object]) -> bool {
        let offsets = objects.iter().map(|object| object.addr().get() - span.first_object(class));
        offsets.eq((0..class.span_objects()).map(|index| index * class.size()))
    }

    #[test]
    fn objects_come_out_in_address_order_however_they_went_back() {
        for class in SizeClass::all() {
            with_span(class, |span| {
                let objects = take_all(span, class);
                assert!(is_every_object(span, class, &objects), "{class:?}");
                let mut freed: Vec<_> = objects.iter().rev().step_by(3).copied().collect();
                let middle = freed.len() / 2;
                freed.rotate_left(middle);
                // SAFETY: the objects are this span's, and out.
                assert_eq!(unsafe { span.put_objects(class, &freed) }, freed.len());
                freed.sort();
                assert_eq!(take_all(span, class), freed, "{class:?}");
            });
        }
    }

    #[test]
    fn a_spaced_span_gives_every_object_once_and_its_first_ones_far_apart() {
        for class in SizeClass::all().filter(|class| class.size() <= 512) {
            with_span(class, |span| {
                span.set_spaced();
                let mut objects = take_all(span, class);
                let is_apart = |pair: &[Object]| pair[1].addr().get() - pair[0].addr().get() >= SPACING;
                assert!(objects[..16].windows(2).all(is_apart), "{class:?}");
                objects.sort();
                assert!(is_every_object(span, class, &objects), "{class:?}");
            });
        }
    }
}
