//! Small blocks that are sampled or guarded.
//!
//! They lie at low addresses, in a heap and in slots of their own, and pass through no cache. So a free
//! tells them from all others by one bit of the pointer, and loads nothing.

use crate::back::address_space::Zone;
use crate::front::take_uncached;
use crate::heap::instance::{PAGE_MAP, SAMPLED};
use crate::heap::profiling::{self, guarded, profiler};
use crate::heap::start::started;
use crate::metadata::arena_id::ArenaId;
use crate::metadata::batch::Object;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::middle::{Contents, ObjectSource};
pub use crate::system::local::count_down;

/// Takes back a [`count_down`].
#[inline(always)]
pub fn undo_count(size: usize) {
    let countdown = &crate::system::local::local().sampling.countdown;
    countdown.set(countdown.get().wrapping_add(size));
}

/// False for nearly all other blocks. The kernel may have put a part of the main heap low too.
#[inline(always)]
pub fn may_hold(block: *mut u8) -> bool {
    Zone::is_low(block.addr())
}

/// The block for an allocation of `size` that ended the countdown. `None` leaves it to the caches.
pub fn take(class: SizeClass, size: usize) -> Option<(*mut u8, Contents)> {
    started();
    let choice = profiling::choose(size);
    let guarded =
        choice.guard.then(|| guarded::allocate(class)).flatten().map(|block| (block, Contents::Unknown));
    let Some(mean) = choice.profile else { return guarded };
    let (block, contents) = guarded.or_else(|| take_low(class))?;
    profiler::record(block.addr(), class.size(), size, mean);
    // With a small mean the heap may grow by samples alone, and never miss.
    profiling::files::after_miss();
    Some((block, contents))
}

fn take_low(class: SizeClass) -> Option<(*mut u8, Contents)> {
    let (object, contents) = take_uncached(&SAMPLED, ArenaId::RESERVED, class)?;
    if !may_hold(object.as_ptr()) {
        // SAFETY: the object was taken just now.
        unsafe { SAMPLED.retire(class, &[object]) };
        return None;
    }
    Some((object.as_ptr(), contents))
}

/// Frees a block if it is one of these, and says whether it was.
///
/// # Safety
/// The caller gives up `object`, which was allocated with this class.
pub unsafe fn free(object: Object, class: SizeClass) -> bool {
    let address = object.addr().get();
    let is_sampled =
        PAGE_MAP.span_at(PageId::containing(address)).is_some_and(|span| span.arena() == ArenaId::RESERVED);
    if is_sampled || guarded::is_in_slots(address) {
        profiler::forget(address);
    }
    // SAFETY: as the caller promises.
    unsafe {
        if is_sampled {
            SAMPLED.retire(class, &[object]);
        }
        is_sampled || guarded::free(object.as_ptr())
    }
}
