//! Size classes, computed at compile time: steps of 8 bytes to 64, of 16 to 128, and then eight
//! classes for each doubling up to 256 KiB.
//!
//! Below 16 KiB a size that is a multiple of a power of two always lands in a class that is one too. Spans start
//! on a page, so rounding a size up to its alignment is all that alignments up to a page need.
//!
//! From 16 KiB the classes are *staggered*: their objects are aligned only to a cache line, and each span starts
//! them at another offset. Arrays at equal offsets would evict each other from the processor's cache when they
//! are walked in step. To leave a span room for that, most of these classes are a little below their step. The
//! powers of two cannot be, so they are a little above, and share one more page among several objects.

use core::ops::{Index, IndexMut};

use super::pages::{PAGE_SIZE, PageId, Pages};
use crate::system::hint::cold_path;
use crate::system::memory::SMALLEST_PAGE;
use crate::system::relaxed::Word;

/// The largest size that has a class.
pub const MAX_SMALL_SIZE: usize = size_of_class(CLASS_COUNT - 1);
/// The number of classes, [`SizeClass::NONE`] included.
pub const CLASS_COUNT: usize = 101;
/// The most objects that move between two tiers at once.
pub const MAX_BATCH: usize = 128;

/// Sizes up to this are looked up in the fine table. It is at most a page, so that one comparison also
/// turns away the alignments that a class cannot give.
pub const TABLE_LIMIT: usize = if PAGE_SIZE < 8192 { PAGE_SIZE } else { 8192 };
/// A span's record has room for a bitmap of this many objects.
pub const OBJECTS_IN_RECORD: usize = 256;
/// No larger object is cut from another class's holes.
const LARGEST_LENT_SIZE: usize = STAGGERED_FROM + COARSE_STEP;
const BATCH_BYTES: usize = 32 << 10;
const STAGGERED_FROM: usize = 16 << 10;
/// What staggered blocks are aligned to.
pub const CACHE_LINE: usize = 64;
/// The bytes of staggered objects that share a spare page, where their size is a power of two.
const BYTES_PER_SPARE_PAGE: usize = 256 << 10;

const FINE_STEP: usize = 8;
/// Every class above [`TABLE_LIMIT`] is a multiple of this.
const COARSE_STEP: usize = 128;
// Constants rather than statics, so that a lookup folds for a constant layout in any crate.
const FINE: &[SizeClass; TABLE_LIMIT / FINE_STEP] = &classes_by_last_byte(FINE_STEP);
const COARSE: &[SizeClass; MAX_SMALL_SIZE / COARSE_STEP] = &classes_by_last_byte(COARSE_STEP);

/// A class's size before it is staggered.
const fn step_of_class(index: usize) -> usize {
    match index {
        0..=8 => index * 8,
        9..=12 => (index - 4) * 16,
        _ => (9 + (index - 13) % 8) << (4 + (index - 13) / 8),
    }
}

const fn size_of_class(index: usize) -> usize {
    match step_of_class(index) {
        step @ ..STAGGERED_FROM => step,
        step if step.is_power_of_two() => step + COARSE_STEP,
        step => step - (1 << step.ilog2()) / 32,
    }
}

/// Where a staggered block, or a staggered span's first object, lies in its `page`: a multiple of the cache line,
/// and at most `room`. Neighbouring pages give offsets that are far apart.
#[inline]
pub fn stagger(page: PageId, room: usize) -> usize {
    let fraction = u64::from((page.0 as u32).wrapping_mul(0x9e37_79b9));
    let lines = room.min(SMALLEST_PAGE - CACHE_LINE) / CACHE_LINE + 1;
    ((fraction * lines as u64) >> 32) as usize * CACHE_LINE
}

const fn classes_by_last_byte<const N: usize>(step: usize) -> [SizeClass; N] {
    let (mut table, mut index) = ([SizeClass::NONE; N], 0);
    while index < N {
        table[index] = SizeClass::ending_at(index * step);
        index += 1;
    }
    table
}

/// A size class. Its number is always below [`CLASS_COUNT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct SizeClass(u8);

// SAFETY: one byte.
unsafe impl Word for SizeClass {}

impl SizeClass {
    /// The class of pages that hold no small objects. Its caches are always both empty and full.
    pub const NONE: Self = Self(0);
    /// The largest class that borrows others' holes. Larger objects are nearly whole spans, and have many bits.
    pub const LARGEST_LENT: Self = Self::ending_at(LARGEST_LENT_SIZE - 1);

