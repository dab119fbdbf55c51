use proptest::collection::vec;
use proptest::prelude::*;

use super::fake::FakeFiles;
use super::lines::MountId;
use super::*;
use crate::testing::seeded;

const WHOLE_HIERARCHY: &str = "2 1 0:2 / /fs rw shared:4 - cgroup2 cgroup2 rw\n";
const UNRELATED_MOUNT: &str = "9 1 0:9 / /run/secret rw - tmpfs tmpfs rw\n";

fn tree(memberships: &str, mounts: &str, texts: &[(&str, &str)]) -> FakeFiles {
    let mut files = FakeFiles::new(memberships, mounts);
    texts.iter().for_each(|(path, text)| files.write(path, text));
    files
}

fn first_limit(files: &FakeFiles) -> Option<usize> {
    Group::new().memory_limit_in(files)
}

fn times_opened(files: &FakeFiles, name: &[u8]) -> usize {
    files.opened.borrow().iter().filter(|path| path.ends_with(name)).count()
}

#[test]
fn version_two_takes_the_tightest_of_high_max_and_ancestors() {
    let overlay = format!("1 0 0:1 / / rw - overlay overlay {}\n", "x".repeat(5000));
    let texts = [
        ("/fs/a/b/memory.max", "9000\n"),
        ("/fs/a/b/memory.high", "max\n"),
        ("/fs/a/memory.high", "7000\n"),
        ("/fs/other/memory.max", "10\n"),
    ];
    assert_eq!(first_limit(&tree("0::/a/b\n", &(overlay + WHOLE_HIERARCHY), &texts)), Some(7000));
}

#[test]
fn version_one_in_a_container_reads_the_mount_root_and_the_hidden_parents_limit() {
    let mounts = "1 0 0:1 / /unified rw - cgroup2 none rw\n\
                  2 0 0:2 /pod/a /cpu rw - cgroup cgroup rw,cpu\n\
                  3 0 0:3 /pod/a /memory rw - cgroup cgroup rw,memory";
    let texts = [("/memory/memory.limit_in_bytes", "4096\n"), ("/memory/memory.stat", "cache 1\n")];
    let mut files = tree("5:cpu:/pod/a\n4:memory:/pod/a\n0::/\n", mounts, &texts);
    assert_eq!(first_limit(&files), Some(4096));
    files.write("/memory/memory.limit_in_bytes", "9223372036854771712\n");
    assert_eq!(first_limit(&files), None);
    files.write("/memory/memory.stat", "cache 1\nhierarchical_memory_limit 8192\ntotal_cache 1\n");
    assert_eq!(first_limit(&files), Some(8192));
}

#[test]
fn version_one_spares_the_slow_statistics_where_every_ancestor_is_visible() {
    let texts = [
        ("/fs/cgroup.sane_behavior", ""),
        ("/fs/a/memory.limit_in_bytes", "4096\n"),
        ("/fs/a/b/memory.stat", "hierarchical_memory_limit 4096\n"),
    ];
    let files = tree("4:memory:/a/b\n", "3 0 0:3 / /fs rw - cgroup cgroup rw,memory", &texts);
    assert_eq!((first_limit(&files), times_opened(&files, b"memory.stat")), (Some(4096), 0));
}

#[test]
fn a_mount_of_another_groups_directory_does_not_count() {
    for (own, other) in [("/app", "/db"), ("/app2", "/app"), ("/app", "/app/child"), ("/../app", "/")] {
        let bound = format!("1 0 0:2 {other} /bound rw - cgroup2 cgroup2 rw\n");
        let texts = [("/bound/memory.max", "10\n"), ("/bound2/memory.max", "10\n"), ("/bound/../app/x", "")];
        assert_eq!(first_limit(&tree(&format!("0::{own}\n"), &bound, &texts)), None, "{own} in {other}");
    }
}

