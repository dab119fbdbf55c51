//! The reports of a build that forwards to the system allocator. They are valid files that have no
//! samples, and say why.

const EXPLANATION: &str = concat!(
    "No samples: rseq-alloc forwards to the system allocator, because ",
    env!("RSEQ_ALLOC_FORWARDING_REASON")
);

#[derive(Clone, Debug)]
pub struct Snapshot;

impl Snapshot {
    pub fn since(&self, _earlier: &Self) -> Option<Self> {
        Some(Self)
    }

    #[cfg(feature = "accounts")]
    pub fn split_by_account(&self) -> Option<Self> {
        Some(Self)
    }

    pub fn could_report(&self) -> bool {
        true
    }

    pub fn live_bytes(&self) -> i64 {
        0
    }

    pub fn allocated_bytes(&self) -> i64 {
        0
    }
}

pub mod flame_graph {
    use crate::heap::profiling::report::{Room, Snapshot, notice};

    pub struct Measure;

    pub const LIVE: Measure = Measure;
    pub const ALLOCATED: Measure = Measure;

    pub fn draw(_: &Snapshot, _: Measure, _: Room) -> String {
        notice(super::EXPLANATION)
    }
}

pub mod pprof {
    use crate::heap::profiling::report::pprof_messages::{COLUMNS, Profile, ValueType};
    use crate::heap::profiling::report::{Room, Snapshot};

    pub fn encode(_: &Snapshot, _: Room) -> Vec<u8> {
        let mut strings: Vec<String> = vec![String::new()];
        let mut index_of = |text: &str| {
            let known = strings.iter().position(|known| known == text);
            known.unwrap_or_else(|| {
                strings.push(text.into());
                strings.len() - 1
            }) as i64
        };
        let sample_type =
            COLUMNS.map(|(kind, unit)| ValueType { kind: index_of(kind), unit: index_of(unit) });
        let comment = vec![index_of(super::EXPLANATION)];
        Profile { sample_type: sample_type.into(), comment, string_table: strings, ..Profile::default() }
            .gzipped()
    }
}
