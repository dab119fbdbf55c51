//! The memory limit of this process's control group.

use super::file::{Path, find_in_lines};

/// Version 1 writes "no limit" as a number near `i64::MAX`.
const NO_LIMIT: usize = 1 << 60;

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// The process's control group.
pub struct Group(());

impl Group {
    pub const fn new() -> Self {
        Self(())
    }

    /// The tightest memory limit on the group and on its visible ancestors, in bytes.
    pub fn memory_limit(&mut self) -> Option<usize> {
        limit_under("/proc/thread-self")
    }
}

/// The memory controller belongs to one version, so at most one of them has limit files.
fn limit_under(process: &str) -> Option<usize> {
    [Version::Two, Version::One].into_iter().find_map(|version| limit_of(process, version))
}

fn limit_of(process: &str, version: Version) -> Option<usize> {
    let group = find_in_lines(format_args!("{process}/cgroup"), |line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let matches = match version {
            Version::One => names_memory(controllers),
            Version::Two => controllers.is_empty(),
        };
        matches.then(|| Path::new(format_args!("{group}")))?
    })?;
    find_in_lines(format_args!("{process}/mountinfo"), |line| {
        let (root, mount_point) = hierarchy_mount(line, version)?;
        // A container sees its own group as the mount's root.
        let below = group.as_str().strip_prefix(root.trim_end_matches('/')).unwrap_or("");
        tightest_limit(mount_point, below, version)
    })
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

/// The root and the mount point, if this line of `mountinfo` mounts the wanted hierarchy.
fn hierarchy_mount(line: &str, version: Version) -> Option<(&str, &str)> {
    let (mount, filesystem) = line.split_once(" - ")?;
    let mut filesystem = filesystem.split(' ');
    let wanted = match (filesystem.next()?, version) {
        ("cgroup2", Version::Two) => true,
        ("cgroup", Version::One) => names_memory(filesystem.nth(1)?),
        _ => false,
    };
    let mut fields = mount.split(' ').skip(3);
    wanted.then_some((fields.next()?, fields.next()?))
}

fn tightest_limit(mount_point: &str, group: &str, version: Version) -> Option<usize> {
    let files: &[&str] = match version {
        Version::One => &["memory.limit_in_bytes"],
        Version::Two => &["memory.high", "memory.max"],
    };
    core::iter::successors(Some(group), |group| Some(group.rsplit_once('/')?.0))
        .flat_map(|group| files.iter().map(move |file| (group, file)))
        .filter_map(|(group, file)| {
            find_in_lines(format_args!("{mount_point}{group}/{file}"), |line| line.parse().ok())
        })
        .filter(|&limit| limit < NO_LIMIT)
        .min()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit found in a scratch tree of these files, in which `@` stands for the tree's root.
    fn limit_in(name: &str, files: &[(&str, &str)]) -> Option<usize> {
        let root = std::env::temp_dir().join(format!("cgroup-{name}-{}", std::process::id()));
        let root_text = root.to_str().unwrap();
        for (path, text) in files {
            std::fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
            std::fs::write(root.join(path), text.replace('@', root_text)).unwrap();
        }
        let limit = limit_under(root_text);
        std::fs::remove_dir_all(&root).unwrap();
        limit
    }

    #[test]
    fn version_two_takes_the_tightest_of_high_max_and_ancestors() {
        let overlay = format!("1 0 0:1 / / rw - overlay overlay {}\n", "x".repeat(5000));
        let mounts = overlay + "2 1 0:2 / @/fs rw shared:4 - cgroup2 cgroup2 rw\n";
        let files = [
            ("cgroup", "0::/a/b\n"),
            ("mountinfo", &mounts),
            ("fs/a/b/memory.max", "9000\n"),
            ("fs/a/b/memory.high", "max\n"),
            ("fs/a/memory.high", "7000\n"),
            ("fs/other/memory.max", "10\n"),
        ];
        assert_eq!(limit_in("two", &files), Some(7000));
    }

    #[test]
    fn version_one_in_a_container_reads_the_mount_root() {
        let mounts = "1 0 0:1 / @/unified rw - cgroup2 none rw\n\
                      2 0 0:2 /pod @/cpu rw - cgroup cgroup rw,cpu\n\
                      3 0 0:3 /pod @/memory rw - cgroup cgroup rw,memory";
        let mut files = [
            ("cgroup", "5:cpu:/pod\n4:memory:/pod\n0::/\n"),
            ("mountinfo", mounts),
            ("memory/memory.limit_in_bytes", "4096\n"),
        ];
        assert_eq!(limit_in("one", &files), Some(4096));
        files[2].1 = "9223372036854771712\n";
        assert_eq!(limit_in("one", &files), None);
    }

    #[test]
    fn no_files_mean_no_limit() {
        assert_eq!(limit_in("none", &[("unrelated", "")]), None);
    }
}
