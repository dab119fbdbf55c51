//! What a request is rounded up to.

use super::whole::rounded_size;
use crate::metadata::pages::Pages;
use crate::metadata::size_class::SizeClass;
use crate::system::memory::Linux;

/// The least usable size of a new block with this size and alignment. `None` if no block is so large.
#[inline]
pub fn good_size(size: usize, align: usize) -> Option<usize> {
    SizeClass::of(size, align).map(SizeClass::size).or_else(|| {
        let pages = Pages::holding(rounded_size(&Linux, size, align)).max(Pages::ONE);
        (pages.max(Pages::within(align)) <= Pages::MAX).then(|| pages.bytes())
    })
}
