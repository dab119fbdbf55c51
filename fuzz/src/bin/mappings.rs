//! Any list of the process's mappings, read in pieces of any size.

#![no_main]

use std::io::Read;

use rseq_alloc_fuzz::system::file::{LINE_LIMIT, find_in_stream};
use rseq_alloc_fuzz::system::objects::Mapping;

fn summary(line: &[u8]) -> Option<(usize, u64, String)> {
    let mapping = Mapping::parse(str::from_utf8(line).ok()?)?;
    Some((mapping.addresses.start, mapping.inode, mapping.path.into()))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&piece, text)) = input.split_first() else { return };
    let mut unread = text;
    let read = |into: &mut [u8]| Ok((&mut unread).take(1 + 8 * u64::from(piece)).read(into).unwrap());
    let mut lines = text.split(|&byte| byte == b'\n').filter(|line| line.len() < LINE_LIMIT);
    assert_eq!(find_in_stream(read, summary), Ok(lines.find_map(summary)));
});
