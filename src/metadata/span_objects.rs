//! Which objects of a small span are free.
//!
//! A span with few objects keeps a bitmap in its record. It hands them out in address order, never
//! touches their memory, and notices a double free.
//!
//! A span with many keeps two-byte indices. Up to twelve wait in the record; beyond that a free
//! object becomes a node that holds a link and as many indices as fit in it. Objects that were
//! never used are in no list: they are carved from the front as needed.
//!
//! A *spaced* span of either kind goes through its objects in long strides first, so that those which
//! are allocated one after another share no cache line.

use core::mem::MaybeUninit;

use super::arena_id::ArenaId;
use super::batch::{Batch, Object};
use super::pages::Pages;
use super::size_class::{BITMAP_OBJECTS, SizeClass};
use super::span::{Span, SpanState};
use crate::system::message::corrupt;

/// The least distance between one object of a spaced span and the next: processors fetch cache lines
/// in pairs.
const SPACING: usize = 128;
/// The stride of a spaced span that keeps indices. It is prime and divides no count of objects.
const INDEX_STRIDE: usize = 17;

const NO_NODE: u16 = u16::MAX;
/// A span of objects of many pages has few, so its bitmap leaves this word unused. It counts the
/// leading objects that may have been written. The others read as zero.
const WRITTEN: usize = 3;

/// The record's words, for a span that keeps indices.
///
/// `free objects = (objects - carved) + near_length + nodes + indices in nodes`, and every node
/// but the first is full.
#[repr(C)]
struct IndexList {
    carved: u16,
    first_node: u16,
    first_node_length: u16,
    near_length: u16,
    near: [u16; 12],
}

impl Span {
    /// Makes the span a set of free objects of `class`. Its memory is not touched, and all but its
    /// first `dirty` pages read as zero.
    pub fn cut_into(&self, class: SizeClass, arena: ArenaId, dirty: Pages) {
        self.class.set(class);
        self.live.set(0);
        self.set_arena(arena);
        self.set_state(SpanState::Small);
        let objects = class.span_objects();
        if objects <= BITMAP_OBJECTS {
            for (index, word) in self.words.iter().enumerate() {
                let bits = objects.saturating_sub(index * 64);
                word.set(if bits >= 64 { u64::MAX } else { (1 << bits) - 1 });
            }
            if class.has_many_pages() {
                self.words[WRITTEN].set(dirty.bytes().div_ceil(class.size()) as u64);
            }
        } else {
            let (near, first_node) = ([0; 12], NO_NODE);
            // SAFETY: the span is held, so only this thread uses its words.
            unsafe {
                self.index_list().write(IndexList {
                    carved: 0,
                    first_node,
                    first_node_length: 0,
                    near_length: 0,
                    near,
                })
            };
        }
    }

    /// The number of objects that are out of the span.
    #[inline]
    pub fn live(&self) -> usize {
        self.live.get().into()
    }

    /// Moves up to `most` free objects to `batch`. True if they are known to read as zero.
    ///
    /// # Safety
    /// The span was cut into `class`, and the caller holds the lock of its central free list.
    #[inline]
    pub unsafe fn take_objects(&self, class: SizeClass, most: usize, batch: &mut Batch) -> bool {
        let count = most.min(class.span_objects() - self.live());
        self.live.set((self.live() + count) as u16);
        // SAFETY: at least `count` objects are free, so either form fills every slot.
        unsafe {
            batch.extend_with(count, |slots| {
                if class.span_objects() <= BITMAP_OBJECTS {
                    self.take_from_bitmap(class, slots);
                } else {
                    self.take_from_list(class, slots);
                }
                count
            });
        }
        let taken = &batch[batch.len() - count..];
        let (Some(lowest), Some(highest), true) = (taken.first(), taken.last(), class.has_many_pages())
        else {
            return false;
        };
        let index = |object: &Object| class.object_at(object.addr().get() - self.address()) as u64;
        let written = self.words[WRITTEN].get();
        self.words[WRITTEN].set(written.max(index(highest) + 1));
        index(lowest) >= written
    }

