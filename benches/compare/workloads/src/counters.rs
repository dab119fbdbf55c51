//! Running totals that a subject offers, reported for the measured part of a workload.

use std::sync::OnceLock;

use crate::figures;

/// Gives each total under its figure's name, in the same order every time.
pub type Reader = fn() -> Vec<(&'static str, u64)>;

static READER: OnceLock<Reader> = OnceLock::new();

/// Has each measurement report by how much these totals rose, per thousand operations.
pub fn offer(reader: Reader) {
    READER.get_or_init(|| reader);
}

/// The totals at the start of a measurement.
pub(crate) struct Counters(Vec<(&'static str, u64)>);

impl Counters {
    pub fn read() -> Self {
        Self(READER.get().map_or_else(Vec::new, |read| read()))
    }

    pub fn report(self, operations: f64) {
        for ((name, before), (_, after)) in self.0.into_iter().zip(Self::read().0) {
            figures::print(name, (after - before) as f64 * 1e3 / operations);
        }
    }
}
