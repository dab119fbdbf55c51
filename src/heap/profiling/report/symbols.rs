//! From addresses to functions and lines, by way of the files that the process has mapped.
//!
//! Nothing is kept between calls, so there is no lock for `fork` to catch and no memory held.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::File;
use std::ops::Range;
use std::path::Path;

use addr2line::Loader;
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, SymbolKind};

use super::room::{Room, could_allocate};
use crate::system::objects::find_in_mappings;

/// A file's code in memory.
pub struct Module {
    pub addresses: Range<usize>,
    pub file_offset: usize,
    pub path: String,
    /// In hexadecimal; empty if the file has none or cannot be read.
    pub build_id: String,
}

/// A call in the source. Inlining puts several at one address.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Function {
    pub name: String,
    pub mangled_name: String,
    /// Empty without debug information.
    pub file: String,
}

/// One level of a stack.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub address: usize,
    /// The function and its line, or zero for that; `None` without a symbol.
    pub call: Option<&'a (Function, u32)>,
    /// The frame before this one is at the same address, inlined into it.
    pub is_inlined_into: bool,
}

/// What is known about a set of addresses.
#[derive(Default)]
pub struct Symbols {
    /// The program comes first.
    pub modules: Vec<Module>,
    /// Innermost first.
    calls: BTreeMap<usize, Vec<(Function, u32)>>,
}

impl Symbols {
    pub fn resolve<'a>(addresses: impl Iterator<Item = &'a usize>) -> Self {
        Self::resolve_within(addresses, Room::ANY)
    }

    pub fn resolve_within<'a>(addresses: impl Iterator<Item = &'a usize>, mut room: Room) -> Self {
        let (addresses, mut symbols) = (addresses.copied().collect::<BTreeSet<_>>(), Self::default());
        let program = std::fs::read_link(PROGRAM).unwrap_or_default();
        find_in_mappings(|mapping| {
            if mapping.executable && mapping.path.starts_with('/') {
                let (addresses, file_offset, path) =
                    (mapping.addresses, mapping.file_offset, mapping.path.into());
                symbols.modules.push(Module { addresses, file_offset, path, build_id: String::new() });
            }
            None::<()>
        });
        symbols.modules.sort_by_key(|module| Path::new(&module.path) != program);
        for module in &mut symbols.modules {
            // The link still leads to a program whose file has been replaced since it started.
            let path = if Path::new(&module.path) == program { PROGRAM.into() } else { module.path.clone() };
            let inside = addresses.range(module.addresses.clone()).copied().collect::<Vec<_>>();
            read_module(module, &path, &inside, &mut room, &mut symbols.calls);
        }
        symbols
    }

    /// The position in `modules` of the one that holds `address`.
    pub fn module_of(&self, address: usize) -> Option<usize> {
        self.modules.iter().position(|module| module.addresses.contains(&address))
    }

    /// Whether `address` is in `librseq_alloc.so`, which holds only the allocator and may have been stripped.
    fn is_in_c_library(&self, address: usize) -> bool {
        let own = self.module_of(Self::is_in_c_library as *const () as usize);
        cfg!(feature = "malloc")
            && own.is_some_and(|own| self.modules[own].path != self.modules[0].path)
            && self.module_of(address) == own
    }

    /// A stack's frames, innermost first, without the allocator's own.
    fn outside_allocator(&self, stack: &[usize]) -> Vec<Frame<'_>> {
        let mut frames = Vec::new();
        for &address in stack {
            match self.calls.get(&address) {
                Some(calls) => frames.extend(calls.iter().enumerate().map(|(depth, call)| Frame {
                    address,
                    call: Some(call),
                    is_inlined_into: depth > 0,
                })),
                None => frames.push(Frame { address, call: None, is_inlined_into: false }),
            }
        }
        // Further out, a frame of this crate is one that runs the program's code, as an account's scope does.
        let is_programs = |function: &Function| !(function.is_own() || function.is_standard());
        let inner = frames.iter().take_while(|frame| !frame.is(is_programs)).count();
        let is_own = |frame: &Frame| frame.is(Function::is_own) || self.is_in_c_library(frame.address);
        let own = frames[..inner].iter().rposition(is_own);
        let own = own.max(frames.iter().rposition(|frame| frame.is(Function::is_entry_point)));
        frames.split_off(own.map_or(0, |index| index + 1).min(frames.len().saturating_sub(1)))
    }

    /// A stack's frames from the program's own line outward: the collections of Rust's standard
    /// library would otherwise be credited with nearly everything.
    pub fn allocation_site(&self, stack: &[usize]) -> Vec<Frame<'_>> {
        let mut frames = self.outside_allocator(stack);
        frames.split_off(frames.iter().position(|frame| !frame.is(Function::is_standard)).unwrap_or(0))
    }

    /// A frame's function, or else its file and the offset in that.
    pub fn name(&self, frame: Frame<'_>) -> String {
        match (frame.call, self.module_of(frame.address).map(|index| &self.modules[index])) {
            (Some((function, _)), _) => function.name.clone(),
            (None, Some(module)) => {
                let file = module.path.rsplit('/').next().unwrap_or_default();
                format!("{file}+{:#x}", module.offset_of(frame.address))
            }
            (None, None) => format!("{:#x}", frame.address),
        }
    }

    /// A stack as text, a frame to a line.
    pub fn listing(&self, stack: &[usize]) -> impl fmt::Display {
        let frames = self.outside_allocator(stack);
        crate::display::from_fn(move |f| {
            frames.iter().enumerate().try_for_each(|(number, &frame)| {
                write!(f, "{number:>4}: {}", printable(&self.name(frame)))?;
                match frame.call {
                    Some((function, line @ 1..)) => writeln!(f, " at {}:{line}", printable(&function.file)),
                    _ => writeln!(f),
                }
            })
        })
    }
}

