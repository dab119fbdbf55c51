//! A kernel that uses transparent huge pages wherever it is not told otherwise.

use std::fs::read_to_string;

use super::machine::Machine;
use crate::support::probes::*;
use crate::support::{VARIANTS, in_child, in_every_variant};

const SETTINGS: &str = "/sys/kernel/mm/transparent_hugepage";
/// Emulation makes every huge page slow to get.
const HOWEVER_SLOW: (&str, &str) = ("RSEQ_ALLOC_HUGE_PAGES", "always");

fn claim_with_huge_pages_always() -> Machine {
    let machine = Machine::claim();
    machine.set(format!("{SETTINGS}/enabled"), "always");
    machine
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn a_tiny_program_takes_no_huge_page_fault_and_a_large_one_does() {
    claim_with_huge_pages_always();
    let faults = || field(&read_to_string("/proc/vmstat").unwrap(), "thp_fault_alloc ");
    in_every_variant(&[HOWEVER_SLOW], || {
        let before = faults();
        let _tiny = [16, 256, 4096].map(|size| blocks(64 << 10, size));
        assert_eq!(faults(), before);
        let _large = blocks(64 * MIB, 4096);
        assert!(memory_figure("AnonHugePages:") >= 48 * MIB);
    });
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn the_kernel_does_not_fill_the_gaps_between_sparse_survivors() {
    let machine = claim_with_huge_pages_always();
    let daemon = format!("{SETTINGS}/khugepaged");
    let scans = || field(&read_to_string(format!("{daemon}/full_scans")).unwrap(), "");
    machine.set(format!("{daemon}/scan_sleep_millisecs"), 10);
    in_every_variant(&[HOWEVER_SLOW], || {
        let before = memory_figure("Anonymous:");
        let mut spike = blocks(128 * MIB, 4096);
        assert!(memory_figure("AnonHugePages:") >= 96 * MIB);
        // One stretch in each huge page.
        thin_out(&mut spike, 8);
        eventually("the gaps are released", || heap_bytes() < 24 * MIB);
        let scans_before = scans();
        eventually("the kernel has looked for huge pages to make", || scans() > scans_before + 2);
        let resident = memory_figure("Anonymous:") - before;
        assert!(resident.abs_diff(heap_bytes()) < 6 * MIB, "{resident} resident\n{}", rseq_alloc::stats());
    });
    machine.set(format!("{daemon}/scan_sleep_millisecs"), 10_000);
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn a_heap_that_is_thinned_freed_and_built_again_gets_its_huge_pages_back() {
    claim_with_huge_pages_always();
    in_every_variant(&[HOWEVER_SLOW], || {
        let mut spike = blocks(128 * MIB, 4096);
        thin_out(&mut spike, 8);
        rseq_alloc::release_free_memory();
        drop(spike);
        rseq_alloc::release_free_memory();
        let _again = blocks(128 * MIB, 4096);
        let huge = memory_figure("AnonHugePages:");
        assert!(huge >= 96 * MIB, "{} MiB", huge / MIB);
    });
}

#[test]
#[ignore = "runs under tests/vm/run"]
fn the_groups_charge_falls_with_the_resident_size_when_huge_pages_are_partly_released() {
    let machine = claim_with_huge_pages_always();
    for variant in VARIANTS {
        let settings = [variant, &[HOWEVER_SLOW]].concat();
        let outcome = in_child(&settings, || {
            let group = machine.groups().child_with("memory");
            group.enter();
            let before = memory_figure("Anonymous:");
            let mut spike = blocks(400 * MIB, 1024);
            assert!(memory_figure("AnonHugePages:") >= 300 * MIB);
            // One stretch of 64 KiB in each huge page.
            thin_out(&mut spike, 32);
            eventually("the gaps are released", || heap_bytes() < 16 * MIB);
            let (resident, charge) =
                (memory_figure("Anonymous:") - before, field(&group.get("memory.current"), ""));
            println!("\nsurvivors: {} KiB resident, {} KiB charged", resident >> 10, charge >> 10);
            assert!(charge < resident + 8 * MIB);
        });
        outcome.assert_passed(&settings);
        outcome
            .stdout
            .lines()
            .filter(|line| line.starts_with("survivors"))
            .for_each(|line| println!("{line}"));
    }
}
