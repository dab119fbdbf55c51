//! C's allocation functions at their edges, and the heap at the system's limits.

mod support;

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::os::unix::process::ExitStatusExt;
use std::ptr::null_mut;

use nix::errno::Errno;
use rseq_alloc::RseqAlloc;
use support::artifacts::{assert_passes_on_the_c_heap, assert_scenario_passes, on_the_c_heap};
use support::{in_every_variant, resident_bytes};

const MIB: usize = 1 << 20;
/// One size for each way in which a block is served.
const SIZES: [usize; 7] = [1, 24, 1000, 9000, 256 << 10, (256 << 10) + 1, 5 * MIB];

/// The C functions, called so that the compiler cannot tell which is which and reason a call away.
mod c {
    use std::ffi::{c_int, c_void};

    type Block = *mut c_void;

    /// glibc's `struct mallinfo2`.
    #[repr(C)]
    pub struct Totals {
        pub arena: usize,
        others: [usize; 6],
        pub uordblks: usize,
        pub fordblks: usize,
        keepcost: usize,
    }

    macro_rules! opaque {
        ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
            /// # Safety
            /// As for the C function.
            #[allow(non_snake_case, reason = "C++ names its operators so")]
            pub unsafe fn $name($($argument: $type),*) -> $result {
                type Function = unsafe extern "C" fn($($type),*) -> $result;
                #[cfg(feature = "malloc")]
                let function: Function = {
                    unsafe extern "C" {
                        fn $name($($argument: $type),*) -> $result;
                    }
                    $name
                };
                // Looked up by name, since no one version of glibc lets a program link them all.
                #[cfg(not(feature = "malloc"))]
                let function = {
                    static FOUND: std::sync::OnceLock<Function> = std::sync::OnceLock::new();
                    // SAFETY: the name ends in a zero byte, and the function has this signature.
                    *FOUND.get_or_init(|| unsafe {
                        let name = concat!(stringify!($name), "\0").as_ptr().cast();
                        std::mem::transmute::<Block, Option<Function>>(libc::dlsym(libc::RTLD_DEFAULT, name)).unwrap()
                    })
                };
                // SAFETY: as the caller promises.
                unsafe { std::hint::black_box(function)($($argument),*) }
            }
        )*};
    }

    opaque! {
        malloc(size: usize) -> Block;
        calloc(count: usize, size: usize) -> Block;
        realloc(block: Block, size: usize) -> Block;
        reallocarray(block: Block, count: usize, size: usize) -> Block;
        free(block: Block) -> ();
        malloc_usable_size(block: Block) -> usize;
        posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int;
        aligned_alloc(align: usize, size: usize) -> Block;
        memalign(align: usize, size: usize) -> Block;
        valloc(size: usize) -> Block;
        pvalloc(size: usize) -> Block;
        cfree(block: Block) -> ();
        malloc_trim(keep: usize) -> c_int;
        rseq_alloc_relocate(block: Block) -> Block;
        mallinfo2() -> Totals;
        mallopt(parameter: c_int, value: c_int) -> c_int;
        mallocx(size: usize, flags: c_int) -> Block;
        rallocx(block: Block, size: usize, flags: c_int) -> Block;
        xallocx(block: Block, size: usize, extra: usize, flags: c_int) -> usize;
        sallocx(block: Block, flags: c_int) -> usize;
        dallocx(block: Block, flags: c_int) -> ();
        sdallocx(block: Block, size: usize, flags: c_int) -> ();
        nallocx(size: usize, flags: c_int) -> usize;
        _Znwm(size: usize) -> Block;
        _ZdlPvm(block: Block, size: usize) -> ();
        _ZdaPvm(block: Block, size: usize) -> ();
        _ZdlPvmSt11align_val_t(block: Block, size: usize, align: usize) -> ();
        _ZdaPvmSt11align_val_t(block: Block, size: usize, align: usize) -> ();
    }
}

/// # Safety
/// `length` bytes at `block` can be read.
unsafe fn is_filled(block: *mut c_void, length: usize, fill: u8) -> bool {
    // SAFETY: as the caller promises.
    let bytes = unsafe { std::slice::from_raw_parts(block.cast::<u8>(), length) };
    bytes.chunks(4096).all(|chunk| *chunk == [fill; 4096][..chunk.len()])
}

