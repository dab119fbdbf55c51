//! The program and its libraries in memory, found without the loader's locks.

use core::ffi::{c_int, c_void};
use core::ops::Range;

use super::late_symbols::FIND_OBJECT;
use crate::system::file::find_in_lines;
use crate::system::syscall::word_holds;

/// A line of the kernel's list of mappings.
#[derive(Debug, PartialEq, Eq)]
pub struct Mapping<'a> {
    pub addresses: Range<usize>,
    pub readable: bool,
    pub executable: bool,
    pub file_offset: usize,
    pub inode: u64,
    /// Empty for anonymous memory.
    pub path: &'a str,
}

impl<'a> Mapping<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let hex = |text| usize::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let ((start, end), access) = (fields.next()?.split_once('-')?, fields.next()?);
        Some(Self {
            addresses: hex(start)?..hex(end)?,
            readable: access.contains('r'),
            executable: access.contains('x'),
            file_offset: hex(fields.next()?)?,
            inode: fields.nth(1)?.parse().ok()?,
            path: fields.next().unwrap_or_default().trim_start(),
        })
    }
}

/// The first answer that `read` gives for a mapping of this process, by rising address.
pub fn find_in_mappings<T>(mut read: impl FnMut(Mapping<'_>) -> Option<T>) -> Option<T> {
    // `/proc/self` is the main thread's, and says nothing once that has ended.
    find_in_lines(format_args!("/proc/thread-self/maps"), |line| read(Mapping::parse(line)?))
}

/// Where a loaded object's unwind tables are.
#[derive(Debug)]
pub struct UnwindTables {
    /// The address of `.eh_frame_hdr`.
    pub index: usize,
    /// No table reaches past this address.
    pub end: usize,
}

/// glibc's `struct dl_find_object`.
#[derive(Default)]
#[repr(C)]
struct FoundObject {
    flags: u64,
    start: usize,
    end: usize,
    link_map: usize,
    eh_frame_hdr: usize,
    reserved: [u64; 7],
}

type FindObject = unsafe extern "C" fn(*const c_void, &mut FoundObject) -> c_int;

fn find_object() -> Option<FindObject> {
    // SAFETY: the symbol is missing before glibc 2.35, and has this signature since.
    unsafe { core::mem::transmute::<usize, Option<FindObject>>(FIND_OBJECT.address()) }
}

/// Whether an address that once held code can still be read.
pub fn is_loaded(address: usize) -> bool {
    match find_object() {
        // SAFETY: libc fills the record. It takes no lock and does not allocate.
        Some(find) => (unsafe { find(address as *const c_void, &mut FoundObject::default()) }) == 0,
        None => word_holds(address & !3, 0).is_some(),
    }
}

impl UnwindTables {
    /// The tables of the object that holds `pc`, an address on the calling thread's stack.
    pub fn covering(pc: usize) -> Option<Self> {
        let Some(find) = find_object() else { return Self::from_mappings(pc) };
        let mut found = FoundObject::default();
        // SAFETY: libc fills the record. It takes no lock and does not allocate.
        let known = unsafe { find(pc as *const c_void, &mut found) } == 0 && found.eh_frame_hdr != 0;
        match known {
            true if (found.start..found.end).contains(&found.eh_frame_hdr) => {
                Some(Self { index: found.eh_frame_hdr, end: found.end })
            }
            // A static program's answer spans only the segment with the code.
            true => Self::from_mappings(pc),
            false => None,
        }
    }

    /// The slow way: an object's first mapping starts with its headers.
    #[inline(never)]
    fn from_mappings(pc: usize) -> Option<Self> {
        let mut images = Images::default();
        let headers = find_in_mappings(|mapping| {
            let start = images.start_of(&mapping);
            mapping.addresses.contains(&pc).then(|| start.filter(|_| mapping.executable))
        })??;
        // SAFETY: the mapping is readable, and belongs to an object whose code is in use.
        let segments = unsafe { segments_in(headers.clone()) }?;
        let loaded = || segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        let bias = headers.start.wrapping_sub(loaded().next()?.p_vaddr as usize);
        let holds_pc = |segment: &&libc::Elf64_Phdr| {
            (pc.wrapping_sub(bias) as u64).wrapping_sub(segment.p_vaddr) < segment.p_memsz
        };
        loaded().find(holds_pc).filter(|segment| segment.p_flags & libc::PF_X != 0)?;
        let index = segments.iter().find(|segment| segment.p_type == libc::PT_GNU_EH_FRAME)?.p_vaddr as usize;
        let end = loaded().map(|segment| (segment.p_vaddr + segment.p_memsz) as usize).max()?;
        Some(Self { index: bias.wrapping_add(index), end: bias.wrapping_add(end) })
    }
}

/// Follows the mappings upward, to know where the object that each belongs to starts.
#[derive(Default)]
struct Images {
    first: Range<usize>,
    inode: u64,
    /// The last mapping of a file was of this one's first page too, as lld makes for a small object.
    still_at_start: bool,
}

impl Images {
    /// The first mapping of the object that `mapping` is a part of.
    fn start_of(&mut self, mapping: &Mapping<'_>) -> Option<Range<usize>> {
        if !mapping.path.starts_with('/') {
            return None;
        }
        let (at_start, same_file) = (mapping.file_offset == 0, mapping.inode == self.inode);
        if at_start && mapping.readable && !(same_file && self.still_at_start && mapping.executable) {
            (self.first, self.inode) = (mapping.addresses.clone(), mapping.inode);
        }
        self.still_at_start = at_start;
        (mapping.inode == self.inode).then(|| self.first.clone())
    }
}

/// The program headers, if `image` starts with an ELF header.
///
/// # Safety
/// `image` is empty, or whole pages that stay readable.
unsafe fn segments_in<'a>(image: Range<usize>) -> Option<&'a [libc::Elf64_Phdr]> {
    // SAFETY: as the caller promises; the start of an empty range is null.
    let header = unsafe { (image.start as *const libc::Elf64_Ehdr).as_ref() }?;
    let (offset, count) = (header.e_phoff as usize, usize::from(header.e_phnum));
    let fits =
        offset.is_multiple_of(8) && offset.checked_add(count * size_of::<libc::Elf64_Phdr>())? <= image.len();
    // SAFETY: the headers are aligned, and lie inside the image.
    (header.e_ident.starts_with(b"\x7fELF") && fits)
        .then(|| unsafe { core::slice::from_raw_parts((image.start + offset) as *const _, count) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded;

    proptest::proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn a_mapping_is_read_as_the_kernel_writes_it(
            addresses: Range<usize>,
            (readable, executable, file_offset, inode) in proptest::arbitrary::any::<(bool, bool, usize, u64)>(),
            path in "(/[a-z -]{1,20})?",
        ) {
            let (Range { start, end }, flag) = (&addresses, |set, letter| if set { letter } else { '-' });
            let (r, x) = (flag(readable, 'r'), flag(executable, 'x'));
            let line = format!("{start:08x}-{end:08x} {r}-{x}p {file_offset:08x} fe:01 {inode:<20} {path}");
            let mapping = Mapping { addresses, readable, executable, file_offset, inode, path: &path };
            assert_eq!(Mapping::parse(&line), Some(mapping));
        }
    }

    #[test]
    fn an_object_starts_at_its_own_files_first_mapping() {
        let mut images = Images::default();
        let mut start_of = |page: usize, inode, file_offset, executable| {
            let addresses = page << 12..(page + 1) << 12;
            let mapping =
                Mapping { addresses, readable: true, executable, file_offset, inode, path: "/file" };
            images.start_of(&mapping).map(|first| first.start >> 12)
        };
        assert_eq!([start_of(1, 7, 0, false), start_of(2, 7, 0, true)], [Some(1); 2]);
        assert_eq!(start_of(3, 8, 4096, true), None, "compiled at run time, into a file");
        assert_eq!([start_of(4, 9, 0, false), start_of(5, 9, 4096, true)], [Some(4); 2]);
    }

    #[test]
    fn the_mappings_lead_to_the_same_tables_as_the_loader() {
        for code in [UnwindTables::covering as *const () as usize, libc::qsort as *const () as usize] {
            let index = |tables: Option<UnwindTables>| tables.unwrap().index;
            assert_eq!(index(UnwindTables::from_mappings(code)), index(UnwindTables::covering(code)));
        }
        let on_stack = 0u8;
        assert!(UnwindTables::from_mappings((&raw const on_stack).addr()).is_none());
    }
}
