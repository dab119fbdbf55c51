//! The metadata layer: units, size classes, and the records that describe the heap.

pub mod batch;
pub mod page_map;
pub mod pages;
pub mod pool;
pub mod size_class;
pub mod span;
pub mod span_list;
pub mod span_objects;
pub mod span_tree;
