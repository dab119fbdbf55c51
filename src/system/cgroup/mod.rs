//! The memory limit of this process's control group.
//!
//! `/proc` names the group. Unless its directory is in the usual place, the table of mounts says where
//! it is. That table may have thousands of lines, so it is read only as far as needed, and again only
//! if the process moves to another group, or the directory goes away.

#[cfg(test)]
mod fake;
pub mod files;
pub mod lines;
#[cfg(test)]
mod tests;

use self::files::{Files, Kernel};
use self::lines::{Limit, Membership, Mount, Version};
use super::file::{Path, number};
use super::stack::on_spare_stack;
use super::syscall::Errno;
use crate::system::lock_order::rank;

// `/proc/self` is the main thread's, and lists no mounts once that has ended.
pub const MEMBERSHIPS: &[u8] = b"/proc/thread-self/cgroup";
pub const MOUNTS: &[u8] = b"/proc/thread-self/mountinfo";

pub const MISSING: Errno = Errno(libc::ENOENT);
const MALFORMED: Errno = Errno(libc::EINVAL);

/// How the search for the group's directory stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    /// The group is new to us.
    Due,
    Failed,
    /// The directory's path starts with a mount point of this many bytes.
    Found {
        point_bytes: usize,
    },
}

/// The process's control group.
pub struct Group {
    /// The hierarchy and the group's name in it, as last read.
    version: Version,
    name: Path,
    search: Search,
    directory: Path,
    /// The last limit that was read in full.
    limit: Option<usize>,
}

rank!(Group, Upkeep);

impl Group {
    pub const fn new() -> Self {
        Self {
            version: Version::One,
            name: Path::EMPTY,
            search: Search::Due,
            directory: Path::EMPTY,
            limit: None,
        }
    }

    /// The tightest memory limit on the group and on its ancestors, in bytes. While the files cannot
    /// be read, as after `chroot` or with no descriptor free, it is the last one that could.
    pub fn memory_limit(&mut self) -> Option<usize> {
        on_spare_stack(|| self.memory_limit_in(&Kernel))
    }

    pub fn memory_limit_in(&mut self, files: &impl Files) -> Option<usize> {
        match self.read_limit(files) {
            Ok(Limit::Bytes(bytes)) => self.limit = Some(bytes),
            Ok(Limit::Unlimited) => self.limit = None,
            Err(_) => {}
        }
        self.limit
    }

    fn read_limit(&mut self, files: &impl Files) -> Result<Limit, Errno> {
        self.read_membership(files)?;
        if self.search == Search::Due {
            self.search = self.find_directory(files)?;
            // The limit of a group that the process has left says nothing about this one.
            self.limit = self.limit.filter(|_| self.search != Search::Failed);
        }
        match self.tightest_limit(files) {
            Err(MISSING) if self.search != Search::Failed => {
                self.search = self.find_directory(files)?;
                self.tightest_limit(files)
            }
            result => result,
        }
    }

    /// The memory controller belongs to version 2 unless a hierarchy of version 1 has it.
    #[inline(never)]
    fn read_membership(&mut self, files: &impl Files) -> Result<(), Errno> {
        let (mut version, mut name) = (None, Path::EMPTY);
        files.find(&[MEMBERSHIPS], |line| {
            let member = Membership::parse(line)?;
            name = Path::EMPTY;
            version = name.push(member.group).map(|()| member.version);
            (member.version == Version::One).then_some(())
        })?;
        let version = version.ok_or(MALFORMED)?;
        if (version, &name) != (self.version, &self.name) {
            (self.version, self.name, self.search) = (version, name, Search::Due);
        }
        Ok(())
    }

    fn find_directory(&mut self, files: &impl Files) -> Result<Search, Errno> {
        self.try_usual_place(files).map_or_else(|| self.search_mounts(files), Ok)
    }

