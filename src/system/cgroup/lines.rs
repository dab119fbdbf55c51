//! The lines of the kernel's files about control groups. Names in them are bytes, not UTF-8.

use crate::system::file::{number, split_once};

/// The version of the hierarchy that has the memory controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    One,
    Two,
}

/// The kernel's number for a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MountId(pub u64);

/// A line of `/proc/self/cgroup`, such as `4:memory:/pod` or `0::/pod`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership<'a> {
    pub version: Version,
    /// Empty for the root, and otherwise names that each follow a slash.
    pub group: &'a [u8],
}

impl<'a> Membership<'a> {
    /// `None` for a hierarchy that cannot have the memory controller.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let (controllers, group) = split_once(split_once(line, b':')?.1, b':')?;
        let version = match controllers {
            [] => Version::Two,
            _ => names_memory(controllers).then_some(Version::One)?,
        };
        Some(Self { version, group: without_last_slash(group) })
    }
}

/// A line of `/proc/self/mountinfo` that mounts a hierarchy, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mount<'a> {
    pub id: MountId,
    version: Version,
    /// The group whose directory is mounted, in the form of [`Membership::group`] but escaped.
    root: &'a [u8],
    /// Escaped too.
    point: &'a [u8],
}

impl<'a> Mount<'a> {
    /// The fields are the id, two others, the root, the mount point, any number of others up to a
    /// `-`, the file system's type, its source and its options.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let (id, root, point) = (fields.next()?, fields.nth(2)?, fields.next()?);
        fields.find(|field| *field == b"-")?;
        let version = match fields.next()? {
            b"cgroup2" => Version::Two,
            b"cgroup" if names_memory(fields.nth(1)?) => Version::One,
            _ => return None,
        };
        Some(Self { id: MountId(number(id)?), version, root: without_last_slash(root), point })
    }

    /// The bytes of the mount point's path.
    pub fn point(&self) -> impl Iterator<Item = u8> {
        unescaped(self.point)
    }

    /// The way from the mount point to the member's directory, if this mount holds it.
    pub fn way_to<'group>(&self, member: Membership<'group>) -> Option<&'group [u8]> {
        let way = unescaped(self.root).try_fold(member.group, |rest, byte| rest.strip_prefix(&[byte]))?;
        let at_a_name = matches!(way, [] | [b'/', ..]);
        // A cgroup namespace shows the groups outside it as `/../name`.
        let stays_inside = way.split(|&byte| byte == b'/').all(|name| name != b"..");
        (self.version == member.version && at_a_name && stays_inside).then_some(way)
    }
}

/// What a limit file says. Of two limits the tighter is the smaller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Limit {
    Bytes(usize),
    Unlimited,
}

impl Limit {
    /// Version 1 writes "no limit" as a number near `i64::MAX` or `u64::MAX`.
    const HUGE: usize = 1 << 60;

    pub fn parse(text: &[u8]) -> Option<Self> {
        if text == b"max" {
            return Some(Self::Unlimited);
        }
        number(text).map(|bytes| if bytes < Self::HUGE { Self::Bytes(bytes) } else { Self::Unlimited })
    }

    /// The line of version 1's `memory.stat` that covers all ancestors, hidden ones too.
    pub fn parse_hierarchical(line: &[u8]) -> Option<Self> {
        Self::parse(line.strip_prefix(b"hierarchical_memory_limit ")?)
    }
}

fn names_memory(list: &[u8]) -> bool {
    list.split(|&byte| byte == b',').any(|name| name == b"memory")
}

fn without_last_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

/// `mountinfo` writes a space, tab, newline or backslash as a backslash and three octal digits.
fn unescaped(mut field: &[u8]) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let byte;
        (byte, field) = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                ((high - b'0') * 64 + (middle - b'0') * 8 + (low - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return None,
        };
        Some(byte)
    })
}
