//! Finding the C++ runtime without depending on it.
//!
//! A weak reference finds one that the program was linked with. One that `dlopen` brought later may
//! be in no scope that `dlsym` searches, and opening it takes memory when there is none. So this
//! reads the loaded objects' symbol tables itself.

use core::ffi::{CStr, c_char, c_int, c_void};

use crate::system::message::fatal;
use crate::system::process::address_of;
use crate::system::relaxed::Relaxed;

macro_rules! runtime_function {
    ($symbol:literal) => {
        Some(address_of!(weak $symbol)).filter(|&address| address != 0).or_else(|| find_elsewhere($symbol, $symbol))
    };
}

type Handler = extern "C-unwind" fn();

/// What `std::get_new_handler` says.
pub fn new_handler() -> Option<Handler> {
    let get = runtime_function!("_ZSt15get_new_handlerv")?;
    // SAFETY: that is the function's signature.
    unsafe { core::mem::transmute::<usize, extern "C" fn() -> Option<Handler>>(get)() }
}

/// Throws `std::bad_alloc`, by a function that both libstdc++ and libc++ export.
pub fn throw_bad_alloc(size: usize) -> ! {
    let Some(throw) = runtime_function!("_ZSt17__throw_bad_allocv") else {
        fatal(format_args!("operator new cannot allocate {size} bytes, and no C++ runtime is there to throw"))
    };
    // SAFETY: that is the function's signature. No frame of ours holds a lock or has a destructor.
    unsafe { core::mem::transmute::<usize, extern "C-unwind" fn() -> !>(throw)() }
}

/// The runtime's own definition of an operator that this library defines too.
pub struct RuntimeForm {
    name: &'static str,
    /// Zero for none, or [`Self::UNKNOWN`].
    address: Relaxed<usize>,
}

impl RuntimeForm {
    const UNKNOWN: usize = usize::MAX;

    pub const fn named(name: &'static str) -> Self {
        Self { name, address: Relaxed::new(Self::UNKNOWN) }
    }

    /// For a program that needs the form at every call. A search takes the loader's lock, which
    /// `fork` can leave held.
    pub fn look_up_for_good(&self) {
        self.address.set(self.search().unwrap_or(0));
    }

    /// Another allocator exports the operators too, but its blocks are not ours to free.
    fn search(&self) -> Option<usize> {
        find_elsewhere(self.name, "_ZSt15get_new_handlerv")
    }

    pub fn address(&self) -> Option<usize> {
        match self.address.get() {
            Self::UNKNOWN => self.search(),
            address => (address != 0).then_some(address),
        }
    }
}

struct Search<'a> {
    name: &'a str,
    companion: &'a str,
    found: Option<usize>,
}

/// The address of a function in the first loaded object, other than this one, that exports both it
/// and `companion`.
fn find_elsewhere(name: &str, companion: &str) -> Option<usize> {
    /// # Safety
    /// `object` describes a loaded object, and `search` is a [`Search`] that nothing else uses.
    unsafe extern "C" fn visit(object: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
        // SAFETY: as the caller promises.
        unsafe {
            let search = &mut *search.cast::<Search>();
            let runtime =
                Exports::of(&*object).filter(|exports| exports.function(search.companion).is_some());
            search.found = runtime.and_then(|exports| exports.function(search.name));
            search.found.is_some().into()
        }
    }
    let mut search = Search { name, companion, found: None };
    // SAFETY: libc keeps each object loaded while it is visited, and does not allocate.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.found
}

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const STT_FUNC: u8 = 2;

/// The dynamic symbols of an object that stays loaded for as long as this value lives.
struct Exports {
    base: usize,
    hash_table: *const u32,
    symbols: *const libc::Elf64_Sym,
    names: *const c_char,
}

impl Exports {
    /// `None` for the object that holds this code, and for one without a GNU hash table.
    ///
    /// # Safety
    /// `object` describes an object that stays loaded while the result is used.
    unsafe fn of(object: &libc::dl_phdr_info) -> Option<Self> {
        let base = object.dlpi_addr as usize;
        // SAFETY: as the caller promises.
        let segments = unsafe { core::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
        let start = |segment: &libc::Elf64_Phdr| base.wrapping_add(segment.p_vaddr as usize);
        let own = find_elsewhere as *const () as usize;
        if segments.iter().any(|segment| own.wrapping_sub(start(segment)) < segment.p_memsz as usize) {
            return None;
        }
        let dynamic = start(segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?);
        let table = |wanted| {
            // SAFETY: the segment is pairs of a tag and a value, up to a tag of zero.
            let entries = (0..).map(|index| unsafe { *(dynamic as *const [usize; 2]).add(index) });
            let [_, address] = entries.take_while(|&[tag, _]| tag != 0).find(|&[tag, _]| tag == wanted)?;
            // glibc adds the base in place where the segment is writable; musl never does.
            Some(if address < base { base.wrapping_add(address) } else { address })
        };
        let (hash_table, symbols, names) = (table(DT_GNU_HASH)?, table(DT_SYMTAB)?, table(DT_STRTAB)?);
        Some(Self { base, hash_table: hash_table as _, symbols: symbols as _, names: names as _ })
    }

    /// The table is four words, a filter of double words, the buckets, and a hash for each symbol
    /// from `first` on. A bucket names a run of symbols, whose last hash is odd.
    fn function(&self, name: &str) -> Option<usize> {
        let hash = name.bytes().fold(5381u32, |hash, byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        // SAFETY: the tables are loaded, and every index comes from them.
        unsafe {
            let word = |index: usize| *self.hash_table.add(index) as usize;
            let (bucket_count, first, buckets) = (word(0), word(1), 4 + 2 * word(2));
            let start = word(buckets + (hash as usize).checked_rem(bucket_count)?);
            for index in Some(start).filter(|&start| start >= first.max(1))?.. {
                let symbol = &*self.symbols.add(index);
                if symbol.st_shndx != 0
                    && symbol.st_info & 0xf == STT_FUNC
                    && CStr::from_ptr(self.names.add(symbol.st_name as usize)).to_bytes() == name.as_bytes()
                {
                    return Some(self.base.wrapping_add(symbol.st_value as usize));
                }
                if word(buckets + bucket_count + index - first) % 2 == 1 {
                    break;
                }
            }
        }
        None
    }
}
