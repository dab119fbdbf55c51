//! What the library exports, beside another heap.

use crate::*;

/// The names of the functions that a shared library defines.
fn exports_of(library: &std::path::Path) -> Vec<String> {
    const SHT_DYNSYM: u32 = 11;
    const STT_FUNC: u8 = 2;
    fn record<T>(file: &[u8], table: u64, index: usize) -> T {
        let bytes = &file[table as usize + index * size_of::<T>()..][..size_of::<T>()];
        // SAFETY: the bytes are there, and ELF's records are plain integers.
        unsafe { bytes.as_ptr().cast::<T>().read_unaligned() }
    }
    let file = std::fs::read(library).unwrap();
    let header: libc::Elf64_Ehdr = record(&file, 0, 0);
    let section = |index| record::<libc::Elf64_Shdr>(&file, header.e_shoff, index);
    let table = (0..header.e_shnum.into()).map(section).find(|table| table.sh_type == SHT_DYNSYM).unwrap();
    let names = &file[section(table.sh_link as usize).sh_offset as usize..];
    (0..(table.sh_size / table.sh_entsize) as usize)
        .map(|index| record::<libc::Elf64_Sym>(&file, table.sh_offset, index))
        .filter(|symbol| symbol.st_shndx != 0 && symbol.st_info & 0xf == STT_FUNC)
        .map(|symbol| std::ffi::CStr::from_bytes_until_nul(&names[symbol.st_name as usize..]).unwrap())
        .map(|name| name.to_str().unwrap().to_owned())
        .collect()
}

#[test]
fn every_export_is_safe_in_a_program_that_has_its_own_malloc() {
    let (program, library) = (support::artifacts::own_heap_program(), support::artifacts::c_library());
    let exports = exports_of(&library);
    assert!(exports.len() > 60, "{exports:?}");
    for (heap, ahead) in [("pool", ""), ("wrapper", ""), ("glibc", "libc.so.6 ")] {
        for (name, mode) in [support::PER_CPU, support::PER_THREAD] {
            let mut command = std::process::Command::new(&program);
            command.env(name, mode).env("LD_PRELOAD", format!("{ahead}{}", library.display()));
            let support::Outcome { status, stdout, stderr } =
                support::run(command.arg(&library).arg(heap).args(&exports));
            assert!(status.success() && stdout == "passed\n", "{heap}, {mode}: {status}\n{stderr}");
        }
    }
}
