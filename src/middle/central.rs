//! The central free lists: one for each class and each group of CPUs.
//!
//! A span belongs to the group that cut it until it is empty, and its objects go back to that
//! group's list. A group with none free takes from one that has plenty, or is idle, before it cuts
//! a new span.

use core::sync::atomic::{AtomicU64, Ordering};

use super::partial_spans::PartialSpans;
use super::per_group::{PerGroup, Shard};
use super::span_cache::SpanCache;
use crate::back::page_heap::PageHeap;
use crate::metadata::batch::{Batch, Object};
use crate::metadata::pages::PageId;
use crate::metadata::size_class::{CLASS_COUNT, PerClass, SizeClass};
use crate::metadata::span::SpanRef;
use crate::metadata::span_list::SpanList;
use crate::system::cpus::CpuGroup;
use crate::system::lock::{Lock, LockCounts, RawLock};
use crate::system::memory::Os;
use crate::system::message::corrupt;

#[repr(align(64))]
struct List(Lock<PartialSpans>);

type Lists = PerClass<List>;

// SAFETY: all zeroes is a free lock around an empty list, for each class.
unsafe impl Shard for Lists {
    const BYTES: usize = size_of::<Self>();
}

/// No two lists are locked at once, and none while the page heap is.
pub struct CentralLists {
    /// The first group's lists, which also serve any group whose own cannot be mapped.
    first: Lists,
    others: PerGroup<Lists>,
    /// A bit for each group whose list offers its objects, changed under that list's lock. Only a hint.
    offers: PerClass<AtomicU64>,
    pub empty_spans: SpanCache,
}

const _: () = assert!(CpuGroup::COUNT <= u64::BITS as usize);

impl CentralLists {
    pub const fn new() -> Self {
        Self {
            first: PerClass([const { List(Lock::new(PartialSpans::new())) }; CLASS_COUNT]),
            others: PerGroup::new(),
            offers: PerClass([const { AtomicU64::new(0) }; CLASS_COUNT]),
            empty_spans: SpanCache::new(),
        }
    }

    fn all(&self) -> impl Iterator<Item = &Lists> {
        core::iter::once(&self.first).chain(self.others.iter())
    }

    /// Runs `work` on a group's list, if the group has any.
    #[inline]
    fn with_list(&self, group: CpuGroup, class: SizeClass, work: impl FnOnce(&mut PartialSpans)) {
        let lists = if group == CpuGroup::FIRST { Some(&self.first) } else { self.others.get(group) };
        let Some(mut spans) = lists.map(|lists| lists[class].0.lock()) else { return };
        work(&mut spans);
        if spans.review_offer(class) {
            self.offers[class].fetch_xor(1 << group.index(), Ordering::Relaxed);
        }
    }

    /// Fills an empty batch with up to `most` objects. It stays empty only when memory has run out.
    pub fn take(
        &self,
        pages: &PageHeap<impl Os>,
        group: CpuGroup,
        class: SizeClass,
        most: usize,
        batch: &mut Batch,
    ) {
        let has_lists = group == CpuGroup::FIRST || self.others.get_or_create(pages.os(), group).is_some();
        let home = if has_lists { group } else { CpuGroup::FIRST };
        self.with_list(home, class, |spans| {
            spans.unused_drains = 0;
            spans.take(class, most, batch);
        });
        if batch.is_empty() {
            self.take_from_any(self.offers[class].load(Ordering::Relaxed), class, most, batch);
        }
        if batch.is_empty() {
            match self.empty_spans.allocate(pages, home, class.span_pages()) {
                Some(span) => {
                    span.cut_into(class, home);
                    pages.map().set_class(span, class);
                    self.with_list(home, class, |spans| spans.take_from_new(class, span, most, batch));
                }
                None => self.take_from_any(u64::MAX, class, most, batch),
            }
        }
        // A batch is used from its end, and ascending addresses suit the prefetcher.
        batch.reverse();
    }

