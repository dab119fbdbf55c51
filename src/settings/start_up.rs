//! Fetching the settings: first those in the program's source, and then the environment's.

use core::ffi::{CStr, c_char};
use core::fmt;

use super::Settings;
use super::variables::{Origin, Reader};
use crate::system::arch::linking::return_address_of;
use crate::system::cgroup;
use crate::system::message::warn;
use crate::system::process::for_each_variable;
use crate::system::syscall::syscall;

impl Settings {
    /// Reads the settings, with one warning for each that it cannot use.
    pub fn from_environment() -> Self {
        let reader = read_all(warn);
        for name in reader.shares_of_group().filter(|_| cgroup::Group::new().memory_limit().is_none()) {
            warn(format_args!(
                "a percentage in RSEQ_ALLOC_{name} does nothing while the control group has no memory limit"
            ));
        }
        let mut settings = reader.finish();
        settings.fix_relative_path();
        settings
    }

    /// The same without warnings, for the steps at load that come before start-up.
    pub fn preview() -> Self {
        read_all(|_| {}).finish()
    }

    /// A relative path is fixed now, since a daemon changes its directory before it exits.
    fn fix_relative_path(&mut self) {
        let Some(pattern) = &mut self.profile else { return };
        let mut buffer = [0u8; 768];
        // SAFETY: the kernel writes at most the length of the buffer.
        let length = unsafe { syscall(libc::SYS_getcwd, [buffer.as_mut_ptr() as usize, buffer.len()]) };
        let directory = length.ok().and_then(|length| core::str::from_utf8(&buffer[..length - 1]).ok());
        let directory = directory.filter(|directory| directory.starts_with('/'));
        *pattern = directory.and_then(|directory| pattern.starting_from(directory)).unwrap_or(*pattern);
    }
}

fn read_all<F: FnMut(fmt::Arguments<'_>)>(complain: F) -> Reader<F> {
    let mut reader = Reader::new(complain);
    // SAFETY: only `settings!` defines the symbol, as a pointer to C strings that lie end to end, the
    // last of them empty.
    unsafe {
        let mut next = settings_in_source().map_or(c"".as_ptr(), |first| *first);
        while let entry @ [_, ..] = CStr::from_ptr(next).to_bytes() {
            reader.read(entry, Origin::Source);
            next = next.add(entry.len() + 1);
        }
    }
    for_each_variable(|entry| reader.read(entry, Origin::Environment));
    reader
}

/// The static that `settings!` defines, if the program has one. With `.weak` in place of `.weakref`,
/// link-time optimisation would fail, as it puts the definition in the same file.
// SAFETY: it loads an entry of the global offset table, which is null or the static's address.
#[unsafe(naked)]
extern "C" fn settings_in_source() -> Option<&'static *const c_char> {
    core::arch::naked_asm!(
        ".weakref rseq_alloc_settings_if_any, rseq_alloc_settings_in_source",
        return_address_of!("rseq_alloc_settings_if_any"),
    )
}
