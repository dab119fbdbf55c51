//! The memory limit of this process's control group.
//!
//! `/proc` names the group, and the table of mounts says where its directory is. That table may
//! have thousands of lines, so it is read only as far as needed, and again only if the process
//! moves to a group that the known mount does not hold, or the mount goes away.

#[cfg(test)]
mod fake;
pub mod files;
pub mod lines;
#[cfg(test)]
mod tests;

use self::files::{Files, Kernel};
use self::lines::{Limit, Membership, Mount, Version};
use super::file::Path;
use super::syscall::Errno;

// `/proc/self` is the main thread's, and lists no mounts once that has ended.
pub const MEMBERSHIPS: &[u8] = b"/proc/thread-self/cgroup";
pub const MOUNTS: &[u8] = b"/proc/thread-self/mountinfo";

pub const MISSING: Errno = Errno(libc::ENOENT);
const MALFORMED: Errno = Errno(libc::EINVAL);

/// The process's control group.
pub struct Group {
    /// The group at the last reading. If there is one and no mount, a search has found none.
    member: Option<Membership>,
    mount: Option<Mount>,
    /// The last limit that was read in full.
    limit: Option<usize>,
}

impl Group {
    pub const fn new() -> Self {
        Self { member: None, mount: None, limit: None }
    }

    /// The tightest memory limit on the group and on its ancestors, in bytes. While the files cannot
    /// be read, as after `chroot` or with no descriptor free, it is the last one that could.
    pub fn memory_limit(&mut self) -> Option<usize> {
        self.memory_limit_in(&Kernel)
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
        let member = membership(files)?;
        let has_moved = self.member != Some(member);
        if has_moved && self.mount.is_none_or(|mount| mount.way_to(&member).is_none()) {
            self.mount = find_mount(files, &member)?;
            // The limit of the group that the process has left says nothing about this one.
            self.limit = self.limit.filter(|_| self.mount.is_some());
        }
        self.member = Some(member);
        let read = |mount: &Option<Mount>| tightest_limit(files, mount.as_ref().ok_or(MISSING)?, &member);
        match read(&self.mount) {
            Err(MISSING) if self.mount.is_some() => {
                self.mount = find_mount(files, &member)?;
                read(&self.mount)
            }
            result => result,
        }
    }
}

fn path(parts: &[&[u8]]) -> Result<Path, Errno> {
    Path::joined(parts).ok_or(Errno(libc::ENAMETOOLONG))
}

/// The memory controller belongs to version 2 unless a hierarchy of version 1 has it.
fn membership(files: &impl Files) -> Result<Membership, Errno> {
    let mut found = None;
    files.find(&path(&[MEMBERSHIPS])?, |line| {
        let member = found.insert(Membership::parse(line)?);
        (member.version == Version::One).then_some(())
    })?;
    found.ok_or(MALFORMED)
}

/// Of the mounts through which the member's directory can be reached, the one that shows the most
/// ancestors.
fn find_mount(files: &impl Files, member: &Membership) -> Result<Option<Mount>, Errno> {
    let mut widest: Option<Mount> = None;
    let stopped = files.find(&path(&[MOUNTS])?, |line| {
        let mount = Mount::parse(line)?;
        let directory = Path::joined(&[mount.point.as_bytes(), mount.way_to(member)?])?;
        if widest.is_some_and(|widest| widest.root.as_bytes().len() <= mount.root.as_bytes().len()) {
            return None;
        }
        match files.mount_of(&directory) {
            // Another mount lies on top of this one.
            Ok(Some(id)) if id != mount.id => None,
            Ok(_) => widest.insert(mount).root.as_bytes().is_empty().then_some(Ok(())),
            Err(Errno(libc::ENOENT | libc::ENOTDIR | libc::EACCES)) => None,
            Err(errno) => Some(Err(errno)),
        }
    })?;
    stopped.transpose().map(|_| widest)
}

/// Fails with [`MISSING`] if the member's directory is not there.
fn tightest_limit(files: &impl Files, mount: &Mount, member: &Membership) -> Result<Limit, Errno> {
    let (point, own) = (mount.point.as_bytes(), mount.way_to(member).ok_or(MISSING)?);
    // The root of version 2, and a group without the memory controller, have no limit files.
    let read = |way: &[u8], name: &[u8], parse: fn(&[u8]) -> Option<Limit>| match files
        .find(&path(&[point, way, b"/", name])?, parse)
    {
        Err(MISSING) => Ok(None),
        found => found?.ok_or(MALFORMED).map(Some),
    };
    let names: &[&[u8]] = match member.version {
        Version::One => &[b"memory.limit_in_bytes"],
        Version::Two => &[b"memory.high", b"memory.max"],
    };
    let mut tightest = None;
    let ends = (0..=own.len()).filter(|&end| own.get(end).is_none_or(|&byte| byte == b'/'));
    for (end, name) in ends.flat_map(|end| names.iter().map(move |name| (end, name))) {
        tightest = tightest.into_iter().chain(read(&own[..end], name, Limit::parse)?).min();
    }
    if member.version == Version::One && hides_ancestors(files, mount)? {
        // Some sandboxes imitate the file, and leave this line out.
        match read(own, b"memory.stat", Limit::parse_hierarchical) {
            Err(MALFORMED) => {}
            found => tightest = tightest.into_iter().chain(found?).min(),
        }
    }
    match tightest {
        Some(limit) => Ok(limit),
        None => files.mount_of(&path(&[point, own])?).map(|_| Limit::Unlimited),
    }
}

/// `memory.stat` is slow to read, so this spares it where it can add nothing. A cgroup namespace
/// makes any group look like the root, but only version 1's true root has this file.
fn hides_ancestors(files: &impl Files, mount: &Mount) -> Result<bool, Errno> {
    Ok(files.find(&path(&[mount.point.as_bytes(), b"/release_agent"])?, |_| Some(())).is_err())
}