    /// The class with this number, which is below [`CLASS_COUNT`].
    #[inline]
    pub const fn numbered(index: usize) -> Self {
        Self(if index < CLASS_COUNT { index as u8 } else { 0 })
    }

    /// The largest class that is lent and has objects of at most `bytes`, or else [`Self::NONE`].
    #[inline]
    pub fn largest_lent_in(bytes: usize) -> Self {
        let above = FINE.get(bytes / FINE_STEP).copied();
        above.unwrap_or_else(|| COARSE[bytes.min(LARGEST_LENT_SIZE) / COARSE_STEP]).previous()
    }

    /// The next smaller class, which is [`Self::NONE`] below the smallest.
    #[inline]
    pub const fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    #[inline]
    pub const fn is_lent(self) -> bool {
        self.0 <= Self::LARGEST_LENT.0
    }

    /// What every object of a real class is aligned to.
    #[inline]
    pub const fn alignment(self) -> usize {
        1 << (self.size() | self.largest_alignment()).trailing_zeros()
    }

    #[inline]
    const fn largest_alignment(self) -> usize {
        if self.is_staggered() { CACHE_LINE } else { PAGE_SIZE }
    }

    #[inline]
    const fn is_staggered(self) -> bool {
        self.0 >= const { Self::ending_at(STAGGERED_FROM - 1).0 }
    }

    /// The bytes before the first object of a span that starts at `page`.
    #[inline]
    pub fn lead(self, page: PageId) -> usize {
        if !self.is_staggered() {
            return 0;
        }
        let used = self.span_objects() * self.size();
        // Objects that reach into the spare page anyway take no more of it than the kernel's least.
        let end = if self.size() % STAGGERED_FROM == COARSE_STEP {
            used.next_multiple_of(SMALLEST_PAGE)
        } else {
            self.span_pages().bytes()
        };
        stagger(page, end - used)
    }

    /// The class for a request in the most common range; `None` says to ask [`Self::of`].
    #[inline(always)]
    pub fn of_common(size: usize, align: usize) -> Option<Self> {
        let last = size.wrapping_sub(1) | (align - 1);
        if last >= TABLE_LIMIT {
            cold_path();
            return None;
        }
        Some(FINE[last / FINE_STEP])
    }

    /// The class for a request, or `None` if it takes whole pages. `align` is a power of two.
    #[inline]
    pub fn of(size: usize, align: usize) -> Option<Self> {
        let last = size.saturating_sub(1) | (align - 1);
        match last {
            0..TABLE_LIMIT => Some(FINE[last / FINE_STEP]),
            _ => COARSE.get(last / COARSE_STEP).copied().filter(|class| align <= class.largest_alignment()),
        }
    }

    /// The smallest class whose objects have a byte at offset `last`.
    const fn ending_at(last: usize) -> Self {
        let (mut below, mut index) = (0, CLASS_COUNT - 1);
        while index - below > 1 {
            let middle = (below + index) / 2;
            if size_of_class(middle) > last { index = middle } else { below = middle }
        }
        Self(index as u8)
    }

    /// Every real class, smallest first.
    pub fn all() -> impl DoubleEndedIterator<Item = Self> + Clone {
        (1..CLASS_COUNT as u8).map(Self)
    }

    /// The next real class, round and round.
    pub const fn next(self) -> Self {
        Self(self.0 % (CLASS_COUNT as u8 - 1) + 1)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        // SAFETY: every constructor gives a number below the count.
        unsafe { core::hint::assert_unchecked((self.0 as usize) < CLASS_COUNT) };
        self.0 as usize
    }

    /// Bytes in each object.
    #[inline]
    pub const fn size(self) -> usize {
        SHAPES.0[self.index()].size as usize
    }

    /// Whether an object is so long that the program may leave whole pages of it untouched.
    #[inline]
    pub const fn has_many_pages(self) -> bool {
        self.size() > 2 * SMALLEST_PAGE
    }

    /// Whether objects are so short that a program gains from getting them in address order.
    #[inline]
    pub const fn is_ordered(self) -> bool {
        self.size() <= SMALLEST_PAGE / 2
    }

    /// Pages in each span.
    #[inline]
    pub const fn span_pages(self) -> Pages {
        Pages(SHAPES.0[self.index()].pages as usize)
    }

    /// Objects in each span.
    #[inline]
    pub const fn span_objects(self) -> usize {
        SHAPES.0[self.index()].objects as usize
    }

