//! What a few survivors keep resident after the program has asked for a purge. These run on the C
//! heap, and find the preloaded allocator's own functions by name.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;

use catalog::figures;

use crate::footprint::{announce_rest, resident_mib, settled_mib};
use crate::random::{MIB, Random};

const BYTES: usize = 256 * MIB;

/// The function called `name`, if any loaded library has one.
///
/// # Safety
/// `F` must be the type of a pointer to that function.
unsafe fn function<F: Copy>(name: &CStr) -> Option<F> {
    // SAFETY: the name is a C string.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    // SAFETY: the caller vouches for the type.
    (!address.is_null()).then(|| unsafe { std::mem::transmute_copy(&address) })
}

/// Gives free memory back by the call that the allocator offers for it.
fn purge() {
    type Mallctl = unsafe extern "C" fn(*const c_char, *mut c_void, *mut usize, *mut c_void, usize) -> c_int;
    // SAFETY: these are the signatures in the allocators' headers, and both controls take no value.
    unsafe {
        if let Some(mallctl) = function::<Mallctl>(c"mallctl") {
            // Arena 4096 stands for all arenas.
            for control in [c"thread.tcache.flush", c"arena.4096.purge"] {
                assert_eq!(mallctl(control.as_ptr(), null_mut(), null_mut(), null_mut(), 0), 0);
            }
        } else if let Some(collect) = function::<extern "C" fn(bool)>(c"mi_collect") {
            collect(true);
        } else if let Some(release) = function::<extern "C" fn()>(c"MallocExtension_ReleaseFreeMemory") {
            release();
        } else {
            libc::malloc_trim(0);
        }
    }
}

/// A block from `malloc`.
#[derive(Clone, Copy)]
struct Value {
    start: *mut c_void,
    size: usize,
}

impl Value {
    /// Never zero, since the kernel drops the pages of zeroes when it splits a huge page.
    fn fill(self) -> u8 {
        self.size as u8 | 1
    }
}

/// A heap of which most has been freed at random.
struct Thinned {
    kept: Vec<Value>,
    /// The resident size with the table of values, and none of them.
    before_mib: f64,
}

impl Thinned {
    fn new(low: usize, high: usize, one_in: usize) -> Self {
        let mut random = Random::new(0);
        let unmade = |_| Value { start: null_mut(), size: low + random.below(high - low + 1) };
        let mut kept: Vec<_> = (0..BYTES / low.midpoint(high)).map(unmade).collect();
        let before_mib = resident_mib();
        for value in &mut kept {
            // SAFETY: the block is checked, and has this size.
            unsafe {
                value.start = libc::malloc(value.size);
                assert!(!value.start.is_null());
                value.start.write_bytes(value.fill(), value.size);
            }
        }
        kept.retain(|value| {
            let stays = random.below(one_in) == 0;
            if !stays {
                // SAFETY: the block is live, and leaves the table.
                unsafe { libc::free(value.start) };
            }
            stays
        });
        Self { kept, before_mib }
    }

    fn per_live_byte_after_purge(self) -> f64 {
        purge();
        announce_rest();
        let grown_mib = settled_mib() - self.before_mib;
        figures::print(figures::AFTER_MIB, grown_mib);
        for value in &self.kept {
            // SAFETY: the block is live and filled.
            let bytes = unsafe { std::slice::from_raw_parts(value.start.cast::<u8>(), value.size) };
            assert!(bytes.iter().all(|&byte| byte == value.fill()), "a survivor has changed");
        }
        grown_mib * MIB as f64 / self.kept.iter().map(|value| value.size).sum::<usize>() as f64
    }
}

/// Keeps a random tenth of values from `low` to `high` bytes.
pub fn tenth(low: usize, high: usize) -> f64 {
    Thinned::new(low, high, 10).per_live_byte_after_purge()
}

/// Keeps a twentieth of small values, and lets the allocator move them in three passes.
pub fn relocated() -> f64 {
    // SAFETY: this is the signature in `rseq_alloc.h`.
    let relocate =
        unsafe { function::<unsafe extern "C" fn(*mut c_void) -> *mut c_void>(c"rseq_alloc_relocate") };
    let Some(relocate) = relocate else {
        println!("{}", figures::SKIPPED);
        std::process::exit(0);
    };
    let mut heap = small_twentieth();
    for _ in 0..3 {
        for value in &mut heap.kept {
            // SAFETY: the block is live, and the table has its only pointer.
            value.start = unsafe { relocate(value.start) };
        }
    }
    heap.per_live_byte_after_purge()
}

/// The same survivors, left where they are.
pub fn unmoved() -> f64 {
    small_twentieth().per_live_byte_after_purge()
}

fn small_twentieth() -> Thinned {
    Thinned::new(32, 400, 20)
}