    /// Takes back the leading objects that lie in this span, and says how many: at least one.
    ///
    /// # Safety
    /// The caller holds the central lock of `class` in the span's arena, and gives the objects up.
    /// The page map led from the first of them to this span.
    #[inline]
    pub unsafe fn put_objects(&self, class: SizeClass, objects: &[Object]) -> usize {
        let (base, bytes) = (self.address(), class.span_objects() * class.size());
        let indices = objects.iter().map_while(|object| {
            let offset = object.addr().get().wrapping_sub(base);
            (offset < bytes).then(|| {
                let index = class.object_at(offset);
                if index * class.size() != offset {
                    corrupt("free of a pointer into the middle of a block", base + offset);
                }
                index
            })
        });
        let count = if self.state() != SpanState::Small || self.class.get() != class {
            0
        } else if class.span_objects() <= BITMAP_OBJECTS {
            self.put_in_bitmap(class, indices)
        } else {
            // SAFETY: the objects are this span's and are given up.
            unsafe { self.put_in_list(class, indices) }
        };
        if count == 0 || count > self.live() {
            corrupt("a block was freed twice or with the wrong size", objects[0].addr().get());
        }
        self.live.set((self.live() - count) as u16);
        count
    }

    #[inline]
    fn take_from_bitmap(&self, class: SizeClass, slots: &mut [MaybeUninit<Object>]) {
        let (base, size) = (self.address(), class.size());
        let mut slots = slots.iter_mut();
        let mut take = |mask: u64| {
            for (index, word) in self.words.iter().enumerate() {
                let (offered, first) = (word.get() & mask, base + index * 64 * size);
                let mut bits = offered;
                while bits != 0
                    && let Some(slot) = slots.next()
                {
                    slot.write(object(first + bits.trailing_zeros() as usize * size));
                    bits &= bits - 1;
                }
                word.set(word.get() ^ offered ^ bits);
            }
        };
        if self.is_spaced() {
            let stride = (1 + SPACING.div_ceil(size)).next_power_of_two();
            let every_stride = u64::MAX / ((1 << stride) - 1);
            (0..stride).for_each(|offset| take(every_stride << offset));
        } else {
            take(u64::MAX);
        }
    }

    #[inline]
    fn put_in_bitmap(&self, class: SizeClass, indices: impl Iterator<Item = usize>) -> usize {
        // Neighbours share a word, which stays in a register rather than wait for its last store.
        let (mut count, mut open, mut bits) = (0, 0, self.words[0].get());
        for index in indices {
            let (word, bit) = (index / 64 % 4, 1 << (index % 64));
            if word != open {
                self.words[open].set(bits);
                (open, bits) = (word, self.words[word].get());
            }
            if bits & bit != 0 {
                corrupt("double free", self.address() + index * class.size());
            }
            bits |= bit;
            count += 1;
        }
        self.words[open].set(bits);
        count
    }