/// The functions through which a program calls the allocator, beside C++'s operators.
pub const C_FUNCTIONS: [&str; 17] = [
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "posix_memalign",
    "aligned_alloc",
    "memalign",
    "valloc",
    "pvalloc",
    "free",
    "cfree",
    "free_sized",
    "free_aligned_sized",
    "mallocx",
    "rallocx",
    "dallocx",
    "sdallocx",
];
pub const RUST_SHIMS: [&str; 4] = ["__rust_alloc", "__rust_alloc_zeroed", "__rust_realloc", "__rust_dealloc"];

const PROGRAM: &str = "/proc/thread-self/exe";

/// Replaces what neither a terminal nor XML takes as text.
pub fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}

impl Module {
    fn offset_of(&self, address: usize) -> usize {
        address - self.addresses.start + self.file_offset
    }
}

impl Frame<'_> {
    fn is(&self, test: fn(&Function) -> bool) -> bool {
        self.call.is_some_and(|(function, _)| test(function))
    }
}

impl Function {
    fn named(mangled_name: &str) -> Self {
        // Link-time optimisation appends this to the names of local functions.
        let plain = mangled_name.split(".llvm.").next().unwrap_or_default();
        let name = addr2line::demangle_auto(plain.into(), None).into_owned();
        Self { name, mangled_name: mangled_name.into(), file: String::new() }
    }

    fn starts_with_any(&self, prefixes: &[&str]) -> bool {
        prefixes.iter().any(|prefix| self.name.trim_start_matches(['<', '&']).starts_with(prefix))
    }

    fn is_own(&self) -> bool {
        self.starts_with_any(&["rseq_alloc::"])
    }

    fn is_entry_point(&self) -> bool {
        self.starts_with_any(&["operator new", "operator delete"])
            || C_FUNCTIONS.contains(&self.mangled_name.trim_start_matches("__libc_"))
            || RUST_SHIMS.contains(&self.name.trim_start_matches("__rustc::"))
    }

    fn is_standard(&self) -> bool {
        // A blanket implementation, as in `<T as alloc::slice::ConvertVec>::to_vec`, or a primitive's.
        let blanket = self.name.strip_prefix('<').and_then(|name| name.split_once(" as "));
        const CRATES: [&str; 4] = ["alloc::", "core::", "std::", "hashbrown::"];
        self.file.starts_with("/rustc/")
            || self.file.starts_with("/rust/deps/")
            || self.file.contains("/rustlib/src/rust/library/")
            || self.starts_with_any(&CRATES)
            || blanket.is_some_and(|(kind, rest)| {
                !kind.contains("::") && CRATES.iter().any(|name| rest.starts_with(name))
            })
    }
}