    /// Spares a short program the table of mounts. Any group may be mounted there, so the directory counts
    /// only if it lists this process.
    #[inline(never)]
    fn try_usual_place(&mut self, files: &impl Files) -> Option<Search> {
        const MOST_LINES: usize = 128;
        let point: &[u8] = match (self.version, self.name.as_bytes()) {
            // This version sorts a group's whole list first, and its root may hold every process.
            (Version::One, []) => return None,
            (Version::One, _) => b"/sys/fs/cgroup/memory",
            (Version::Two, _) => b"/sys/fs/cgroup",
        };
        let mut directory = Path::EMPTY;
        directory.push(point).and_then(|()| directory.push(self.name.as_bytes()))?;
        let (own, mut lines) = (Some(files.process_id()), 0);
        let is_listed = files.find(&[directory.as_bytes(), b"/cgroup.procs"], |line| {
            lines += 1;
            Some(number(line) == own).filter(|&is_own| is_own || lines == MOST_LINES)
        });
        (is_listed == Ok(Some(true))).then(|| {
            self.directory = directory;
            Search::Found { point_bytes: point.len() }
        })
    }

    /// Of the mounts through which the directory can be reached, it takes the one that shows the most
    /// ancestors. A failure changes nothing.
    #[inline(never)]
    fn search_mounts(&mut self, files: &impl Files) -> Result<Search, Errno> {
        let member = Membership { version: self.version, group: self.name.as_bytes() };
        let (mut best, mut longest_way) = (Path::EMPTY, None);
        let stopped = files.find(&[MOUNTS], |line| {
            let mount = Mount::parse(line)?;
            let way = mount.way_to(member).filter(|way| Some(way.len()) > longest_way)?;
            let mut directory = Path::EMPTY;
            mount.point().try_for_each(|byte| directory.push(&[byte]))?;
            directory.push(way)?;
            match files.mount_of(&[directory.as_bytes()]) {
                // Another mount lies on top of this one.
                Ok(Some(id)) if id != mount.id => None,
                Ok(_) => {
                    (best, longest_way) = (directory, Some(way.len()));
                    (way == member.group).then_some(Ok(()))
                }
                Err(Errno(libc::ENOENT | libc::ENOTDIR | libc::EACCES)) => None,
                Err(errno) => Some(Err(errno)),
            }
        })?;
        stopped.transpose()?;
        self.directory = best;
        Ok(longest_way
            .map_or(Search::Failed, |way| Search::Found { point_bytes: best.as_bytes().len() - way }))
    }

    /// Fails with [`MISSING`] if the directory is not there.
    fn tightest_limit(&self, files: &impl Files) -> Result<Limit, Errno> {
        let Search::Found { point_bytes } = self.search else { return Err(MISSING) };
        let own = self.directory.as_bytes();
        // The root of version 2, and a group without the memory controller, have no limit files.
        let read = |directory: &[u8], name: &[u8], parse: fn(&[u8]) -> Option<Limit>| {
            let found = files.find(&[directory, b"/", name], parse);
            if found == Err(MISSING) { Ok(None) } else { found?.ok_or(MALFORMED).map(Some) }
        };
        let names: &[&[u8]] = match self.version {
            Version::One => &[b"memory.limit_in_bytes"],
            Version::Two => &[b"memory.high", b"memory.max"],
        };
        let mut tightest = None;
        for end in (point_bytes..=own.len()).filter(|&end| own.get(end).is_none_or(|&byte| byte == b'/')) {
            for name in names {
                tightest = tightest.into_iter().chain(read(&own[..end], name, Limit::parse)?).min();
            }
        }
        if self.version == Version::One && !is_true_root(files, &own[..point_bytes]) {
            // Some sandboxes imitate the file, and leave this line out.
            match read(own, b"memory.stat", Limit::parse_hierarchical) {
                Err(MALFORMED) => {}
                found => tightest = tightest.into_iter().chain(found?).min(),
            }
        }
        tightest.map_or_else(|| files.mount_of(&[own]).map(|_| Limit::Unlimited), Ok)
    }
}

/// `memory.stat` is slow to read, so this spares it where no ancestor is hidden. A cgroup namespace
/// makes any group look like the root, but only version 1's true root has this file.
fn is_true_root(files: &impl Files, directory: &[u8]) -> bool {
    files.find(&[directory, b"/cgroup.sane_behavior"], |_| Some(())).is_ok()
}