#[test]
fn the_usual_place_spares_the_table_of_mounts_only_if_it_lists_this_process_early() {
    let late = "7\n".repeat(5000) + "42\n";
    for (members, limit, searches) in [("7\n42\n", 70, 0), ("7\n421\n", 90, 1), ("", 90, 1), (&late, 90, 1)] {
        let texts = [
            ("/sys/fs/cgroup/a/cgroup.procs", members),
            ("/sys/fs/cgroup/a/memory.max", "80\n"),
            ("/sys/fs/cgroup/memory.max", "70\n"),
            ("/fs/a/memory.max", "90\n"),
        ];
        let files = tree("0::/a\n", WHOLE_HIERARCHY, &texts);
        assert_eq!((first_limit(&files), times_opened(&files, MOUNTS)), (Some(limit), searches));
        assert!(files.bytes_read.get() < 2048);
    }
    let texts = [
        ("/sys/fs/cgroup/memory/a/cgroup.procs", "42\n"),
        ("/sys/fs/cgroup/memory/a/memory.limit_in_bytes", "4096\n"),
    ];
    assert_eq!(first_limit(&tree("4:memory:/a\n", "", &texts)), Some(4096));
}

#[test]
fn a_mount_that_another_covers_does_not_count() {
    let mounts = format!("{WHOLE_HIERARCHY}3 2 0:2 /child /fs rw - cgroup2 cgroup2 rw\n");
    let mut files = tree("0::/\n", &mounts, &[("/fs/memory.max", "10\n")]);
    files.mount_on_top = Some(MountId(3));
    assert_eq!(first_limit(&files), None);
    files.write(MEMBERSHIPS, "0::/child\n");
    assert_eq!(first_limit(&files), Some(10));
}

#[test]
fn the_mount_that_shows_the_most_ancestors_is_taken() {
    let mounts = format!("1 0 0:2 /a/b /own rw - cgroup2 cgroup2 rw\n{WHOLE_HIERARCHY}");
    let texts = [("/own/memory.max", "90\n"), ("/fs/a/b/memory.max", "90\n"), ("/fs/a/memory.max", "70\n")];
    assert_eq!(first_limit(&tree("0::/a/b\n", &mounts, &texts)), Some(70));
}

#[test]
fn thousands_of_mounts_are_searched_once_and_no_further_than_needed() {
    let (many, texts) = (UNRELATED_MOUNT.repeat(5000), [("/fs/a/memory.max", "70\n")]);
    let early = tree("0::/a\n", &format!("{WHOLE_HIERARCHY}{many}"), &texts);
    assert!(first_limit(&early) == Some(70) && early.bytes_read.get() < 2048);
    for (last, limit) in [(WHOLE_HIERARCHY, Some(70)), ("", None)] {
        let (files, mut group) = (tree("0::/a\n", &format!("{many}{last}"), &texts), Group::new());
        assert_eq!([(); 3].map(|()| group.memory_limit_in(&files)), [limit; 3]);
        assert_eq!(times_opened(&files, MOUNTS), 1);
    }
}

#[test]
fn the_limit_follows_a_change_a_move_and_a_new_mount() {
    let texts = [("/fs/a/memory.max", "70\n"), ("/fs/b/memory.max", "80\n"), ("/fs/c/cgroup.procs", "")];
    let (mut files, mut group) = (tree("0::/a\n", WHOLE_HIERARCHY, &texts), Group::new());
    assert_eq!(group.memory_limit_in(&files), Some(70));
    files.write("/fs/a/memory.max", "max\n");
    assert_eq!(group.memory_limit_in(&files), None);
    for (membership, limit) in
        [("/b", Some(80)), ("/c", None), ("/b", Some(80)), ("/../d", None), ("/b", Some(80))]
    {
        files.write(MEMBERSHIPS, format!("0::{membership}\n"));
        assert_eq!(group.memory_limit_in(&files), limit, "{membership}");
    }
    let remounted =
        tree("0::/b\n", "5 1 0:2 / /new rw - cgroup2 none rw\n", &[("/new/b/memory.max", "90\n")]);
    assert_eq!(group.memory_limit_in(&remounted), Some(90));
}