/// Fills in a module's build id, and the calls at those of `addresses` that its file describes.
fn read_module(
    module: &mut Module,
    path: &str,
    addresses: &[usize],
    room: &mut Room,
    calls: &mut BTreeMap<usize, Vec<(Function, u32)>>,
) -> Option<()> {
    let image = map_file(path)?;
    let file = object::File::parse(&*image).ok()?;
    let build_id = file.build_id().ok().flatten().unwrap_or_default();
    module.build_id = build_id.iter().map(|byte| format!("{byte:02x}")).collect();
    addresses.first()?;
    let debug = match module.build_id.split_at_checked(2).filter(|_| !file.has_debug_symbols()) {
        Some((head, tail)) => {
            debug_information(&format!("/usr/lib/debug/.build-id/{head}/{tail}.debug"), room)
        }
        None => debug_information(path, room),
    };
    let in_file = |address| {
        let offset = module.offset_of(address) as u64;
        file.segments().find_map(|segment| {
            let (start, size) = segment.file_range();
            (start..start + size).contains(&offset).then(|| segment.address() + (offset - start))
        })
    };
    // By the address that the linker gave: the address in memory, and the start and name of its symbol.
    let mut wanted: BTreeMap<_, _> = addresses
        .iter()
        .filter_map(|&address| Some((in_file(address)?, (address, None::<(u64, &str)>))))
        .collect();
    for symbol in
        file.symbols().chain(file.dynamic_symbols()).filter(|symbol| symbol.kind() == SymbolKind::Text)
    {
        let (start, end) = (symbol.address(), symbol.address().saturating_add(symbol.size()));
        for (_, (_, nearest)) in wanted.range_mut(start..end) {
            if let Ok(name) = symbol.name()
                && nearest.is_none_or(|(other, _)| other <= start)
            {
                *nearest = Some((start, name));
            }
        }
    }
    for (linked, (address, symbol)) in wanted {
        let mut found = debug.as_ref().map(|debug| calls_in_source(debug, linked)).unwrap_or_default();
        // The symbol has the whole name even where the debug information has only line tables.
        if let Some((_, name)) = symbol {
            let (Function { file, .. }, line) = found.pop().unwrap_or_default();
            found.push((Function { file, ..Function::named(name) }, line));
        }
        found.retain(|(function, _)| !function.name.is_empty());
        if !found.is_empty() {
            calls.insert(address, found);
        }
    }
    Some(())
}

fn map_file(path: &str) -> Option<memmap2::Mmap> {
    // SAFETY: this is a file that the process runs code from, or the debug information installed for
    // one. Such files are replaced whole and never changed in place.
    unsafe { memmap2::Mmap::map(&File::open(path).ok()?) }.ok()
}

/// The reader of a file's debug information, if it has any and there is room to read it. The room is
/// used up, since what one reader frees may not fit the next one's needs.
fn debug_information(path: &str, room: &mut Room) -> Option<Loader> {
    /// The reader's tables can take several times the size of the sections that they come from.
    const MEMORY_PER_BYTE: u64 = 8;
    let image = map_file(path)?;
    let file = object::File::parse(&*image).ok().filter(|file| file.has_debug_symbols())?;
    let bytes = file
        .sections()
        .filter(|section| section.name().is_ok_and(|name| name.contains("debug_")))
        .filter_map(|section| section.compressed_file_range().ok())
        .fold(0u64, |sum, section| sum.saturating_add(section.uncompressed_size));
    let needed = bytes.saturating_mul(MEMORY_PER_BYTE).try_into().ok()?;
    room.bytes = room.bytes.checked_sub(needed).filter(|_| could_allocate(needed))?;
    Loader::new(path).ok()
}

fn calls_in_source(debug: &Loader, address: u64) -> Vec<(Function, u32)> {
    let Ok(mut frames) = debug.find_frames(address) else { return Vec::new() };
    let calls = std::iter::from_fn(|| frames.next().ok()?).map(|frame| {
        let name = frame.function.as_ref().and_then(|function| function.raw_name().ok()).unwrap_or_default();
        let (file, line) =
            frame.location.as_ref().map(|location| (location.file, location.line)).unwrap_or_default();
        (Function { file: file.unwrap_or_default().into(), ..Function::named(&name) }, line.unwrap_or(0))
    });
    calls.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is left of a stack of these functions, innermost first.
    fn site_of(names: &[&str]) -> Vec<String> {
        let calls = names.iter().map(|name| vec![(Function::named(name), 0)]).enumerate().collect();
        let symbols = Symbols { modules: Vec::new(), calls };
        let frames = symbols.allocation_site(&Vec::from_iter(0..names.len()));
        frames.into_iter().map(|frame| symbols.name(frame)).collect()
    }

    #[test]
    fn a_frame_of_this_crate_that_runs_the_programs_code_hides_none_of_it() {
        let program = ["app::work", "rseq_alloc::entry::accounts::poll", "app::main"];
        let allocator = ["rseq_alloc::heap::sample", "core::option::map", "rseq_alloc::heap::allocate"];
        assert_eq!(site_of(&[&allocator[..], &program].concat()), program);
        let wrapped = ["app::Counting::alloc", "__rust_alloc", "alloc::raw_vec::grow"];
        assert_eq!(site_of(&[&allocator[..], &wrapped, &program].concat()), program);
    }
}
