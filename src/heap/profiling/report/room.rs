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
    use crate::system::memory::{Linux, OS_PAGE, Os};
    let Some(bytes) = bytes.max(1).checked_next_multiple_of(OS_PAGE) else { return false };
    // SAFETY: the mapping was made just now.
    Linux.map_metadata(bytes, OS_PAGE).inspect(|&start| _ = unsafe { Linux.unmap(start, bytes) }).is_some()
        || std::hint::black_box(&mut Vec::<u8>::new()).try_reserve_exact(bytes).is_ok()
}
