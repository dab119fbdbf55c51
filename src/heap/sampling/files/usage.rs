//! How near the process is to its control group's memory limit.

use crate::system::cgroup::Group;
use crate::system::file::find_in_lines;
use crate::system::memory::OS_PAGE;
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
        let resident = find_in_lines(format_args!("/proc/thread-self/statm"), |line| {
            let mut pages = line.split(' ').skip(1).map(|field| field.parse::<usize>().ok());
            let (all, of_files) = (pages.next()??, pages.next()??);
            Some(all.saturating_sub(of_files) * OS_PAGE)
        });
        if resident.is_some() {
            LAST_LIMIT.set(Group::new().memory_limit().unwrap_or(0));
        }
        let limit = LAST_LIMIT.get();
        (limit != 0).then_some(Self { limit, resident: resident.unwrap_or(0) })
    }
}
