//! Whether there is memory for a report. Rust aborts when an allocation fails, so reports ask first.

/// The memory that making a report may take. With too little, it goes without debug information.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Room {
    pub bytes: usize,
}

impl Room {
    pub const ANY: Self = Self { bytes: usize::MAX };
}

/// Whether `bytes` could be allocated a moment ago. The kernel is asked first, since a block that large
/// would count as the heap's growth.
#[cfg(not(forwarding))]
pub fn could_allocate(bytes: usize) -> bool {
    use crate::system::memory::{Linux, Os, page_size};
    let Some(bytes) = bytes.max(1).checked_next_multiple_of(page_size()) else { return false };
    let Some(start) = Linux.map_metadata(bytes, page_size()) else {
        return std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(bytes).is_ok();
    };
    // SAFETY: the mapping was made just now.
    unsafe { Linux.unmap(start, bytes) };
    true
}