#[track_caller]
fn assert_aligned(block: *mut c_void, align: usize) {
    assert!(!block.is_null() && block.addr().is_multiple_of(align), "{block:?} for {align}");
}

#[test]
fn every_block_is_distinct_aligned_to_16_and_usable_to_its_stated_size() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let sizes = (0..300).chain(SIZES).flat_map(|size| [size; 3]);
        let fill_new = |(size, fill): (usize, u8)| {
            let block = c::malloc(size);
            let usable = c::malloc_usable_size(block);
            assert_aligned(block, 16);
            assert!(usable >= size.max(1));
            block.write_bytes(fill, usable);
            (block, usable, fill)
        };
        for (block, usable, fill) in sizes.zip((0..=255).cycle()).map(fill_new).collect::<Vec<_>>() {
            assert!(is_filled(block, usable, fill));
            c::free(block);
            let zeroed = c::calloc(usable / 16, 16);
            assert!(is_filled(zeroed, usable, 0));
            c::free(zeroed);
        }
        assert_eq!(c::malloc_usable_size(null_mut()), 0);
    });
}

#[test]
fn realloc_keeps_the_contents_between_any_two_kinds_of_block_and_leaks_nothing() {
    // SAFETY: each block is used within its size, and given up once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        for align in [16, 4096, 64 << 10, 4 * MIB] {
            for (from, to) in SIZES.into_iter().flat_map(|from| SIZES.map(|to| (from, to))) {
                let block = c::memalign(align, from);
                block.write_bytes(to as u8 | 1, from);
                let block = c::realloc(block, to);
                assert_aligned(block, 16);
                assert!(is_filled(block, from.min(to), to as u8 | 1));
                assert!((to..2 * to + 32).contains(&c::malloc_usable_size(block)), "{from} to {to}");
                assert!(c::realloc(block, 0).is_null());
            }
        }
        assert!(c::mallinfo2().uordblks < before + 8192);
        assert_aligned(c::realloc(null_mut(), 0), 16);
    });
}

/// jemalloc's `MALLOCX_ZERO`. The bits below it are the logarithm of the alignment.
const ZERO: i32 = 0x40;
/// jemalloc's `MALLOCX_TCACHE_NONE | MALLOCX_ARENA(3)`.
const OWN_CACHE_AND_ARENA: i32 = 1 << 8 | 4 << 20;

#[test]
fn realloc_to_a_little_less_gives_the_smaller_class() {
    // SAFETY: each block is live, and is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (from, to) in [(64, 40), (1000, 700), (4096, 2100), (16_000, 9000), (100_000, 60_000)] {
            let (shrunk, fresh) = (c::realloc(c::malloc(from), to), c::malloc(to));
            assert_eq!(c::malloc_usable_size(shrunk), c::malloc_usable_size(fresh), "{from} to {to}");
            [shrunk, fresh].into_iter().for_each(|block| c::free(block));
        }
    });
}

#[test]
fn a_trim_after_each_small_request_seldom_empties_the_caches() {
    // SAFETY: each block is live, and is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let is_trimmed = |_: &usize| {
            let parts: [_; 40] = std::array::from_fn(|index| c::malloc(20 + index * index));
            parts.into_iter().for_each(|part| c::free(part));
            c::malloc_trim(0) == 1
        };
        assert!((1..100).contains(&(0..1000).filter(is_trimmed).count()));
    });
}

#[test]
fn jemallocs_calls_heed_their_flags_and_share_their_blocks_with_malloc_and_free() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        for (size, log) in SIZES.into_iter().flat_map(|size| [0, 3, 6, 12, 21].map(|log| (size, log))) {
            let flags = log | OWN_CACHE_AND_ARENA;
            let (dirty, usable) = (c::mallocx(size, flags), c::nallocx(size, flags));
            assert_aligned(dirty, 1 << log);
            assert!(usable >= size && [c::sallocx(dirty, 0), c::malloc_usable_size(dirty)] == [usable; 2]);
            assert_eq!(c::xallocx(dirty, usable + 1, MIB, flags), usable);
            dirty.write_bytes(7, usable);
            c::free(dirty);
            let zeroed = c::mallocx(size, flags | ZERO);
            assert_aligned(zeroed, 1 << log);
            assert!(is_filled(zeroed, usable, 0));
            c::sdallocx(zeroed, if log == 6 { usable } else { size }, flags);
            c::dallocx(c::malloc(size), OWN_CACHE_AND_ARENA);
        }
        assert!(c::mallinfo2().uordblks < before + 4096);
        assert!(c::mallocx(usize::MAX, ZERO).is_null() && c::mallocx(1, 63).is_null());
        assert_eq!((c::nallocx(usize::MAX, 0), c::nallocx(1, 63)), (0, 0));
    });
}

