//! Symbols that only later versions of glibc have.
//!
//! Even a weak reference makes the linker record the symbol's version, and the program then refuses
//! to start on an earlier glibc. So a dynamic program looks them up as it runs.

use crate::system::relaxed::Relaxed;

/// A symbol that is looked up once.
pub struct LateSymbol {
    /// Zero if it is missing, or [`Self::UNKNOWN`].
    address: Relaxed<usize>,
    look_up: fn() -> usize,
}

impl LateSymbol {
    const UNKNOWN: usize = 1;

    pub const fn found_by(look_up: fn() -> usize) -> Self {
        Self { address: Relaxed::new(Self::UNKNOWN), look_up }
    }

    /// Zero if it is missing.
    #[inline]
    pub fn address(&self) -> usize {
        if self.address.get() == Self::UNKNOWN {
            self.address.set((self.look_up)());
        }
        self.address.get()
    }
}

macro_rules! late_symbol {
    ($name:literal) => {
        LateSymbol::found_by(|| {
            // The first definition counts: a program may have its own copy of libc's variable.
            #[cfg(not(target_feature = "crt-static"))]
            let address = crate::system::exports::find_in_objects(|object| object.address_of($name)).unwrap_or(0);
            #[cfg(target_feature = "crt-static")]
            let address = super::symbols::address_of!(weak $name);
            address
        })
    };
}

/// From glibc 2.32.
pub static SINGLE_THREADED: LateSymbol = late_symbol!("__libc_single_threaded");
/// From glibc 2.35, as are those below.
pub static RSEQ_OFFSET: LateSymbol = late_symbol!("__rseq_offset");
pub static RSEQ_SIZE: LateSymbol = late_symbol!("__rseq_size");
#[cfg(feature = "profiling")]
pub static FIND_OBJECT: LateSymbol = late_symbol!("_dl_find_object");

/// Runs at load, so that no later use takes the loader's lock.
pub fn look_up_all() {
    for symbol in [&SINGLE_THREADED, &RSEQ_OFFSET, &RSEQ_SIZE] {
        symbol.address();
    }
    #[cfg(feature = "profiling")]
    FIND_OBJECT.address();
}
