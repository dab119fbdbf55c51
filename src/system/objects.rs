//! The program and its libraries in memory, found without the loader's locks.

use core::ffi::{c_int, c_void};
use core::ops::Range;

use super::file::find_in_lines;
use super::process::address_of;

/// A line of `/proc/self/maps`.
pub struct Mapping<'a> {
    pub addresses: Range<usize>,
    pub readable: bool,
    pub executable: bool,
    pub file_offset: usize,
    /// Empty for anonymous memory.
    pub path: &'a str,
}

/// The first answer that `read` gives for a mapping of this process, by rising address.
pub fn find_in_mappings<T>(mut read: impl FnMut(Mapping<'_>) -> Option<T>) -> Option<T> {
    find_in_lines(format_args!("/proc/self/maps"), |line| {
        let hex = |text| usize::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let ((start, end), access) = (fields.next()?.split_once('-')?, fields.next()?);
        read(Mapping {
            addresses: hex(start)?..hex(end)?,
            readable: access.contains('r'),
            executable: access.contains('x'),
            file_offset: hex(fields.next()?)?,
            path: fields.nth(2).unwrap_or_default().trim_start(),
        })
    })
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

impl UnwindTables {
    /// The tables of the object that holds `pc`, an address on the calling thread's stack.
    pub fn covering(pc: usize) -> Option<Self> {
        // SAFETY: the symbol is missing before glibc 2.35, and has this signature since.
        let find =
            unsafe { core::mem::transmute::<usize, Option<FindObject>>(address_of!(weak "_dl_find_object")) };
        let Some(find) = find else { return Self::from_mappings(pc) };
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
        let mut first = 0..0;
        let headers = find_in_mappings(|mapping| {
            let of_file = mapping.path.starts_with('/');
            if of_file && mapping.readable && mapping.file_offset == 0 {
                first = mapping.addresses.clone();
            }
            mapping.addresses.contains(&pc).then(|| (of_file && mapping.executable).then(|| first.clone()))
        })??;
        // SAFETY: the mapping is readable, and belongs to an object whose code is in use.
        let segments = unsafe { segments_in(headers.clone()) }?;
        let loaded = || segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        let bias = headers.start.wrapping_sub(loaded().next()?.p_vaddr as usize);
        let index = segments.iter().find(|segment| segment.p_type == libc::PT_GNU_EH_FRAME)?.p_vaddr as usize;
        let end = loaded().map(|segment| (segment.p_vaddr + segment.p_memsz) as usize).max()?;
        Some(Self { index: bias.wrapping_add(index), end: bias.wrapping_add(end) })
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