#[test]
fn rallocx_keeps_the_contents_and_aligns_and_zeroes_the_rest() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (from, to) in SIZES.into_iter().flat_map(|from| SIZES.map(|to| (from, to))) {
            for flags in [0, ZERO, 12, 16 | ZERO] {
                let block = c::malloc(from);
                let held = c::sallocx(block, 0);
                block.write_bytes(7, held);
                assert!(c::rallocx(block, usize::MAX / 2, flags).is_null());
                let block = c::rallocx(block, to, flags);
                let usable = c::sallocx(block, 0);
                assert_aligned(block, 1 << (flags & !ZERO));
                assert!(usable >= to && is_filled(block, held.min(to), 7), "{from} to {to}");
                assert!(flags & ZERO == 0 || usable <= held || is_filled(block.add(held), usable - held, 0));
                block.write_bytes(9, usable);
                c::dallocx(block, flags);
            }
        }
    });
}

#[test]
fn rallocx_grows_an_aligned_or_zeroed_block_with_as_few_moves_as_realloc() {
    const STEP: usize = 4096;
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for flags in [6, 12, 16, ZERO, 6 | ZERO] {
            let (mut block, mut moves) = (c::mallocx(STEP, flags), 0);
            for end in (STEP..8 * MIB).step_by(STEP) {
                block.byte_add(end - STEP).write_bytes(7, STEP);
                let grown = c::rallocx(block, end + STEP, flags);
                assert_aligned(grown, 1 << (flags & !ZERO));
                assert!(flags & ZERO == 0 || is_filled(grown.byte_add(end), STEP, 0), "at {end}");
                moves += usize::from(std::mem::replace(&mut block, grown) != grown);
            }
            assert!(moves < 60 && is_filled(block, 8 * MIB - STEP, 7), "{moves} moves with {flags:#x}");
            c::dallocx(block, flags);
        }
        let before = resident_bytes();
        c::rallocx(c::mallocx(MIB, ZERO), 1024 * MIB, ZERO);
        assert!(resident_bytes() < before + 8 * MIB, "the zeroes were written");
    });
}

#[test]
#[cfg_attr(feature = "checked", ignore = "that feature aborts at a wrong size")]
fn a_sized_free_with_the_wrong_size_frees_the_whole_block() {
    // SAFETY: each block is freed once, by a function that goes by its address.
    assert_passes_on_the_c_heap(|| unsafe {
        let frees: [unsafe fn(*mut c_void, usize); 5] = [
            c::_ZdlPvm,
            c::_ZdaPvm,
            |block, size| c::_ZdlPvmSt11align_val_t(block, size, 16),
            |block, size| c::_ZdaPvmSt11align_val_t(block, size, 16),
            |block, size| c::sdallocx(block, size, 0),
        ];
        let before = c::mallinfo2().uordblks;
        for (size, claimed) in SIZES.into_iter().flat_map(|size| SIZES.map(|claimed| (size, claimed))) {
            for free in frees {
                free(c::_Znwm(size), claimed);
                let next = c::_Znwm(claimed);
                assert!((claimed..2 * claimed + 16).contains(&c::malloc_usable_size(next)));
                c::free(next);
            }
        }
        assert!(c::mallinfo2().uordblks < before + 8192);
    });
}

