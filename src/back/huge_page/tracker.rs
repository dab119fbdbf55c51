//! The record of a huge page that is partly in use, and an index of such records.

use super::page_set::{PageSet, WORDS};
use crate::metadata::pages::{PageId, Pages};
use crate::metadata::span::SpanRef;
use crate::system::relaxed::{Relaxed, Shared};

pub type TrackerRef = &'static Tracker;

/// What the pages of a huge page are doing. `resident` and `returned` are disjoint, and the pages in
/// neither are in use or withheld.
#[derive(Clone, Copy)]
pub struct Contents {
    pub resident: PageSet,
    pub returned: PageSet,
    /// All that is in use is the tail of one long run.
    pub donated: bool,
}

impl Contents {
    pub fn free(self) -> PageSet {
        self.resident | self.returned
    }
}

/// A tracker's place in one [`Index`].
struct Place {
    previous: Relaxed<Option<TrackerRef>>,
    next: Relaxed<Option<TrackerRef>>,
    /// The length that it is filed under; zero while it is in no index.
    length: Relaxed<u16>,
    list: Relaxed<u8>,
}

/// One huge page of the filler. Only the holder of the page heap's lock touches it.
#[repr(align(64))]
pub struct Tracker {
    /// A held record of the whole huge page, so that giving it back needs no new one.
    pub span: SpanRef,
    resident: [Relaxed<u64>; WORDS],
    returned: [Relaxed<u64>; WORDS],
    donated: Relaxed<bool>,
    places: [Place; 2],
}

// SAFETY: every field is atomic, or refers to a span.
unsafe impl Shared for Tracker {}

impl crate::metadata::pool::Pooled for Tracker {}

impl Tracker {
    /// A huge page with nothing free.
    pub fn new(span: SpanRef) -> Self {
        let words = || [const { Relaxed::new(0) }; WORDS];
        let places = [(); 2].map(|()| Place {
            previous: Relaxed::new(None),
            next: Relaxed::new(None),
            length: Relaxed::new(0),
            list: Relaxed::new(0),
        });
        Self { span, resident: words(), returned: words(), donated: Relaxed::new(false), places }
    }

    pub fn start(&self) -> PageId {
        self.span.start()
    }

    pub fn contents(&self) -> Contents {
        let [resident, returned] =
            [&self.resident, &self.returned].map(|words| PageSet(words.each_ref().map(Relaxed::get)));
        Contents { resident, returned, donated: self.donated.get() }
    }

    pub fn set_contents(&self, contents: Contents) {
        debug_assert_eq!(contents.resident - contents.returned, contents.resident);
        for word in 0..WORDS {
            self.resident[word].set(contents.resident.0[word]);
            self.returned[word].set(contents.returned.0[word]);
        }
        self.donated.set(contents.donated);
    }
}

/// Lengths below this have a grade each. Above it there are eight to a doubling.
const EXACT: usize = 32;
/// How finely huge pages of one grade are told apart by fullness.
const LEVELS: usize = 4;
const LISTS: usize = (grade(Pages(Pages::HUGE.0 - 1)) + 1) * LEVELS;
const _: () = assert!(LISTS <= 256);

const fn grade(Pages(length): Pages) -> usize {
    if length < EXACT {
        return length;
    }
    let doublings = (length / EXACT).ilog2() as usize;
    EXACT + 8 * doublings + (length >> (doublings + 2)) % 8
}

/// Trackers in order of their longest free run, and then fullest first. A tracker can be in one
/// index for each `PLACE`. Bit `n` of `filled` says that list `n` has a tracker.
pub struct Index<const PLACE: usize> {
    filled: [u64; LISTS.div_ceil(64)],
    lists: [Option<TrackerRef>; LISTS],
}

impl<const PLACE: usize> Index<PLACE> {
    pub const fn new() -> Self {
        Self { filled: [0; LISTS.div_ceil(64)], lists: [None; LISTS] }
    }

    /// Files a tracker that has `free` pages, of which `longest` are the best run on offer.
    pub fn insert(&mut self, tracker: TrackerRef, longest: Pages, free: Pages) {
        if longest == Pages::ZERO {
            return;
        }
        let list = grade(longest) * LEVELS + free.0 * LEVELS / Pages::HUGE.0;
        let place = &tracker.places[PLACE];
        place.length.set(longest.0 as u16);
        place.list.set(list as u8);
        place.previous.set(None);
        place.next.set(self.lists[list]);
        if let Some(second) = self.lists[list].replace(tracker) {
            second.places[PLACE].previous.set(Some(tracker));
        }
        self.filled[list / 64] |= 1 << (list % 64);
    }

    /// Takes out a tracker that is in this index or in none.
    pub fn remove(&mut self, tracker: TrackerRef) {
        let place = &tracker.places[PLACE];
        if place.length.replace(0) == 0 {
            return;
        }
        let (list, previous, next) = (usize::from(place.list.get()), place.previous.get(), place.next.get());
        match previous {
            Some(previous) => previous.places[PLACE].next.set(next),
            None => self.lists[list] = next,
        }
        if let Some(next) = next {
            next.places[PLACE].previous.set(previous);
        }
        self.filled[list / 64] &= !(u64::from(self.lists[list].is_none()) << (list % 64));
    }

    /// The first tracker with a run of `pages`, which is less than a huge page. It looks only at the
    /// head of each list, so it may pass over a run that is less than an eighth longer.
    pub fn tightest(&self, pages: Pages) -> Option<TrackerRef> {
        let mut list = grade(pages) * LEVELS;
        while let Some(word) = self.filled.get(list / 64) {
            let rest = word >> (list % 64);
            if rest == 0 {
                list = (list + 1).next_multiple_of(64);
                continue;
            }
            list += rest.trailing_zeros() as usize;
            let fits = |head: &TrackerRef| usize::from(head.places[PLACE].length.get()) >= pages.0;
            if let Some(head) = self.lists[list].filter(fits) {
                return Some(head);
            }
            list += 1;
        }
        None
    }

    /// The last tracker, which allocation would reach last.
    pub fn emptiest(&self) -> Option<TrackerRef> {
        let word = self.filled.iter().rposition(|&bits| bits != 0)?;
        self.lists[word * 64 + self.filled[word].ilog2() as usize]
    }
}
