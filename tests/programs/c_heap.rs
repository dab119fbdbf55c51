//! A Rust program with the `malloc` feature: libc and Rust both allocate from the one heap.

use std::ffi::{c_char, c_void};
use std::hint::black_box;

#[global_allocator]
static ALLOCATOR: rseq_alloc::RseqAlloc = rseq_alloc::RseqAlloc;

unsafe extern "C" {
    fn strdup(text: *const c_char) -> *mut c_void;
    fn free(block: *mut c_void);
    fn fork() -> i32;
    fn wait(status: *mut i32) -> i32;
}

fn libc_allocates_from_our_heap() {
    let text = std::ffi::CString::new("x".repeat(1 << 20)).unwrap();
    let before = rseq_alloc::stats().in_use_bytes;
    // SAFETY: the string ends in a zero byte, and its copy is freed once.
    unsafe {
        let copy = black_box(strdup(text.as_ptr()));
        assert!(rseq_alloc::stats().in_use_bytes > before + (1 << 20));
        free(copy);
    }
    assert_eq!(rseq_alloc::stats().in_use_bytes, before);
}

fn main() {
    std::thread::spawn(libc_allocates_from_our_heap).join().unwrap();
    // SAFETY: no other thread exists, and the kernel writes one status.
    unsafe {
        let (child, mut status) = (fork(), -1);
        assert!(child == 0 || (wait(&mut status), status) == (child, 0));
    }
    libc_allocates_from_our_heap();
}