/// The names of the functions that a shared library defines.
#[cfg(not(target_feature = "crt-static"))]
fn exports_of(library: &std::path::Path) -> Vec<String> {
    const SHT_DYNSYM: u32 = 11;
    const STT_FUNC: u8 = 2;
    fn record<T>(file: &[u8], table: u64, index: usize) -> T {
        let bytes = &file[table as usize + index * size_of::<T>()..][..size_of::<T>()];
        // SAFETY: the bytes are there, and ELF's records are plain integers.
        unsafe { bytes.as_ptr().cast::<T>().read_unaligned() }
    }
    let file = std::fs::read(library).unwrap();
    let header: libc::Elf64_Ehdr = record(&file, 0, 0);
    let section = |index| record::<libc::Elf64_Shdr>(&file, header.e_shoff, index);
    let table = (0..header.e_shnum.into()).map(section).find(|table| table.sh_type == SHT_DYNSYM).unwrap();
    let names = &file[section(table.sh_link as usize).sh_offset as usize..];
    (0..(table.sh_size / table.sh_entsize) as usize)
        .map(|index| record::<libc::Elf64_Sym>(&file, table.sh_offset, index))
        .filter(|symbol| symbol.st_shndx != 0 && symbol.st_info & 0xf == STT_FUNC)
        .map(|symbol| std::ffi::CStr::from_bytes_until_nul(&names[symbol.st_name as usize..]).unwrap())
        .map(|name| name.to_str().unwrap().to_owned())
        .collect()
}

#[test]
#[cfg(not(target_feature = "crt-static"))]
fn every_export_is_safe_in_a_program_that_has_its_own_malloc() {
    let (program, library) = (support::artifacts::own_heap_program(), support::artifacts::c_library());
    let exports = exports_of(&library);
    assert!(exports.len() > 60, "{exports:?}");
    for (heap, ahead) in [("pool", ""), ("wrapper", ""), ("glibc", "libc.so.6 ")] {
        for (name, mode) in [support::PER_CPU, support::PER_THREAD] {
            let mut command = std::process::Command::new(&program);
            command.env(name, mode).env("LD_PRELOAD", format!("{ahead}{}", library.display()));
            let support::Outcome { status, stdout, stderr } =
                support::run(command.arg(&library).arg(heap).args(&exports));
            assert!(status.success() && stdout == "passed\n", "{heap}, {mode}: {status}\n{stderr}");
        }
    }
}

#[test]
fn cfree_frees_a_block_for_an_old_program() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = c::mallinfo2().uordblks;
        SIZES.into_iter().for_each(|size| c::cfree(c::malloc(size)));
        assert!(c::mallinfo2().uordblks < before + 8192);
    });
}

#[test]
fn every_alignment_up_to_a_gibibyte_is_met_in_c() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for (align, size) in (3..=30).flat_map(|bits| [0, 100, 300_000].map(|size| (1usize << bits, size))) {
            let mut posix = null_mut();
            assert_eq!(c::posix_memalign(&raw mut posix, align, size), 0);
            for block in [posix, c::aligned_alloc(align, size), c::memalign(align - 1, size)] {
                assert_aligned(block, align.max(16));
                assert!(c::malloc_usable_size(block) >= size);
                c::free(block);
            }
        }
        for size in SIZES {
            let whole_pages = c::pvalloc(size);
            [c::valloc(size), whole_pages]
                .into_iter()
                .for_each(|block| assert_aligned(block, support::page_size()));
            assert!(c::malloc_usable_size(whole_pages) >= size.next_multiple_of(support::page_size()));
        }
    });
}

#[test]
fn every_alignment_up_to_a_gibibyte_is_met_in_rust_through_alloc_zeroed_and_realloc() {
    // SAFETY: no size is zero, and each block is used with its layout and freed once.
    in_every_variant(&[], || unsafe {
        for align in (0..=30).map(|bits| 1usize << bits) {
            let layout = |size| Layout::from_size_align(size, align).unwrap();
            let (mut block, mut size) = (RseqAlloc.alloc(layout(100)), 100);
            assert_aligned(block.cast(), align);
            block.write_bytes(9, size);
            for new_size in [9000, 300_000, 3 * MIB, 100] {
                (block, size) = (RseqAlloc.realloc(block, layout(size), new_size), new_size);
                let zeroed = RseqAlloc.alloc_zeroed(layout(size));
                [block, zeroed].into_iter().for_each(|block| assert_aligned(block.cast(), align));
                assert!(is_filled(block.cast(), 100, 9) && is_filled(zeroed.cast(), size, 0));
                zeroed.write_bytes(1, 100);
                RseqAlloc.dealloc(zeroed, layout(size));
            }
            RseqAlloc.dealloc(block, layout(size));
        }
    });
}