    /// The most objects of this class that move between two tiers at once.
    #[inline]
    pub const fn batch(self) -> usize {
        SHAPES.0[self.index()].batch as usize
    }

    /// How many objects fit in `bytes`, which is at most a span's worth.
    #[inline]
    pub const fn objects_in(self, bytes: usize) -> usize {
        self.object_at(bytes)
    }

    /// The number of the object that holds byte `offset` of a span, without dividing.
    #[inline]
    pub const fn object_at(self, offset: usize) -> usize {
        ((offset as u64).wrapping_mul(SHAPES.0[self.index()].reciprocal) >> RECIPROCAL_SHIFT) as usize
    }

    /// The same, if an object starts there. The product's fraction is then less than one byte's worth.
    #[inline]
    pub fn object_starting_at(self, offset: usize) -> Option<usize> {
        let reciprocal = SHAPES.0[self.index()].reciprocal;
        let fraction = (offset as u64).wrapping_mul(reciprocal) % (1 << RECIPROCAL_SHIFT);
        (fraction < reciprocal).then(|| self.object_at(offset))
    }
}

/// Exact while an offset times a size stays below two to this power.
const RECIPROCAL_SHIFT: u32 = 42;

#[derive(Clone, Copy)]
struct Shape {
    reciprocal: u64,
    size: u32,
    objects: u16,
    pages: u8,
    batch: u8,
}

static SHAPES: PerClass<Shape> = {
    let mut shapes = [Shape { reciprocal: 0, size: 0, objects: 0, pages: 0, batch: 0 }; CLASS_COUNT];
    let mut index = 1;
    while index < CLASS_COUNT {
        let (size, pages) = (size_of_class(index), span_pages_for(step_of_class(index)));
        shapes[index] = Shape {
            reciprocal: (1u64 << RECIPROCAL_SHIFT).div_ceil(size as u64),
            size: size as u32,
            objects: objects_in_span(size, pages) as u16,
            pages: pages.0 as u8,
            batch: clamp(BATCH_BYTES / size, 2, MAX_BATCH) as u8,
        };
        index += 1;
    }
    PerClass(shapes)
};

/// All that fit, beside a word and a bitmap of them if they are too many for the record.
const fn objects_in_span(size: usize, pages: Pages) -> usize {
    let most = pages.bytes() / size;
    if most <= OBJECTS_IN_RECORD { most } else { (pages.bytes() - 8 * (1 + most.div_ceil(64))) / size }
}

/// Long spans mean fewer trips to the page heap, short ones that a survivor pins less memory.
const fn span_pages_for(size: usize) -> Pages {
    if size >= STAGGERED_FROM && size.is_power_of_two() {
        return Pages::holding(BYTES_PER_SPARE_PAGE + SMALLEST_PAGE);
    }
    let mut pages = match size {
        // Shorter objects pay most for their bitmap, so more of them share a record.
        16..32 => Pages::holding(16 << 10),
        32..128 => Pages(clamp(Pages::within(size * OBJECTS_IN_RECORD).0, 1, usize::MAX)),
        _ => Pages::holding(32 << 10),
    };
    // The tail that no object fits in is at most 1/32 of the span, or 1/8 once spans get long.
    loop {
        let share = if pages.bytes() > 256 << 10 { 8 } else { 32 };
        if pages.bytes() >= size && pages.bytes() % size <= pages.bytes() / share {
            return pages;
        }
        pages.0 += 1;
    }
}

/// `usize::clamp`, for tables computed at compile time.
pub const fn clamp(value: usize, low: usize, high: usize) -> usize {
    if value < low {
        low
    } else if value > high {
        high
    } else {
        value
    }
}

/// One `T` for each class.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct PerClass<T>(pub [T; CLASS_COUNT]);

impl<T> Index<SizeClass> for PerClass<T> {
    type Output = T;
    #[inline(always)]
    fn index(&self, class: SizeClass) -> &T {
        &self.0[class.index()]
    }
}

impl<T> IndexMut<SizeClass> for PerClass<T> {
    #[inline(always)]
    fn index_mut(&mut self, class: SizeClass) -> &mut T {
        &mut self.0[class.index()]
    }
}

/// Where each class's pointer array lies in a block that holds them all, counted in pointers.
pub struct ArrayLayout {
    starts: PerClass<u32>,
    capacities: PerClass<u16>,
    slots: usize,
}

impl ArrayLayout {
    /// A cache line before each array, so that their starts do not all share one cache set.
    const GAP: usize = 8;

