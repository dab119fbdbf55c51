//! The filler: huge pages that are partly in use. It packs short runs into those with the least
//! room, so that the others empty.

use super::page_set::{PageSet, length};
use super::tracker::{Contents, Index, Tracker, TrackerRef};
use crate::back::records::Records;
use crate::back::runs::{FreePages, Request, Run};
use crate::metadata::page_map::Tag;
use crate::metadata::pages::{PageId, PageRange, Pages};
use crate::metadata::pool::Pool;
use crate::metadata::span::SpanRef;
use crate::system::message::fatal;

/// Kinds of huge page, in the order in which allocation tries their resident pages.
#[derive(Clone, Copy)]
enum Kind {
    /// Wholly backed, so the kernel may map it as one.
    Intact,
    /// Partly returned.
    Broken,
    /// Left alone, it empties when one run is freed.
    Donated,
}

impl Kind {
    fn of(contents: Contents) -> Self {
        match contents {
            Contents { donated: true, .. } => Self::Donated,
            Contents { returned: PageSet::EMPTY, .. } => Self::Intact,
            _ => Self::Broken,
        }
    }
}

/// A huge page that has left the filler because nothing in it is in use.
pub struct Emptied {
    pub span: SpanRef,
    /// None of it is backed.
    pub returned: bool,
}

/// Every tracker has a page in use or withheld, and is the tag of its huge page in the page map.
/// `resident` and `returned` are sums over all trackers, and `slack` over the donated ones.
pub struct Filler {
    pub trackers: Pool<Tracker>,
    /// For each [`Kind`], by the longest run of resident free pages.
    by_resident: [Index<0>; 3],
    /// Those with returned pages, by the longest run of any free pages.
    by_free: Index<1>,
    resident: Pages,
    returned: Pages,
    slack: Pages,
}

/// The pages of `range`, which lies within one huge page.
fn set_of(range: PageRange) -> PageSet {
    let offset = range.start - range.start.align_down(Pages::HUGE);
    debug_assert!(offset + range.pages <= Pages::HUGE);
    PageSet::of(offset..offset + range.pages)
}

impl Filler {
    pub const fn new() -> Self {
        Self {
            trackers: Pool::new(),
            by_resident: [const { Index::new() }; 3],
            by_free: Index::new(),
            resident: Pages::ZERO,
            returned: Pages::ZERO,
            slack: Pages::ZERO,
        }
    }

    /// The tracker of the huge page around `page`, which must be the filler's.
    fn tracker_at(&self, records: &Records, page: PageId) -> TrackerRef {
        let tag = records.map.tag_at(page);
        if tag == Tag::NONE || tag == Tag::APART {
            fatal(format_args!("a page is missing from the filler"));
        }
        // SAFETY: every other tag is the address of a live tracker: `adopt` sets it and `forget`
        // clears it, both under the lock that `self` is borrowed from.
        unsafe { &*(tag.0 as *const Tracker) }
    }

    /// Takes a tracker out of the indexes and the sums.
    fn unfile(&mut self, tracker: TrackerRef) -> Contents {
        let contents = tracker.contents();
        let (resident, returned) = (contents.resident.count(), contents.returned.count());
        self.by_resident[Kind::of(contents) as usize].remove(tracker);
        self.by_free.remove(tracker);
        self.resident -= resident;
        self.returned -= returned;
        self.slack -= if contents.donated { resident + returned } else { Pages::ZERO };
        contents
    }

    fn file(&mut self, tracker: TrackerRef, contents: Contents) {
        tracker.set_contents(contents);
        let (resident, returned) = (contents.resident.count(), contents.returned.count());
        let (free, longest) = (resident + returned, length(&contents.resident.longest()));
        self.by_resident[Kind::of(contents) as usize].insert(tracker, longest, free);
        if returned > Pages::ZERO {
            self.by_free.insert(tracker, length(&contents.free().longest()), free);
        }
        self.resident += resident;
        self.returned += returned;
        self.slack += if contents.donated { free } else { Pages::ZERO };
    }

    /// Drops an unfiled tracker, and gives the record of its huge page.
    fn forget(&mut self, records: &Records, tracker: TrackerRef) -> SpanRef {
        let span = tracker.span;
        records.map.set_tags(span.range(), Tag::NONE);
        // SAFETY: the tracker is this pool's, and neither an index nor the page map leads to it.
        unsafe { self.trackers.remove(tracker) };
        span
    }