#[test]
fn a_bad_alignment_is_refused_with_einval() {
    // SAFETY: no call succeeds.
    assert_passes_on_the_c_heap(|| unsafe {
        let mut result = std::ptr::dangling_mut();
        for align in [0, 4, 24, usize::MAX] {
            assert_eq!(c::posix_memalign(&raw mut result, align, 8), libc::EINVAL);
            assert_eq!(result, std::ptr::dangling_mut());
        }
        assert_fails(Errno::EINVAL, || c::aligned_alloc(0, 8));
        assert_fails(Errno::EINVAL, || c::aligned_alloc(24, 48));
        assert_fails(Errno::EINVAL, || c::memalign(usize::MAX, 8));
    });
}

#[track_caller]
fn assert_fails(errno: Errno, call: impl FnOnce() -> *mut c_void) {
    Errno::clear();
    assert_eq!((call(), Errno::last()), (null_mut(), errno));
}

#[test]
fn an_impossible_size_gives_null_and_enomem_and_leaves_the_old_block_intact() {
    // SAFETY: no call with an impossible size succeeds, so the old blocks stay live until freed.
    assert_passes_on_the_c_heap(|| unsafe {
        for huge in [1 << 47, isize::MAX as usize, 1 << 63, usize::MAX - 8192, usize::MAX - 15, usize::MAX] {
            assert_fails(Errno::ENOMEM, || c::malloc(huge));
            assert_fails(Errno::ENOMEM, || c::calloc(1, huge));
            assert_fails(Errno::ENOMEM, || c::calloc(huge, 1 << 17));
            assert_fails(Errno::ENOMEM, || c::aligned_alloc(4096, huge));
            assert_fails(Errno::ENOMEM, || c::pvalloc(huge));
            Errno::clear();
            assert_eq!(
                (c::posix_memalign(&mut null_mut(), 64, huge), Errno::last()),
                (libc::ENOMEM, Errno::ENOMEM)
            );
            for size in SIZES {
                let block = c::malloc(size);
                block.write_bytes(5, size);
                assert_fails(Errno::ENOMEM, || c::realloc(block, huge));
                assert_fails(Errno::ENOMEM, || c::reallocarray(block, huge, 1 << 17));
                assert!(is_filled(block, size, 5));
                c::free(block);
            }
        }
        assert_fails(Errno::ENOMEM, || c::aligned_alloc(1 << 63, 1));
    });
}

const M_TRIM_THRESHOLD: i32 = -1;
const M_TOP_PAD: i32 = -2;
const M_MMAP_MAX: i32 = -4;
const M_PERTURB: i32 = -6;
const M_ARENA_MAX: i32 = -8;

#[test]
fn told_never_to_trim_or_to_map_the_heap_keeps_a_reserve_and_serves_small_blocks_from_it() {
    // SAFETY: each block is used within its size, and freed at most once.
    assert_passes_on_the_c_heap(|| unsafe {
        let filled = |size| libc::memset(c::malloc(size), 1, size);
        assert_eq!((c::mallopt(M_TRIM_THRESHOLD, -1), c::mallopt(M_MMAP_MAX, 0)), (1, 1));
        let before = resident_bytes();
        c::free(filled(96 * MIB));
        // Long enough for several ticks of upkeep, which would return a first spike.
        std::thread::sleep(std::time::Duration::from_millis(1500));
        let reserved = resident_bytes();
        assert!(reserved > before + 94 * MIB, "{before} to {reserved}");
        (0..4000).for_each(|index| _ = filled(100 + index * 7919 % 20_000));
        assert!(resident_bytes().abs_diff(reserved) < 2 * MIB, "{reserved} to {}", resident_bytes());
    });
}

