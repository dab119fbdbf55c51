//! The `checked` feature: every free is held against a ledger of the live blocks.
//!
//! The small and large paths enter and strike out each block. Rust's entry points add its layout.

mod ledger;

use core::alloc::Layout;
use core::sync::atomic::{AtomicBool, Ordering};

use self::ledger::{Entry, Ledger};
use crate::heap::instance::PAGE_MAP;
use crate::heap::observers::Observer;
use crate::metadata::pages::PageId;
use crate::metadata::size_class::SizeClass;
use crate::system::lock::RawLock;
use crate::system::message::{corrupt, fatal, warn};

static LEDGER: Ledger = Ledger::new();
/// Some block could not be entered, so an address that the ledger lacks proves nothing.
static INCOMPLETE: AtomicBool = AtomicBool::new(false);

pub(crate) struct Checks;

impl Observer for Checks {
    fn for_each_lock(&self, mut visit: &mut dyn FnMut(&RawLock)) {
        LEDGER.for_each_lock(&mut visit);
    }
}

/// Enters a new block of `held` bytes, unless it is null.
pub(crate) fn enter(block: *mut u8, held: usize) -> *mut u8 {
    if !block.is_null()
        && LEDGER.add(block.addr(), held).is_none()
        && !INCOMPLETE.swap(true, Ordering::Relaxed)
    {
        warn(format_args!("no memory for the ledger of blocks; some bad frees may go unnoticed"));
    }
    block
}

/// Strikes out a block that is being freed, as one of `class` if that is given.
pub(crate) fn strike(block: *mut u8, class: Option<SizeClass>) {
    if let Some(Entry { held, .. }) = known(block, LEDGER.remove(block.addr()))
        && class.is_some_and(|class| class.size() != held)
    {
        corrupt("free with the wrong size or alignment", block.addr());
    }
}

/// Aborts unless `block` is live.
pub fn expect_live(block: *mut u8) -> Option<Entry> {
    known(block, LEDGER.with(block.addr(), |entry| *entry))
}

/// Notes the layout that a block now has, unless it is null.
pub fn label(block: *mut u8, layout: Layout) -> *mut u8 {
    LEDGER.with(block.addr(), |entry| entry.set_layout(layout));
    block
}

/// Aborts unless `block` is live and has this layout.
pub fn expect_layout(block: *mut u8, given: Layout) {
    let Some(entry) = expect_live(block) else { return };
    match entry.layout() {
        Some(layout) if layout == given => {}
        Some(layout) => fatal(format_args!(
            "free with the wrong layout (size {} and alignment {}, but allocated with {} and {}): {block:p}",
            given.size(),
            given.align(),
            layout.size(),
            layout.align(),
        )),
        None => corrupt("free with a layout of a block that came from malloc", block.addr()),
    }
}

fn known(block: *mut u8, entry: Option<Entry>) -> Option<Entry> {
    let address = block.addr();
    if entry.is_some() || INCOMPLETE.load(Ordering::Relaxed) {
        entry
    } else if LEDGER.covers(address) {
        corrupt("free of a pointer into the middle of a block", address)
    } else if PAGE_MAP.span_at(PageId::containing(address)).is_some() {
        corrupt("double free", address)
    } else {
        corrupt("free of a pointer that this allocator did not give out", address)
    }
}
