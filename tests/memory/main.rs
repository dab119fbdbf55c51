//! How much memory the heap keeps, and what keeping it small costs. The tests count faults, system
//! calls and lock acquisitions, never time.

#![cfg(not(forwarding))]

#[path = "../support/mod.rs"]
mod support;

mod block;
mod footprint;
mod limits;
mod madvise;
mod pressure;
mod probes;
mod reuse;
mod rhythm;
mod stranded;
mod touched;
mod upkeep;