#[test]
fn from_the_threshold_that_mallopt_sets_every_block_comes_back_clean() {
    const M_MMAP_THRESHOLD: libc::c_int = -3;
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        assert_eq!(c::mallopt(M_MMAP_THRESHOLD, 32 << 10), 1);
        for size in [64 << 10, 128 << 10, 300_000, 3 * MIB].repeat(40) {
            // Spans are as long as the threshold too, and must stay in the heap.
            let (small, stack) = ([100, 4000, 16 << 10].map(|size| c::calloc(1, size)), c::valloc(size));
            assert_eq!(libc::mprotect(libc::memset(stack, 1, size), 4096, libc::PROT_NONE), 0);
            c::free(stack);
            c::free(libc::memset(c::realloc(c::malloc(size), 2 * size), 1, 2 * size));
            small.into_iter().for_each(|block| c::free(block));
        }
    });
}

#[test]
fn a_zeroed_block_that_moves_as_it_shrinks_grows_again_into_zeroes() {
    const ZERO: libc::c_int = 0x40;
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        for size in (17_000..300_000).step_by(9001) {
            c::free(libc::memset(c::malloc(MIB), 1, MIB));
            let block = c::rallocx(c::mallocx(64 * MIB, ZERO), size, ZERO);
            let longer = c::sallocx(block, 0);
            assert!(is_filled(c::rallocx(block, longer, ZERO), longer, 0), "{size}");
        }
    });
}

#[test]
fn mallopt_refuses_what_it_would_ignore_if_a_program_could_miss_it() {
    // SAFETY: always callable.
    assert_passes_on_the_c_heap(|| unsafe {
        assert_eq!([c::mallopt(M_TOP_PAD, 64 << 20), c::mallopt(M_PERTURB, 1)], [0, 0]);
        assert_eq!([c::mallopt(M_TOP_PAD, 0), c::mallopt(M_PERTURB, 0), c::mallopt(M_ARENA_MAX, 1)], [1; 3]);
    });
}

#[test]
fn free_keeps_errno_even_when_the_kernel_refuses_its_calls() {
    // SAFETY: each block is freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let sizes = SIZES.into_iter().flat_map(|size| vec![size; (20 * MIB / size).min(5000)]);
        let blocks: Vec<_> = sizes.chain([1 << 30]).map(|size| c::malloc(size)).chain([null_mut()]).collect();
        [libc::SYS_madvise, libc::SYS_munmap]
            .into_iter()
            .for_each(|call| support::seccomp::deny(call, libc::EIO));
        for block in blocks {
            Errno::EDOM.set();
            c::free(block);
            assert_eq!(Errno::last(), Errno::EDOM);
        }
    });
}

#[test]
fn under_an_address_space_limit_it_uses_most_of_it_fails_and_recovers_for_any_size() {
    assert_scenario_passes("address space limit");
}

/// The limit counts what strict overcommit charges for.
#[test]
fn under_a_data_limit_it_uses_most_of_it_fails_and_recovers_for_any_size() {
    assert_scenario_passes("data limit");
}

#[test]
fn releasing_alternate_blocks_does_not_multiply_the_mappings() {
    let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    // SAFETY: each block is freed at most once.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = mappings();
        let blocks: Vec<_> = (0..2000).map(|_| c::malloc(320 << 10)).collect();
        blocks.iter().step_by(2).for_each(|&block| c::free(block));
        c::malloc_trim(0);
        assert!(c::mallinfo2().arena < 1100 * (320 << 10), "the blocks were not released");
        assert!(mappings() < before + 50, "{before} to {}", mappings());
    });
}

#[test]
fn with_pages_that_stay_locked_zeroed_blocks_are_still_zero_and_the_statistics_true() {
    // SAFETY: each block is used within its size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        support::seccomp::deny(libc::SYS_munlock, libc::EPERM);
        // The second is large enough that zeroing it is left to the kernel.
        for size in [MIB, 24 * MIB] {
            // First, so that it is not cut from the freed block.
            let mut pages = vec![0u8; size / support::page_size()];
            let block = c::valloc(size);
            block.write_bytes(0xff, size);
            assert_eq!(libc::mlock(block, 4096), 0);
            c::free(block);
            c::malloc_trim(0);
            assert_eq!(libc::mincore(block, size, pages.as_mut_ptr()), 0);
            let resident = pages.iter().filter(|&&page| page & 1 == 1).count() * support::page_size();
            assert!(resident > 0 && c::mallinfo2().fordblks >= resident, "{resident} bytes went uncounted");
            let zeroed = [(); 3].map(|()| c::calloc(size, 1));
            assert!(zeroed.iter().any(|new| new.addr().abs_diff(block.addr()) < size), "nothing was reused");
            for new in zeroed {
                assert!(is_filled(new, size, 0));
                c::free(new);
            }
        }
    });
}

