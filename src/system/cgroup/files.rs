//! The files that a control group is read from.

use super::lines::MountId;
use crate::system::file::{File, Path, find_in_lines, find_in_stream};
use crate::system::syscall::Errno;

/// What the search for a limit needs of a file system.
pub trait Files {
    /// The first answer that `answer` gives for a line of the file.
    fn find<T>(&self, path: &Path, answer: impl FnMut(&[u8]) -> Option<T>) -> Result<Option<T>, Errno>;

    /// The mount that the path of a directory leads into, if the kernel says.
    fn mount_of(&self, directory: &Path) -> Result<Option<MountId>, Errno>;
}

/// The process's own view of the file system.
pub struct Kernel;

impl Files for Kernel {
    fn find<T>(&self, path: &Path, answer: impl FnMut(&[u8]) -> Option<T>) -> Result<Option<T>, Errno> {
        let file = File::open(path)?;
        find_in_stream(|into| file.read(into), answer)
    }

    fn mount_of(&self, directory: &Path) -> Result<Option<MountId>, Errno> {
        let directory = File::open_directory(directory)?;
        Ok(find_in_lines(format_args!("/proc/thread-self/fdinfo/{}", directory.descriptor()), |line| {
            line.strip_prefix("mnt_id:")?.trim().parse().ok().map(MountId)
        }))
    }
}
