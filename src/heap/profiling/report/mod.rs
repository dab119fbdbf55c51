//! Turning samples into something to read. Unlike the rest of the allocator, this is ordinary code
//! that allocates, so it runs only where no lock of the allocator is held.

pub mod file;
#[cfg(not(forwarding))]
pub mod flame_graph;
#[cfg(forwarding)]
mod no_samples;
#[cfg(not(forwarding))]
pub mod pprof;
mod pprof_messages;
mod recognise;
pub mod room;
#[cfg(not(forwarding))]
mod snapshot;
#[cfg(not(forwarding))]
pub mod symbols;

#[cfg(forwarding)]
pub use self::no_samples::{Snapshot, flame_graph, pprof};
pub use self::room::Room;
#[cfg(not(forwarding))]
pub use self::snapshot::{Site, SiteKey, Snapshot};

/// A picture of one line of text, in the place of a flame graph that has no stacks.
fn notice(text: &str) -> String {
    format!(
        "<?xml version=\"1.0\"?>\n<!-- {} -->\n\
         <svg xmlns=\"http://www.w3.org/2000/svg\" width=\"1200\" height=\"40\">\
         <text x=\"10\" y=\"24\" font-family=\"monospace\">{text}</text></svg>\n",
        recognise::FLAME_GRAPH_MARK
    )
}
