//! Any table of mounts. The input's first line is the process's membership.

#![no_main]

use rseq_alloc_fuzz::fake_files::FakeFiles;
use rseq_alloc_fuzz::system::cgroup::Group;
use rseq_alloc_fuzz::system::cgroup::lines::{Membership, Mount};
use rseq_alloc_fuzz::system::file::{LINE_LIMIT, Path, split_once};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((membership, table)) = split_once(input, b'\n') else { return };
    let Some(member) = Membership::parse(membership).filter(|_| membership.len() < LINE_LIMIT) else {
        return;
    };
    let mut files = FakeFiles::new(membership, table);
    let mut is_held = false;
    let lines = table.split(|&byte| byte == b'\n').filter(|line| line.len() < LINE_LIMIT);
    for mount in lines.filter_map(Mount::parse) {
        let Some(way) = mount.way_to(&member) else { continue };
        assert_eq!([mount.root.as_bytes(), way].concat(), member.group.as_bytes());
        let directory = [mount.point.as_bytes(), way].concat();
        // A name that is too long to open gives no limit.
        if Path::joined(&[&directory, b"/memory.limit_in_bytes"]).is_none() {
            Group::new().memory_limit_in(&files);
            return;
        }
        for name in [&b"/memory.max"[..], b"/memory.limit_in_bytes"] {
            files.write([&directory, name].concat(), "4096\n");
        }
        is_held = true;
    }
    assert_eq!(Group::new().memory_limit_in(&files), is_held.then_some(4096));
});