    /// # Safety
    /// The span keeps indices, is locked, and has a free object for each slot.
    #[inline]
    unsafe fn take_from_list(&self, class: SizeClass, slots: &mut [MaybeUninit<Object>]) {
        let (base, size) = (self.address(), class.size());
        // SAFETY: as the caller promises.
        let list = unsafe { &mut *self.index_list() };
        let (carved, objects) = (usize::from(list.carved), class.span_objects());
        let bound = if self.is_spaced() { objects } else { carved };
        let (used, fresh) = slots.split_at_mut(slots.len().min(carved + slots.len() - self.live()));
        for slot in used {
            let index = if list.near_length > 0 {
                list.near_length -= 1;
                list.near[usize::from(list.near_length) % 12]
            } else if usize::from(list.first_node) >= bound {
                corrupt("a freed block was overwritten, in the span at", base)
            } else {
                let node = (base + usize::from(list.first_node) * size) as *const u16;
                // SAFETY: a node is a free object of this span: a link, then its indices.
                let entry = unsafe { node.add(list.first_node_length.into()).read() };
                if list.first_node_length > 0 {
                    list.first_node_length -= 1;
                    entry
                } else {
                    list.first_node_length = node_capacity(size);
                    core::mem::replace(&mut list.first_node, entry)
                }
            };
            if usize::from(index) >= bound {
                corrupt("a freed block was overwritten, in the span at", base);
            }
            slot.write(object(base + usize::from(index) * size));
        }
        list.carved += fresh.len() as u16;
        let fresh = fresh.iter_mut().zip(carved..);
        if self.is_spaced() {
            fresh
                .for_each(|(slot, turn)| _ = slot.write(object(base + turn * INDEX_STRIDE % objects * size)));
        } else {
            fresh.for_each(|(slot, index)| _ = slot.write(object(base + index * size)));
        }
    }

    /// # Safety
    /// The span keeps indices and is locked, and these objects of it are given up.
    #[inline]
    unsafe fn put_in_list(&self, class: SizeClass, mut indices: impl Iterator<Item = usize>) -> usize {
        let (base, size) = (self.address(), class.size());
        // SAFETY: as the caller promises.
        let (list, mut count) = (unsafe { &mut *self.index_list() }, 0);
        while let Some(slot) = list.near.get_mut(usize::from(list.near_length))
            && let Some(index) = indices.next()
        {
            (*slot, count) = (index as u16, count + 1);
            list.near_length += 1;
        }
        if usize::from(list.near_length) == list.near.len() {
            let node_at = |index: u16| (base + usize::from(index) * size) as *mut u16;
            let (capacity, mut node) = (node_capacity(size), node_at(list.first_node));
            let mut length = if list.first_node == NO_NODE { capacity } else { list.first_node_length };
            for index in indices {
                count += 1;
                let entry = if length < capacity {
                    length += 1;
                    index as u16
                } else {
                    (node, length) = (node_at(index as u16), 0);
                    core::mem::replace(&mut list.first_node, index as u16)
                };
                // SAFETY: the node is a free object of this span, with room for this entry.
                unsafe { node.add(length.into()).write(entry) };
            }
            list.first_node_length = length;
        }
        count
    }

    /// The words, which only the holder of the span or of its central list reads or writes.
    #[inline(always)]
    fn index_list(&self) -> *mut IndexList {
        const { assert!(size_of::<IndexList>() == 32) };
        core::ptr::from_ref(&self.words).cast_mut().cast()
    }
}

/// The indices that fit in an object beside the link.
#[inline(always)]
fn node_capacity(size: usize) -> u16 {
    (size / 2 - 1) as u16
}

#[inline(always)]
fn object(address: usize) -> Object {
    // SAFETY: addresses inside a span are not null.
    unsafe { Object::new_unchecked(address as *mut u8) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::metadata::pages::{PageId, PageRange};

    #[test]
    fn a_spaced_span_gives_every_object_once_and_its_first_ones_far_apart() {
        for class in SizeClass::all().filter(|class| class.size() <= 512) {
            let span = Span::new(PageRange { start: PageId(1), pages: class.span_pages() });
            span.cut_into(class, ArenaId::FIRST, Pages::ZERO);
            span.set_spaced();
            let mut offsets = Vec::new();
            while span.live() < class.span_objects() {
                let mut batch = Batch::new();
                // SAFETY: the span is this test's, and objects that were never out are not touched.
                unsafe { span.take_objects(class, 7, &mut batch) };
                offsets.extend(batch.iter().map(|object| object.addr().get() - span.address()));
            }
            assert!(offsets[..16].windows(2).all(|pair| pair[1] - pair[0] >= SPACING), "{class:?}");
            offsets.sort();
            assert!(offsets.into_iter().eq((0..class.span_objects()).map(|index| index * class.size())));
        }
    }
}
