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
        let Some(way) = mount.way_to(member) else { continue };
        assert!(member.group.ends_with(way));
        let directory = [&mount.point().collect::<Vec<_>>(), way].concat();
        // A name that is too long to open gives no limit.
        let fits = |name: &[u8]| Path::EMPTY.clone().push(name).is_some();
        if !fits(&directory) || !fits(member.group) {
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
