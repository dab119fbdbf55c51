//! Turns raw figures into tables and pictures.

mod chart;
mod curves;
mod page;
mod plot;
mod random;
mod stores;
mod svg;
mod table;
mod targets;
mod text;

pub use chart::ratio_chart;
pub use curves::scaling_curves;
pub use page::rewrite;
pub use plot::spike_plot;
pub use stores::stores_chart;
pub use table::number;
pub use text::tables;
