//! Any list of memberships and any limit files, which zero bytes separate in the input.

#![no_main]

use rseq_alloc_fuzz::fake_files::FakeFiles;
use rseq_alloc_fuzz::system::cgroup::Group;

const MOUNTS: &str = "1 0 0:1 / /two rw - cgroup2 none rw\n2 0 0:2 /a /one rw - cgroup none rw,memory\n";
const LIMIT_FILES: [&str; 6] = [
    "/two/memory.max",
    "/two/a/memory.high",
    "/two/a/b/memory.max",
    "/one/memory.limit_in_bytes",
    "/one/memory.stat",
    "/one/b/memory.limit_in_bytes",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut texts = input.split(|&byte| byte == 0);
    let mut files = FakeFiles::new(texts.next().unwrap_or_default(), MOUNTS);
    LIMIT_FILES.into_iter().zip(texts).for_each(|(path, text)| files.write(path, text));
    let mut group = Group::new();
    let limit = group.memory_limit_in(&files);
    if let Some(digits) = limit.map(|bytes| bytes.to_string()) {
        assert!(input.windows(digits.len()).any(|text| text == digits.as_bytes()), "{digits} is in no file");
    }
    // Neither reading again nor a failure part of the way through changes the answer.
    assert_eq!(group.memory_limit_in(&files), limit);
    files.opens_left.set(Some(input.len() % 8));
    assert_eq!(group.memory_limit_in(&files), limit);
});
