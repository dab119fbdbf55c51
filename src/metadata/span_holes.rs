//! The holes of a *mixed* span, whose objects may be of any classes.
//!
//! The [granules](super::granules) say where the objects are. So that nobody has to search those, the
//! span's record has a *key* for each of up to 32 parts of the span: a class that is at least the largest
//! one to fit in a hole that starts there. Putting an object back only raises a key, and taking from a
//! part makes its key exact. The highest key is the span's.

use core::ops::Range;
use core::sync::atomic::{Ordering, fence};

use super::batch::{Batch, Object};
use super::granules::{BYTES_PER_WORD, GRANULE, Granules, Mismatch};
use super::page_map::PageMap;
use super::size_class::SizeClass;
use super::span::SpanRef;
use super::span_objects::fill_with_row;
use crate::system::arch::bytes_at_least;
use crate::system::message::corrupt;

const PARTS: usize = 32;
const KEYS_PER_WORD: usize = size_of::<u64>();

/// A mixed span. Whoever changes it holds the lock of its arena's mixed spans.
#[derive(Clone, Copy)]
pub struct Holes {
    span: SpanRef,
    bits: Granules<'static>,
    /// The logarithm of a part's bytes.
    part_shift: u32,
}

impl Holes {
    /// `None` unless the page map has [room](PageMap::cover_granules) for the span's bits.
    #[inline]
    pub fn of(map: &'static PageMap, span: SpanRef) -> Option<Self> {
        let bytes = span.pages().bytes();
        let bits = Granules(map.granules_from(span.address())?.0.get(..bytes / BYTES_PER_WORD)?);
        Some(Self { span, bits, part_shift: (bytes - 1).ilog2() + 1 - PARTS.ilog2() })
    }

    /// Whether a span's bits would be in one piece, and it could count its objects however small they get.
    pub fn suit(span: SpanRef) -> bool {
        PageMap::is_in_one_leaf(span.range()) && span.pages().bytes() / GRANULE <= u16::MAX.into()
    }