    /// Takes over the huge page in which `run` ends, if any of it is left. The rest of it is free,
    /// and is `returned` or resident.
    pub fn adopt(&mut self, records: &mut Records, run: PageRange, returned: bool) {
        let rest = PageRange::between(run.end(), run.end().align_up(Pages::HUGE));
        if rest.pages == Pages::ZERO {
            return;
        }
        let whole = PageRange { start: rest.start.align_down(Pages::HUGE), pages: Pages::HUGE };
        let tracker = self.trackers.insert(Tracker::new(records.create_unlisted(whole)));
        let tracker = tracker.unwrap_or_else(|| fatal(format_args!("out of huge page records")));
        records.map.set_tags(whole, Tag(core::ptr::from_ref(tracker) as usize));
        let (resident, returned) =
            if returned { (PageSet::EMPTY, set_of(rest)) } else { (set_of(rest), PageSet::EMPTY) };
        self.file(tracker, Contents { resident, returned, donated: run.pages > Pages::HUGE / 2 });
    }

    /// Serves a request from resident pages if it can, and else from any.
    pub fn allocate(&mut self, records: &mut Records, request: Request) -> Option<Run> {
        let needed = Some(request.padded()).filter(|&pages| pages < Pages::HUGE)?;
        let (tracker, offered) = match self.by_resident.iter().find_map(|index| index.tightest(needed)) {
            Some(tracker) => (tracker, tracker.contents().resident),
            None => self.by_free.tightest(needed).map(|tracker| (tracker, tracker.contents().free()))?,
        };
        let start = (tracker.start() + offered.best_fit(needed)?.start).align_up(request.align);
        let range = PageRange { start, pages: request.pages };
        let dirty_end = (set_of(range) - tracker.contents().returned).end();
        self.occupy(tracker, range, false);
        Some(Run { span: records.create(range), dirty: dirty_end.saturating_sub(start - tracker.start()) })
    }

    /// Marks free pages as in use. The huge page stays donated only if they go to the `donor`.
    fn occupy(&mut self, tracker: TrackerRef, range: PageRange, donor: bool) {
        let (Contents { resident, returned, donated }, taken) = (self.unfile(tracker), set_of(range));
        let donated = donated && donor;
        self.file(tracker, Contents { resident: resident - taken, returned: returned - taken, donated });
    }

    /// The first page of `range` that is not free. The range lies within one of the filler's huge pages.
    pub fn first_in_use(&self, records: &Records, range: PageRange) -> Option<PageId> {
        let tracker = self.tracker_at(records, range.start);
        (set_of(range) - tracker.contents().free()).runs().next().map(|run| tracker.start() + run.start)
    }

    /// Gives `more`, which are free and within one huge page, to the run that they follow. A huge
    /// page that the run now covers leaves the filler.
    pub fn extend(&mut self, records: &mut Records, run: PageRange, more: PageRange) {
        let tracker = self.tracker_at(records, more.start);
        if run.start <= tracker.start() && more.end() == tracker.span.range().end() {
            self.unfile(tracker);
            let span = self.forget(records, tracker);
            // SAFETY: only the tracker led to this record.
            unsafe { records.destroy(span) };
        } else {
            self.occupy(tracker, more, true);
        }
    }

    /// Frees pages that lie within one of the filler's huge pages.
    pub fn free(&mut self, records: &Records, range: PageRange, returned: bool) -> Option<Emptied> {
        let tracker = self.tracker_at(records, range.start);
        let (mut contents, freed) = (self.unfile(tracker), set_of(range));
        debug_assert_eq!(freed - contents.free(), freed);
        let set = if returned { &mut contents.returned } else { &mut contents.resident };
        *set = *set | freed;
        if contents.free() == PageSet::ALL {
            let span = self.forget(records, tracker);
            return Some(Emptied { span, returned: contents.resident == PageSet::EMPTY });
        }
        self.file(tracker, contents);
        None
    }

    /// Withholds up to `most` resident free pages. An intact huge page is the last to give any.
    pub fn take_resident(&mut self, records: &mut Records, most: Pages) -> Option<SpanRef> {
        let kinds = [Kind::Broken, Kind::Donated, Kind::Intact];
        let tracker = kinds.into_iter().find_map(|kind| self.by_resident[kind as usize].emptiest())?;
        let run = tracker.contents().resident.longest();
        let pages = length(&run).min(most);
        let range = PageRange { start: tracker.start() + run.end - pages, pages };
        self.occupy(tracker, range, true);
        Some(records.create(range))
    }

    /// Withholds `range`, which lies within one of the filler's huge pages, if all of it is returned.
    pub fn take_at(&mut self, records: &mut Records, range: PageRange) -> Option<SpanRef> {
        let tracker = self.tracker_at(records, range.start);
        (set_of(range) - tracker.contents().returned == PageSet::EMPTY).then(|| {
            self.occupy(tracker, range, true);
            records.create(range)
        })
    }

    /// The free pages behind the tails of long runs that no short run has found a use for.
    pub fn slack(&self) -> Pages {
        self.slack
    }

    pub fn free_pages(&self) -> FreePages {
        FreePages { resident: self.resident, returned: self.returned }
    }
}
