//! The files that a control group is read from.

use super::lines::MountId;
use crate::system::file::{File, find_in_lines, find_in_stream};
use crate::system::syscall::Errno;

/// What the search for a limit needs of a file system. A path is given as parts to be joined.
pub trait Files {
    /// The first answer that `answer` gives for a line of the file.
    fn find<T>(&self, path: &[&[u8]], answer: impl FnMut(&[u8]) -> Option<T>) -> Result<Option<T>, Errno>;

    /// The mount that the path of a directory leads into, if the kernel says.
    fn mount_of(&self, directory: &[&[u8]]) -> Result<Option<MountId>, Errno>;

    /// The number by which the files know this process.
    fn process_id(&self) -> usize;
}

/// The process's own view of the file system.
pub struct Kernel;

impl Files for Kernel {
    // Inlining would add each call's buffer to the caller's frame.
    #[inline(never)]
    fn find<T>(&self, path: &[&[u8]], answer: impl FnMut(&[u8]) -> Option<T>) -> Result<Option<T>, Errno> {
        let file = File::open(path)?;
        find_in_stream(|into| file.read(into), answer)
    }

    #[inline(never)]
    fn mount_of(&self, directory: &[&[u8]]) -> Result<Option<MountId>, Errno> {
        let directory = File::open_directory(directory)?;
        Ok(find_in_lines(format_args!("/proc/thread-self/fdinfo/{}", directory.descriptor()), |line| {
            line.strip_prefix("mnt_id:")?.trim().parse().ok().map(MountId)
        }))
    }

    fn process_id(&self) -> usize {
        crate::system::thread::process_id()
    }
}