#[test]
fn four_zeroed_gibibytes_touch_no_page() {
    // SAFETY: the block is read within its size.
    assert_passes_on_the_c_heap(|| unsafe {
        let before = resident_bytes();
        let block = c::calloc(4096, MIB);
        assert!(!block.is_null() && resident_bytes() < before + MIB);
        assert!(is_filled(block.byte_add(4095 * MIB), MIB, 0));
    });
}

#[test]
fn growing_by_small_steps_copies_a_linear_amount_and_has_a_bounded_peak() {
    const STEP: usize = 4096;
    const GOAL: usize = 256 * MIB;
    // SAFETY: the block is used within its size.
    assert_passes_on_the_c_heap(|| unsafe {
        let (mut block, mut copied) = (null_mut(), 0);
        for size in (0..GOAL).step_by(STEP) {
            let grown = c::realloc(block, size + STEP);
            copied += if grown == block { 0 } else { size };
            block = grown;
            block.byte_add(size).cast::<usize>().write(size);
            if size.is_multiple_of(MIB) {
                // Something else that may take the pages just after it.
                c::malloc(300 << 10);
            }
        }
        assert!((0..GOAL).step_by(STEP).all(|at| block.byte_add(at).cast::<usize>().read() == at));
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let peak = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        let peak = peak.parse::<usize>().unwrap() << 10;
        assert!(
            copied <= 5 * GOAL && peak <= 3 * GOAL,
            "{} MiB copied, peak {} MiB",
            copied / MIB,
            peak / MIB
        );
    });
}

/// Requires `misuse` to abort the process with one line that holds `message`.
#[track_caller]
fn assert_aborts(message: &str, misuse: impl Fn()) {
    let without_core_dump = || {
        nix::sys::prctl::set_dumpable(false).unwrap();
        misuse();
    };
    for outcome in on_the_c_heap(without_core_dump) {
        assert_eq!(outcome.status.signal(), Some(libc::SIGABRT), "{outcome:?}");
        let line = outcome.stderr;
        assert!(
            line.lines().count() == 1 && line.starts_with("rseq-alloc: ") && line.contains(message),
            "{line}"
        );
    }
}

#[test]
fn freeing_a_foreign_pointer_aborts_with_one_line() {
    // SAFETY: the allocator rejects the pointer before it touches anything.
    assert_aborts("did not give out", || unsafe { c::free([0u8; 64].as_mut_ptr().cast()) });
}

#[test]
fn resizing_a_pointer_from_beyond_the_address_space_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("did not give out", || _ = unsafe { c::realloc(usize::MAX as _, 10) });
}

#[test]
fn freeing_a_large_block_twice_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        let block = c::malloc(MIB);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn freeing_a_small_block_twice_in_a_row_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        // A free on another CPU would go to another cache.
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let block = c::malloc(48);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn a_write_past_the_last_object_of_a_span_aborts_before_its_bitmap_is_trusted() {
    // SAFETY: as above.
    assert_aborts("a write past the end of a block", || unsafe {
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let blocks: Vec<_> = (0..100_000).map(|_| c::malloc(16)).collect();
        for pair in blocks[25_000..75_000].windows(2).filter(|pair| pair[1].addr() != pair[0].addr() + 16) {
            pair[0].cast::<u8>().add(16).write_volatile(0);
        }
        blocks.iter().step_by(2).for_each(|&block| c::free(block));
        blocks.iter().for_each(|_| _ = c::malloc(16));
    });
}

#[test]
fn freeing_the_inside_of_a_large_block_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("middle of a block", || unsafe { c::free(c::malloc(MIB).byte_add(16)) });
}

/// Fills the heap with dirty holes, and gives the blocks that keep them apart.
fn strand_memory() -> Vec<*mut c_void> {
    // SAFETY: each block is filled within its size, and freed once.
    unsafe {
        let mut blocks: Vec<_> = (0..100_000).map(|_| c::malloc(320)).collect();
        blocks.iter().for_each(|block| block.write_bytes(0xff, 320));
        let mut random = testkit::Random::new(1);
        blocks.retain(|&block| random.below(30) == 0 || (c::free(block), false).1);
        c::malloc_trim(0);
        blocks
    }
}