    /// Fills an empty batch from the first of the groups with a bit in `groups` that has objects.
    #[inline]
    fn take_from_any(&self, mut groups: u64, class: SizeClass, most: usize, batch: &mut Batch) {
        while groups != 0 && batch.is_empty() {
            let group = CpuGroup::wrapping(groups.trailing_zeros() as usize);
            self.with_list(group, class, |spans| spans.take(class, most, batch));
            groups &= groups - 1;
        }
    }

    /// Takes back at most a full [`Batch`] of objects, locking each group's list once.
    ///
    /// # Safety
    /// The objects came from [`Self::take`] with this class, and the caller gives them up.
    pub unsafe fn put(&self, pages: &PageHeap<impl Os>, class: SizeClass, objects: &[Object]) {
        let mut strays = Batch::new();
        // SAFETY: as the caller promises. Each object is either taken back or passed on.
        unsafe {
            self.put_in_one_group(pages, class, objects, &mut strays);
            while !strays.is_empty() {
                let rest = core::mem::replace(&mut strays, Batch::new());
                self.put_in_one_group(pages, class, &rest, &mut strays);
            }
        }
    }

    /// Takes back the objects of the first one's group, and adds the others to `strays`.
    ///
    /// # Safety
    /// As for [`Self::put`].
    #[inline]
    unsafe fn put_in_one_group(
        &self,
        pages: &PageHeap<impl Os>,
        class: SizeClass,
        mut objects: &[Object],
        strays: &mut Batch,
    ) {
        // An object that is out keeps its span in its group, so this needs no lock.
        let Some(group) = objects.first().map(|&first| span_of(pages, first).group()) else { return };
        let mut emptied = SpanList::new();
        self.with_list(group, class, |spans| {
            while let Some(&first) = objects.first() {
                let span = span_of(pages, first);
                let count = if span.group() == group {
                    // SAFETY: the objects are given up, and the map led to a span of this group.
                    unsafe { spans.put(class, span, objects, &mut emptied) }
                } else {
                    strays.push(first);
                    1
                };
                objects = &objects[count..];
            }
        });
        if !objects.is_empty() {
            corrupt("a block was freed twice or with the wrong size", objects[0].addr().get());
        }
        if emptied.first().is_some() {
            emptied.iter().for_each(|span| pages.map().set_class(span, SizeClass::NONE));
            // SAFETY: all of these spans' objects are back.
            unsafe { self.empty_spans.deallocate(pages, group, emptied) };
        }
    }

    /// Counts `drains` against each of a group's lists. One that goes unused offers all it has.
    pub fn note_disuse(&self, group: CpuGroup, drains: u8) {
        for class in SizeClass::all() {
            self.with_list(group, class, |spans| {
                spans.unused_drains = spans.unused_drains.saturating_add(drains)
            });
        }
    }

    /// A class's spans, the free objects in them, and the use of its locks.
    pub fn usage(&self, class: SizeClass) -> (usize, usize, LockCounts) {
        self.all().map(|lists| &lists[class].0).fold(Default::default(), |(count, free, locks), list| {
            let spans = list.lock_uncounted();
            (count + spans.count as usize, free + spans.free_objects, locks + list.raw().counts())
        })
    }

    pub fn metadata_bytes(&self) -> usize {
        self.others.iter().count() * Lists::BYTES
    }

    pub fn structure_lock(&self) -> &RawLock {
        self.others.structure_lock()
    }

    pub fn for_each_lock(&self, visit: &mut impl FnMut(&RawLock)) {
        self.all().flat_map(|lists| &lists.0).for_each(|list| visit(list.0.raw()));
        self.empty_spans.for_each_lock(visit);
    }
}

#[inline]
pub fn span_of(pages: &PageHeap<impl Os>, object: Object) -> SpanRef {
    let address = object.addr().get();
    let span = pages.map().span_at(PageId::containing(address));
    span.unwrap_or_else(|| corrupt("free of a pointer that this allocator did not give out", address))
}
