//! Telling a profile that this crate wrote from any other file, by how it starts.

use std::io::Read;

use flate2::read::GzDecoder;
use prost::Message;

use super::pprof_messages::ValueType;

pub const BYTES_NEEDED: u64 = 4096;

/// Near the top of each flame graph, in a comment.
pub const FLAME_GRAPH_MARK: &str = "A heap profile from rseq-alloc";

pub fn is_profile(start: &[u8]) -> bool {
    is_flame_graph(&String::from_utf8_lossy(start)) || is_pprof(start).is_some()
}

fn is_flame_graph(start: &str) -> bool {
    start.starts_with("<?xml") && start.contains(FLAME_GRAPH_MARK)
}

/// Ours start with four column headings: two pairs of a count and a size.
fn is_pprof(start: &[u8]) -> Option<()> {
    const SAMPLE_TYPE_TAG: u8 = 1 << 3 | 2;
    let mut plain = [0; 48];
    GzDecoder::new(start).read_exact(&mut plain).ok()?;
    let mut rest = &plain[..];
    let mut unit = || {
        rest = rest.strip_prefix(&[SAMPLE_TYPE_TAG])?;
        let ValueType { kind, unit } = ValueType::decode_length_delimited(&mut rest).ok()?;
        (kind > 0 && unit > 0).then_some(unit)
    };
    let (count, size) = (unit()?, unit()?);
    (count != size && (unit()?, unit()?) == (count, size)).then_some(())
}
