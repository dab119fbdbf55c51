//! A file system in memory, for the tests and the fuzzer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::Read;

use crate::system::cgroup::files::Files;
use crate::system::cgroup::lines::MountId;
use crate::system::cgroup::{MEMBERSHIPS, MISSING, MOUNTS};
use crate::system::file::find_in_stream;
use crate::system::syscall::Errno;

/// A directory exists if a file lies below it.
#[derive(Default)]
pub struct FakeFiles {
    pub texts: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The mount that every directory is said to be in.
    pub mount_on_top: Option<MountId>,
    /// How many more opens succeed before the descriptors run out.
    pub opens_left: Cell<Option<usize>>,
    pub opened: RefCell<Vec<Vec<u8>>>,
    pub bytes_read: Cell<usize>,
}

impl FakeFiles {
    pub fn new(memberships: impl AsRef<[u8]>, mounts: impl AsRef<[u8]>) -> Self {
        let mut files = Self::default();
        files.write(MEMBERSHIPS, memberships);
        files.write(MOUNTS, mounts);
        files
    }

    pub fn write(&mut self, path: impl AsRef<[u8]>, text: impl AsRef<[u8]>) {
        self.texts.insert(path.as_ref().into(), text.as_ref().into());
    }

    fn open(&self, path: &[&[u8]]) -> Result<(), Errno> {
        self.opened.borrow_mut().push(path.concat());
        if let Some(left) = self.opens_left.get() {
            self.opens_left.set(Some(left.checked_sub(1).ok_or(Errno(libc::EMFILE))?));
        }
        Ok(())
    }
}

impl Files for FakeFiles {
    fn find<T>(&self, path: &[&[u8]], answer: impl FnMut(&[u8]) -> Option<T>) -> Result<Option<T>, Errno> {
        self.open(path)?;
        let mut unread = &self.texts.get(&path.concat()).ok_or(MISSING)?[..];
        let read = |into: &mut [u8]| {
            let bytes = unread.read(into).unwrap();
            self.bytes_read.set(self.bytes_read.get() + bytes);
            Ok(bytes)
        };
        find_in_stream(read, answer)
    }

    fn mount_of(&self, directory: &[&[u8]]) -> Result<Option<MountId>, Errno> {
        self.open(directory)?;
        let inside = [&directory.concat()[..], b"/"].concat();
        self.texts.keys().any(|path| path.starts_with(&inside)).then_some(self.mount_on_top).ok_or(MISSING)
    }

    fn process_id(&self) -> usize {
        42
    }
}