    pub const fn new(capacities: PerClass<u16>) -> Self {
        let (mut starts, mut index, mut slots) = ([0; CLASS_COUNT], 1, 0);
        while index < CLASS_COUNT {
            starts[index] = (slots + Self::GAP) as u32;
            slots += Self::GAP + capacities.0[index] as usize;
            index += 1;
        }
        Self { starts: PerClass(starts), capacities, slots }
    }

    /// The byte offset of a class's array.
    #[inline]
    pub fn offset(&self, class: SizeClass) -> usize {
        self.starts[class] as usize * size_of::<usize>()
    }

    #[inline]
    pub fn capacity(&self, class: SizeClass) -> usize {
        self.capacities[class].into()
    }

    /// The size of the whole block.
    pub const fn bytes(&self) -> usize {
        (self.slots * size_of::<usize>()).next_multiple_of(SMALLEST_PAGE)
    }
}

/// A table with `$count`, a constant expression of `$class`, for each real class.
macro_rules! count_per_class {
    (|$class:ident| $count:expr) => {{
        use $crate::metadata::size_class::{CLASS_COUNT, PerClass, SizeClass};
        let (mut counts, mut $class) = ([0; CLASS_COUNT], SizeClass::NONE);
        while $class.index() + 1 < CLASS_COUNT {
            $class = $class.next();
            counts[$class.index()] = $count as u16;
        }
        PerClass(counts)
    }};
}
pub(crate) use count_per_class;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_fits_and_wastes_little() {
        for size in 1..=MAX_SMALL_SIZE {
            let class = SizeClass::of(size, 1).unwrap();
            assert!(class.size() >= size && SizeClass(class.0 - 1).size() < size, "{size}");
            assert!(size <= 128 || (class.size() - size) * 8 <= size, "{size}");
        }
        assert_eq!(SizeClass::of(MAX_SMALL_SIZE + 1, 1), None);
        assert_eq!(SizeClass::of(usize::MAX, 16), None);
        assert_eq!(SizeClass::of(0, 16).unwrap().size(), 16);
        assert_eq!([24, 40, 56].map(|size| SizeClass::of(size, 8).unwrap().size()), [24, 40, 56]);
    }

    #[test]
    fn classes_honour_alignment_and_the_table_agrees() {
        for align in (0..22).map(|shift| 1 << shift) {
            for size in (0..=MAX_SMALL_SIZE).filter(|size| size % 8 < 2) {
                let class = SizeClass::of(size, align);
                assert!(
                    class.is_some()
                        || align > PAGE_SIZE
                        || (align > CACHE_LINE && size.next_multiple_of(align).max(align) > 15 << 10)
                );
                assert!(class.is_none_or(|class| class.alignment() >= align), "{size} {align}");
                assert!(SizeClass::of_common(size, align).is_none_or(|common| Some(common) == class));
            }
        }
    }

    #[test]
    fn the_spans_of_a_staggered_class_start_their_objects_at_many_offsets() {
        for class in SizeClass::all().filter(|class| class.is_staggered()) {
            let pages = (0..200).map(|span| PageId(12345) + class.span_pages() * span);
            let leads: std::collections::BTreeSet<_> = pages.map(|page| class.lead(page)).collect();
            let room = class.span_pages().bytes() - class.span_objects() * class.size();
            assert!(
                (leads.len() >= 16 || class.span_objects() >= 16)
                    && leads.iter().all(|lead| *lead <= room && lead % CACHE_LINE == 0),
                "{class:?}"
            );
        }
    }

    #[test]
    fn offsets_find_their_objects() {
        for class in SizeClass::all() {
            let (objects, bytes) = (class.span_objects(), class.span_pages().bytes());
            let bitmap = if objects > OBJECTS_IN_RECORD { 8 + objects.div_ceil(64) * 8 } else { 0 };
            assert!(objects * class.size() + bitmap <= bytes);
            assert!(objects + 1 >= bytes / class.size() - bytes / class.size() / 64);
            assert!(class.span_objects() >= 1);
            for object in 0..class.span_objects() {
                assert_eq!(class.object_starting_at(object * class.size()), Some(object));
                let inside = [1, class.size() - 1].map(|byte| object * class.size() + byte);
                assert_eq!(inside.map(|offset| class.object_starting_at(offset)), [None; 2]);
                assert_eq!(class.object_at((object + 1) * class.size() - 1), object);
            }
        }
    }
}