    pub fn bits(self) -> Granules<'static> {
        self.bits
    }

    /// Makes a span of one class mixed. Its objects stay where they are.
    ///
    /// # Safety
    /// The span has been cut into `class`. The caller has taken it out of its central free list, and holds
    /// that list's lock too.
    pub unsafe fn mix(self, map: &PageMap, class: SizeClass) {
        let (span, size, lead) = (self.span, class.size(), class.lead(self.span.start()));
        // SAFETY: as the caller promises.
        unsafe {
            span.for_each_live(class, |index| {
                self.bits.occupy(lead + index * size..lead + (index + 1) * size, size)
            })
        };
        span.words.iter().for_each(|word| word.set(0));
        let mut start = 0;
        while let hole = self.next_hole(start)
            && !hole.is_empty()
        {
            start = hole.end;
            self.raise(hole.start, SizeClass::largest_lent_in(hole.len()));
        }
        span.class.set(self.highest_key());
        span.set_mixed();
        // The holder of an object may read its page's class at any time. One that finds none finds the bits.
        fence(Ordering::Release);
        map.set_class(span, SizeClass::NONE);
    }

    #[inline]
    fn next_hole(self, from: usize) -> Range<usize> {
        let start = self.bits.next_free(from);
        start..self.bits.next_used(start)
    }

    #[inline]
    fn keys(self) -> [u8; PARTS] {
        // SAFETY: any bytes are numbers.
        unsafe { core::mem::transmute(self.span.words.each_ref().map(|word| word.get())) }
    }

    #[inline]
    fn highest_key(self) -> SizeClass {
        SizeClass::numbered(self.keys().into_iter().fold(0, u8::max).into())
    }

    #[inline]
    fn change_key(self, part: usize, change: impl FnOnce(u64) -> u64) {
        let (word, shift) = (&self.span.words[part % PARTS / KEYS_PER_WORD], part % KEYS_PER_WORD * 8);
        let before = word.get() >> shift & 0xff;
        word.set(word.get() ^ (before ^ change(before)) << shift);
    }

    /// Notes a hole that starts at `offset`.
    #[inline]
    fn raise(self, offset: usize, key: SizeClass) {
        self.change_key(offset >> self.part_shift, |before| before.max(key.index() as u64));
    }

    /// A bit for each part in which `class` may fit.
    #[inline]
    fn parts_for(self, class: SizeClass) -> u32 {
        bytes_at_least(self.keys(), class.index() as u8)
    }

    /// Fills `batch` up to `most` objects, each aligned as its class is. If the batch does not fill, the
    /// span's key ends below the class.
    #[inline]
    pub fn take(self, class: SizeClass, most: usize, batch: &mut Batch) {
        let (size, align, base, before) = (class.size(), class.alignment(), self.span.address(), batch.len());
        let mut parts = self.parts_for(class);
        while parts != 0 && batch.len() < most {
            let part = parts.trailing_zeros() as usize;
            parts &= parts - 1;
            self.change_key(part, |_| 0);
            let limit = ((part + 1) << self.part_shift).min(self.span.pages().bytes());
            let mut start = self.bits.next_free(part << self.part_shift);
            while start < limit {
                let (end, mut next) = (self.bits.next_used(start), (start + align - 1) & !(align - 1));
                if next + size <= end && batch.len() < most {
                    self.raise(start, SizeClass::largest_lent_in(next - start));
                    let count = class.objects_in(end - next).min(most - batch.len());
                    self.bits.occupy(next..next + count * size, size);
                    // SAFETY: addresses inside a span are not null, and every slot is filled.
                    unsafe { batch.extend_with(count, |slots| fill_with_row(slots, base + next, size)) };
                    next += count * size;
                    start = next;
                }
                let key = SizeClass::largest_lent_in(end - start);
                // What is left may be long enough, and start at the wrong place.
                self.raise(start, if next + size <= end { key } else { key.min(class.previous()) });
                start = self.bits.next_free(end);
            }
        }
        self.span.live.set((self.span.live() + batch.len() - before) as u16);
        self.span.class.set(self.highest_key());
    }

    /// Takes back the leading objects that lie in this span, and says how many: at least one. Aborts for one
    /// that is not out.
    #[inline]
    pub fn put(self, class: SizeClass, objects: &[Object]) -> usize {
        let (base, size, bytes) = (self.span.address(), class.size(), self.span.pages().bytes());
        let offset = |object: &Object| object.addr().get().wrapping_sub(base);
        // Neighbours are freed as one row, in whichever direction they come.
        let (mut count, mut row) = (1, offset(&objects[0])..offset(&objects[0]).wrapping_add(size));
        for next in objects[1..].iter().map(offset).take_while(|&next| next < bytes) {
            if next == row.end {
                row.end += size;
            } else if next + size == row.start {
                row.start = next;
            } else {
                self.vacate(core::mem::replace(&mut row, next..next + size), size);
            }
            count += 1;
        }
        self.vacate(row, size);
        self.span.live.set((self.span.live() - count) as u16);
        count
    }

    #[inline]
    fn vacate(self, row: Range<usize>, size: usize) {
        if let Err((mismatch, offset)) = self.bits.vacate(row.clone(), size) {
            reject(mismatch, self.span.address().wrapping_add(offset));
        }
        let hole = self.bits.hole_start(row.start)..self.bits.next_used(row.end);
        let key = SizeClass::largest_lent_in(hole.len());
        self.raise(hole.start, key);
        self.span.class.set(self.span.class().max(key));
    }
}

#[cold]
pub fn reject(mismatch: Mismatch, address: usize) -> ! {
    let what = match mismatch {
        Mismatch::Free => "double free",
        Mismatch::Interior => "free of a pointer into the middle of a block",
        Mismatch::WrongSize => "a block was freed twice or with the wrong size",
    };
    corrupt(what, address)
}
