//! The symbols that the loaded objects export, read from their own tables.
//!
//! `dlsym` would allocate, change what `dlerror` says, and miss an object that was opened locally.

use core::ffi::{CStr, c_char, c_int, c_void};

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_FLAGS_1: usize = 0x6fff_fffb;
const DF_1_NODELETE: usize = 8;
const STT_OBJECT: u8 = 1;
const STT_FUNC: u8 = 2;

/// The first answer that `answer` gives for a loaded object, in the order of loading. This takes the
/// lock on the loader's list, which `fork` can leave held.
pub fn find_in_objects<T>(mut answer: impl FnMut(&Object<'_>) -> Option<T>) -> Option<T> {
    type Visit<'a> = &'a mut dyn FnMut(&Object<'_>) -> bool;
    /// # Safety
    /// `info` describes a loaded object, and `visit` is a [`Visit`] that nothing else uses.
    unsafe extern "C" fn call(info: *mut libc::dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: as the caller promises.
        unsafe {
            let info = &*info;
            if info.dlpi_phdr.is_null() {
                return 0;
            }
            let segments = core::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
            (*visit.cast::<Visit>())(&Object { base: info.dlpi_addr as usize, segments }).into()
        }
    }
    let mut found = None;
    let mut visit: Visit = &mut |object| {
        found = answer(object);
        found.is_some()
    };
    // SAFETY: libc keeps each object loaded while it is visited, and does not allocate.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
    found
}

/// The program or a library, which stays loaded for as long as this value lives.
pub struct Object<'a> {
    pub base: usize,
    segments: &'a [libc::Elf64_Phdr],
}

impl<'a> Object<'a> {
    /// # Safety
    /// The segments are those of a well-formed object, which stays loaded `base` above their addresses.
    pub unsafe fn new(base: usize, segments: &'a [libc::Elf64_Phdr]) -> Self {
        Self { base, segments }
    }

    /// Whether this code is in it.
    pub fn is_own(&self) -> bool {
        self.holds(Self::is_own as *const () as usize)
    }

    pub fn holds(&self, address: usize) -> bool {
        self.segment_at(address).is_some()
    }

    fn segment_at(&self, address: usize) -> Option<&libc::Elf64_Phdr> {
        let mut loaded = self.segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD);
        loaded.find(|segment| address.wrapping_sub(self.start_of(segment)) < segment.p_memsz as usize)
    }

    /// Whether it was linked so that `dlclose` leaves it in place.
    pub fn is_never_unloaded(&self) -> bool {
        self.dynamic_entry(DT_FLAGS_1).is_some_and(|flags| flags & DF_1_NODELETE != 0)
    }

    /// The address of the function or variable that it exports under this name.
    pub fn address_of(&self, name: &str) -> Option<usize> {
        // SAFETY: the entry is in the loaded table.
        self.entry_of(name).map(|entry| self.base.wrapping_add(unsafe { (*entry).st_value } as usize))
    }

    /// That function's or variable's entry in the symbol table. Its value is an offset from [`Self::base`].
    pub fn entry_of(&self, name: &str) -> Option<*mut libc::Elf64_Sym> {
        self.find(name, |kind| matches!(kind, STT_OBJECT | STT_FUNC))
    }

    /// How the loader mapped the page of `address`, as `PROT_*` flags.
    #[cfg(all(feature = "malloc", target_env = "gnu", not(target_feature = "crt-static")))]
    pub fn protection_at(&self, address: usize) -> Option<c_int> {
        let flags = self.segment_at(address)?.p_flags;
        let rights =
            [(libc::PF_R, libc::PROT_READ), (libc::PF_W, libc::PROT_WRITE), (libc::PF_X, libc::PROT_EXEC)];
        Some(rights.into_iter().filter(|(flag, _)| flags & flag != 0).map(|(_, right)| right).sum())
    }

    /// Whether it exports anything under this name, such as a function that is chosen at load.
    #[cfg(feature = "malloc")]
    pub fn defines(&self, name: &str) -> bool {
        self.find(name, |_| true).is_some()
    }

    fn find(&self, name: &str, is_wanted: fn(u8) -> bool) -> Option<*mut libc::Elf64_Sym> {
        let symbols = self.table(DT_SYMTAB)? as *mut libc::Elf64_Sym;
        let names = self.table(DT_STRTAB)? as *const c_char;
        let entry_if_named = |index: usize| {
            // SAFETY: the tables are loaded, and every index comes from them.
            unsafe {
                let symbol = &*symbols.add(index);
                let is_it = symbol.st_shndx != 0
                    && is_wanted(symbol.st_info & 0xf)
                    && CStr::from_ptr(names.add(symbol.st_name as usize)).to_bytes() == name.as_bytes();
                is_it.then(|| symbols.add(index))
            }
        };
        // SAFETY: as above.
        let word = |table: usize, index: usize| unsafe { *(table as *const u32).add(index) } as usize;
        let Some(table) = self.table(DT_GNU_HASH) else {
            // The older kind of hash table is rare. Its second word is the number of symbols.
            return (0..word(self.table(DT_HASH)?, 1)).find_map(entry_if_named);
        };
        // The table is four words, a filter of double words, the buckets, and a hash for each symbol
        // from `first` on. A bucket names a run of symbols, whose last hash is odd.
        let (bucket_count, first, buckets) = (word(table, 0), word(table, 1), 4 + 2 * word(table, 2));
        let hash = name.bytes().fold(5381u32, |hash, byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let start = word(table, buckets + (hash as usize).checked_rem(bucket_count)?);
        let is_last = |index: &usize| word(table, buckets + bucket_count + index - first) % 2 == 1;
        let last = (Some(start).filter(|&start| start >= first.max(1))?..).find(is_last)?;
        (start..=last).find_map(entry_if_named)
    }

    fn start_of(&self, segment: &libc::Elf64_Phdr) -> usize {
        self.base.wrapping_add(segment.p_vaddr as usize)
    }

    /// The value that the dynamic segment lists under this tag.
    fn dynamic_entry(&self, wanted: usize) -> Option<usize> {
        let dynamic = self.start_of(self.segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?);
        // SAFETY: the segment is pairs of a tag and a value, up to a tag of zero.
        let entries = (0..).map(|index| unsafe { *(dynamic as *const [usize; 2]).add(index) });
        entries.take_while(|&[tag, _]| tag != 0).find_map(|[tag, value]| (tag == wanted).then_some(value))
    }

    /// The address of the table with this tag.
    fn table(&self, tag: usize) -> Option<usize> {
        let address = self.dynamic_entry(tag)?;
        // glibc adds the base in place where the segment is writable; musl never does.
        Some(if self.holds(address) { address } else { self.base.wrapping_add(address) })
    }
}

#[cfg(all(test, not(target_feature = "crt-static")))]
mod tests {
    use super::*;

    #[test]
    fn functions_and_variables_are_found_where_the_loader_finds_them() {
        for name in [c"qsort", c"environ", c"__rseq_offset", c"__libc_single_threaded", c"no such symbol"] {
            // SAFETY: the name ends in a zero byte.
            let expected = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }.addr();
            let found = find_in_objects(|object| object.address_of(name.to_str().unwrap()));
            assert_eq!(found.unwrap_or(0), expected, "{name:?}");
        }
    }
}
