//! Saying, once, that limits and accounts see nothing because the program allocates elsewhere.

use core::alloc::Layout;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed as Unordered;

use super::exempt::exempt_from_hard_limit;
use super::instance::PAGE_MAP;
use crate::metadata::pages::PageId;
use crate::system::local::unaccounted;
use crate::system::message::warn;

static CHECKED: AtomicBool = AtomicBool::new(false);

/// If the program never allocates here, start-up never reads the settings. The C heap always starts.
#[cfg(not(feature = "malloc"))]
#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = {
    extern "C" fn at_load() {
        let settings = crate::settings::Settings::preview();
        let has_limit = settings.soft_limit.or(settings.hard_limit).is_some_and(|bytes| bytes != usize::MAX);
        if has_limit || settings.hard_limit_percent.is_some() {
            warn_unless_global();
        }
    }
    at_load
};

/// Only the first call does more than a load. It allocates, so no lock may be held.
#[inline]
pub fn warn_unless_global() {
    if !CHECKED.load(Unordered) {
        check();
    }
}

#[cold]
fn check() {
    if !CHECKED.swap(true, Unordered) && unaccounted(|| exempt_from_hard_limit(allocates_elsewhere)) {
        warn(format_args!(
            "limits and accounts do not see this program's memory: RseqAlloc is not its #[global_allocator] or \
             its malloc"
        ));
    }
}

/// Asks the global allocator for a block, which also tells a wrapper around this one from any other.
fn allocates_elsewhere() -> bool {
    let layout = Layout::new::<usize>();
    // SAFETY: the size is not zero.
    let allocate = || core::hint::black_box(unsafe { std::alloc::alloc(layout) });
    // A guarded block lies outside the heap.
    let block = super::observers::blocks::unsampled(allocate);
    if block.is_null() {
        return false;
    }
    let is_foreign = PAGE_MAP.span_at(PageId::containing(block.addr())).is_none();
    // SAFETY: the block was allocated just now, with this layout.
    unsafe { std::alloc::dealloc(block, layout) };
    is_foreign
}
