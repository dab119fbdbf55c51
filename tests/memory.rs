//! How much memory the heap keeps, and what keeping it small costs. The tests count faults, system
//! calls and lock acquisitions, never time.

#![cfg(not(forwarding))]

mod support;

mod memory {
    mod block;
    mod footprint;
    mod limits;
    mod madvise;
    mod pressure;
    mod reuse;
    mod rhythm;
    mod stranded;
    mod touched;
    mod upkeep;
}
