//! The metadata layer: units, size classes, the records that describe the heap, and the rule for
//! keeping free memory.

pub mod arena_id;
pub mod backed;
pub mod batch;
pub mod deferred_spans;
pub mod demand;
pub mod granules;
pub mod page_map;
pub mod pages;
pub mod per_arena;
pub mod pool;
pub mod size_class;
pub mod span;
pub mod span_holes;
pub mod span_list;
pub mod span_notes;
pub mod span_objects;
pub mod span_queue;
pub mod span_tree;