/// A new block of `size` that lies between two of the `survivors`, in one page with one of them.
fn lent_block(survivors: &[*mut c_void], size: usize) -> *mut c_void {
    let pages: std::collections::HashSet<_> = survivors.iter().map(|block| block.addr() / 4096).collect();
    // SAFETY: always callable.
    (0..100_000)
        .map(|_| unsafe { c::malloc(size) })
        .find(|block| pages.contains(&(block.addr() / 4096)))
        .unwrap()
}

#[test]
fn a_block_in_another_sizes_hole_is_as_good_as_any() {
    // SAFETY: each block is used within its usable size, and freed once.
    assert_passes_on_the_c_heap(|| unsafe {
        let survivors = strand_memory();
        c::free(lent_block(&survivors, 48));
        let (mut random, mut blocks) = (testkit::Random::new(2), Vec::new());
        for turn in 0..10_000 {
            let (size, align) = (1 + random.below(16 << (turn % 11)), 16 << random.below(9));
            let block = if turn % 2 == 0 { c::calloc(1, size) } else { c::memalign(align, size) };
            assert_aligned(block, if turn % 2 == 0 { 16 } else { align });
            let usable = c::malloc_usable_size(block);
            assert!(
                usable >= size
                    && (turn % 2 == 1 || (usable == c::nallocx(size, 0) && is_filled(block, size, 0)))
            );
            block.write_bytes(turn as u8, usable);
            blocks.push((block, usable, turn as u8));
        }
        for (block, usable, fill) in blocks {
            let size = 1 + random.below(2 * usable);
            let block = c::realloc(block, size);
            assert!(is_filled(block, size.min(usable), fill));
            c::free(block);
        }
        assert!(
            survivors.iter().all(|&block| c::malloc_usable_size(block) == 320 && is_filled(block, 320, 0xff))
        );
    });
}

#[test]
fn freeing_a_lent_block_twice_aborts_with_one_line() {
    // SAFETY: the allocator rejects the pointer before it touches anything.
    assert_aborts("double free", || unsafe {
        assert!(support::stress::move_to(support::stress::allowed_cpus()[0]));
        let block = lent_block(&strand_memory(), 3000);
        (0..2).for_each(|_| c::free(block));
    });
}

#[test]
fn freeing_a_lent_block_again_after_it_has_left_the_caches_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("double free", || unsafe {
        let block = lent_block(&strand_memory(), 3000);
        c::free(block);
        c::malloc_trim(0);
        c::free(block);
    });
}

#[test]
fn freeing_the_inside_of_a_lent_block_aborts_with_one_line() {
    // SAFETY: as above.
    assert_aborts("middle of a block", || unsafe { c::free(lent_block(&strand_memory(), 3000).add(16)) });
}

#[test]
fn relocating_keeps_contents_size_alignment_and_errno_and_comes_to_an_end() {
    // SAFETY: each block is used within its usable size, and only under its latest address.
    assert_passes_on_the_c_heap(|| unsafe {
        let mut blocks = strand_memory();
        blocks.extend(
            [MIB, 320].into_iter().map(|size| c::malloc(size)).inspect(|block| block.write_bytes(0xff, 320)),
        );
        let sizes: Vec<_> = blocks.iter().map(|&block| c::malloc_usable_size(block)).collect();
        let passes = [(); 5].map(|()| {
            Errno::EDOM.set();
            let moves = blocks
                .iter_mut()
                .map(|block| std::mem::replace(block, c::rseq_alloc_relocate(*block)) != *block);
            (moves.filter(|&moved| moved).count(), assert_eq!(Errno::last(), Errno::EDOM)).0
        });
        assert!(passes[0] > blocks.len() / 2 && passes[4] == 0, "{passes:?}");
        for (block, size) in blocks.into_iter().zip(sizes) {
            assert_aligned(block, 64);
            assert!(c::malloc_usable_size(block) == size && is_filled(block, 320, 0xff));
            c::free(block);
        }
        assert!(c::rseq_alloc_relocate(null_mut()).is_null());
    });
}
