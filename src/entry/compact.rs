//! Moving a program's surviving blocks, so that the pages which they pin can be freed.

use core::alloc::Layout;
use core::ptr;

use crate::heap::relocation;

/// Whether a block lies in a sparse span, and a fuller one has room for it.
///
/// Any pointer will do. It is false for all that is not the start of a small block of this allocator's, and
/// in a [build that forwards](crate#where-it-runs). To move the block, use [`Compact`]: a copy that is made
/// with an ordinary allocation comes from a cache, and so from any span.
pub fn should_move<T: ?Sized>(block: *const T) -> bool {
    relocation::should_move(block.addr())
}

/// An owner of one heap block, which can move it to a fuller span.
///
/// Once their last blocks have left, sparse spans go back to the kernel as other free memory does. A long-lived
/// cache calls this on its values, a few at a time. Repeated passes come to an end.
///
/// It is sound with any global allocator, and moves nothing unless this one made the block. The block stays
/// in its account and in the profile. The few blocks that the profiler has sampled do not move.
///
/// ```
/// use rseq_alloc::Compact;
///
/// let mut values: Vec<String> = (0..100_000).map(|n| format!("value {n}")).collect();
/// values.retain(|value| value.ends_with("00"));
/// let moved = values.iter_mut().map(String::compact).filter(|&moved| moved).count();
/// println!("{moved} of {} moved", values.len());
/// ```
pub trait Compact: sealed::Sealed {
    /// Moves the block if it [should move](should_move), and says whether it did. Contents and capacity stay as
    /// they are. Blocks that the contents own are not visited.
    fn compact(&mut self) -> bool;
}

mod sealed {
    pub trait Sealed {}

    impl<T> Sealed for Box<T> {}
    impl<T> Sealed for Box<[T]> {}
    impl Sealed for Box<str> {}
    impl<T> Sealed for Vec<T> {}
    impl Sealed for String {}
}

/// Gives the block's new address, or the old one. Only its first `used` bytes are kept.
///
/// # Safety
/// `block` came from the global allocator with `layout`, unless that has no size. The caller alone uses it,
/// and from now on uses the result in its place.
unsafe fn moved<T>(block: *mut T, layout: Layout, used: usize) -> *mut T {
    let old = block.cast::<u8>();
    // SAFETY: the layout has a size, both blocks hold `used` bytes, and the caller gives up the old one.
    let replace = || unsafe {
        let new = Some(std::alloc::alloc(layout)).filter(|new| !new.is_null())?;
        new.copy_from_nonoverlapping(old, used);
        std::alloc::dealloc(old, layout);
        Some(new)
    };
    let new =
        (layout.size() > 0).then(|| relocation::steer(old.addr(), layout.size(), layout.align(), replace));
    new.flatten().map_or(block, <*mut u8>::cast)
}

impl<T> Compact for Box<T> {
    fn compact(&mut self) -> bool {
        // SAFETY: a box owns a block of its value's layout. Nothing unwinds while it is taken apart.
        unsafe {
            let old = Box::into_raw(ptr::read(self));
            let new = moved(old, Layout::new::<T>(), size_of::<T>());
            ptr::write(self, Box::from_raw(new));
            new != old
        }
    }
}

impl<T> Compact for Vec<T> {
    fn compact(&mut self) -> bool {
        let (length, capacity, used) = (self.len(), self.capacity(), size_of_val(self.as_slice()));
        let Ok(layout) = Layout::array::<T>(capacity) else { return false };
        let old = self.as_mut_ptr();
        // SAFETY: a vector owns a block of this layout. Nothing unwinds before it has the new one.
        unsafe {
            let new = moved(old, layout, used);
            ptr::write(self, Vec::from_raw_parts(new, length, capacity));
            new != old
        }
    }
}

impl<T> Compact for Box<[T]> {
    fn compact(&mut self) -> bool {
        let mut vector = core::mem::take(self).into_vec();
        let has_moved = vector.compact();
        *self = vector.into_boxed_slice();
        has_moved
    }
}

impl Compact for String {
    fn compact(&mut self) -> bool {
        // SAFETY: the bytes stay as they are.
        unsafe { self.as_mut_vec() }.compact()
    }
}

impl Compact for Box<str> {
    fn compact(&mut self) -> bool {
        let mut string = core::mem::take(self).into_string();
        let has_moved = string.compact();
        *self = string.into_boxed_str();
        has_moved
    }
}