#[test]
fn the_last_limit_stays_whichever_read_fails() {
    let texts = [("/fs/a/memory.max", "90\n"), ("/fs/a/b/memory.max", "70\n")];
    let (mut files, mut group) = (tree("0::/a/b\n", WHOLE_HIERARCHY, &texts), Group::new());
    for opens in 0..12 {
        let mut starved_at_first = Group::new();
        files.opens_left.set(Some(opens));
        assert_ne!(starved_at_first.memory_limit_in(&files), Some(90));
        files.opens_left.set(None);
        assert_eq!(starved_at_first.memory_limit_in(&files), Some(70));
        assert_eq!(group.memory_limit_in(&files), Some(70));
        files.opens_left.set(Some(opens));
        assert_eq!(group.memory_limit_in(&files), Some(70), "after {opens} opens");
    }
    files.opens_left.set(None);
    files.write("/fs/a/b/memory.max", "");
    let (bare_chroot, chroot_with_proc) = (FakeFiles::default(), FakeFiles::new("0::/a/b\n", ""));
    for files in [&files, &bare_chroot, &chroot_with_proc, &chroot_with_proc] {
        assert_eq!(group.memory_limit_in(files), Some(70));
    }
}

#[test]
fn no_files_mean_no_limit() {
    assert_eq!(first_limit(&FakeFiles::default()), None);
}

#[test]
fn the_kernel_names_the_mount_of_a_directory_as_its_table_does() {
    let MountId(id) = Kernel.mount_of(&[b"/proc"]).unwrap().unwrap();
    let table = std::fs::read_to_string("/proc/self/mountinfo").unwrap();
    let line = table.lines().find(|line| line.starts_with(&format!("{id} "))).unwrap();
    assert_eq!(line.split(' ').nth(4), Some("/proc"));
}

/// A slash and a name, which is rich in the bytes that the formats treat specially.
fn component() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![prop::sample::select(&b" \t\\:,-.0147a"[..]), 128..=255u8];
    vec(byte, 1..8).prop_map(|name| [b"/", &name[..]].concat()).prop_filter("no name", |name| name != b"/..")
}

/// As the kernel writes a path into `mountinfo`.
fn escaped(path: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    if path.is_empty() { b"/".into() } else { path.iter().flat_map(escape).collect() }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_names_lead_to_the_tightest_limit_below_the_mount(
        levels in vec((component(), prop::option::of(0..1usize << 40)), 1..5),
        hidden in 0..4usize,
        point in component(),
        optional_fields in 0..3usize,
        version_one: bool,
    ) {
        let (controllers, kind, name) = match version_one {
            true => ("3:cpu,memory:", "cgroup none rw,cpu,memory", "/memory.limit_in_bytes"),
            false => ("0::", "cgroup2 none rw", "/memory.max"),
        };
        let hidden = hidden.min(levels.len());
        let names: Vec<_> = levels.iter().map(|(name, _)| name.clone()).collect();
        let rest = format!(" rw{} - {kind}\n", " shared:1".repeat(optional_fields));
        let mut files = FakeFiles::new(
            [controllers.as_bytes(), &names.concat(), b"\n"].concat(),
            [b"7 1 0:2 ", &escaped(&names[..hidden].concat())[..], b" ", &escaped(&point), rest.as_bytes()].concat(),
        );
        let visible = hidden.saturating_sub(1)..levels.len();
        for level in visible.clone() {
            let text = levels[level].1.map_or("max\n".into(), |bytes| format!("{bytes}\n"));
            files.write([&point[..], &names[hidden..=level].concat(), name.as_bytes()].concat(), text);
        }
        prop_assert_eq!(first_limit(&files), levels[visible].iter().filter_map(|level| level.1).min());
    }

    #[test]
    fn a_damaged_file_gives_the_limit_or_none(
        in_mounts: bool,
        edits in vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
    ) {
        let mut files = tree("1:cpu:/x\n0::/a\n", WHOLE_HIERARCHY, &[("/fs/a/memory.max", "70\n")]);
        let text = files.texts.get_mut(if in_mounts { MOUNTS } else { MEMBERSHIPS }).unwrap();
        edits.into_iter().for_each(|(at, byte)| *at.get_mut(text) = byte);
        prop_assert!(matches!(first_limit(&files), None | Some(70)));
    }
}
