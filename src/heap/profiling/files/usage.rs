//! How near the process is to its control group's memory limit.

use crate::system::cgroup::Group;
use crate::system::own_status::anonymous_resident_bytes;
use crate::system::relaxed::Relaxed;

/// The latest limit that could be read, or zero. It stands in after a `chroot`.
static LAST_LIMIT: Relaxed<usize> = Relaxed::new(0);

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub struct GroupUsage {
    pub limit: usize,
    /// This process's anonymous memory, in the heap or not. The kernel can drop cached files, so they
    /// are left out. Zero without `/proc`.
    pub resident: usize,
}

impl GroupUsage {
    /// `None` if the group has no limit. This reads files, and does not allocate.
    pub fn read() -> Option<Self> {
        let resident = anonymous_resident_bytes();
        if resident.is_some() {
            LAST_LIMIT.set(Group::new().memory_limit().unwrap_or(0));
        }
        let limit = LAST_LIMIT.get();
        (limit != 0).then_some(Self { limit, resident: resident.unwrap_or(0) })
    }
}
